"""For the fit of omega-CM@PBE: the parts of the training dimers' binding on PBE's orbitals. A killed run resumes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from benchmarks.common import dimers, mean_fields
from benchmarks.common.tables import KILOCALORIES
from pyscf_cm import WCM
from pyscf_cm.methods.recipe import OMEGA_CM_PBE, Recipe

OMEGAS = (0.5, 0.6)
SHORT_RANGE = ("GGA_X_HJS_PBE,", "GGA_X_HJS_PBE_SOL,", "GGA_X_HJS_B97X,", "LDA_X_ERF,")
FULL_RANGE = ("GGA_X_PBE,", "MGGA_X_R2SCAN,", ",GGA_C_PBE", ",MGGA_C_R2SCAN", ",LDA_C_PW_MOD", ",GGA_C_LYP")
CANDIDATES = SHORT_RANGE + FULL_RANGE
TRAINING = [*dimers.BY_SIZE, *(point for dimer in dimers.SMALLEST for point in dimers.curve(dimer))]


def with_candidates(omega: float) -> Recipe:
    return replace(OMEGA_CM_PBE, omega=omega, replacements=CANDIDATES, shares=(0.0,) * len(CANDIDATES))


def terms(dimer: dimers.Dimer) -> dict[float, np.ndarray]:
    """By omega, in kcal/mol: the binding with no shares, its long-range correlation, and what each candidate adds."""

    def compute() -> dict[float, np.ndarray]:
        found = {}
        for omega in OMEGAS:
            result = WCM(dimer.molecules(), orbitals="pbe").set(recipe=with_candidates(omega)).interaction_energy()
            untuned, *gains = result.terms
            found[omega] = KILOCALORIES * np.array([untuned + result.correlation, result.correlation, *gains])
        return found

    return mean_fields.stored(f"survey_{dimer.name}", compute)


if __name__ == "__main__":
    for member in TRAINING:
        print(member.name, member.reference, {w: row[:2].round(3) for w, row in terms(member).items()}, flush=True)
