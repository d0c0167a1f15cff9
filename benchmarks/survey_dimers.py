"""For the fit of omega-CM@PBE: the parts of the training dimers' binding on PBE's orbitals. A killed run resumes."""

from __future__ import annotations

from dataclasses import replace

import dimers
import mean_fields
import numpy as np

from pyscf_cm import WCM
from pyscf_cm.methods.gaussians import functional, hybrid
from pyscf_cm.methods.recipe import OMEGA_CM_PBE, Recipe
from pyscf_cm.results.tables import KILOCALORIES
from pyscf_cm.runtime.resources import Resources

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
        calculation = WCM(dimer.molecules(), orbitals="pbe")
        calculation.recipe = with_candidates(OMEGAS[0])
        result = calculation.interaction_energy()
        found = {OMEGAS[0]: (result.terms, result.correlation)}
        fluids, signs = result.calculations, np.array([1, -1, -1])
        fields = [cm.mf for cm in fluids]
        grids, resources = hybrid.final_grid(fields[0], None), Resources.default()
        resources.max_memory = mean_fields.MAX_MEMORY
        for omega in OMEGAS[1:]:
            rows = functional.terms(fields, grids, resources, with_candidates(omega))
            found[omega] = signs @ rows, signs @ [cm.set(omega=omega).long_range_correlation() for cm in fluids]
        return {w: KILOCALORIES * np.array([row[0] + long, long, *row[1:]]) for w, (row, long) in found.items()}

    return mean_fields.stored(f"survey_{dimer.name}", compute)


if __name__ == "__main__":
    for member in TRAINING:
        print(member.name, member.reference, {w: row[:2].round(3) for w, row in terms(member).items()}, flush=True)
