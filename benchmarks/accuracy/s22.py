"""The recipe on the S22 dimers, with PBE-D4 and dRPA beside it for the ten smallest. A killed run resumes.

Geometries (Jurecka et al. 2006) and CCSD(T) references (Takatani et al. 2010) are those of ``ase.data.s22``.
All methods use aug-cc-pVDZ and the counterpoise correction; dRPA is on PBE orbitals, with a frozen core.
"""

from __future__ import annotations

import functools

import numpy as np
from ase.data import s22
from pyscf import df
from pyscf.data import elements, nist
from pyscf.dispersion.dftd4 import DFTD4Dispersion
from pyscf.gw.rpa import RPA

from benchmarks.common import dimers, mean_fields
from benchmarks.common.tables import header, row
from pyscf_cm import interaction_energy

KCAL = nist.HARTREE2J * nist.AVOGADRO / 4184
CLASSES = {"hydrogen bonds": s22.s22[:7], "dispersion": s22.s22[7:15], "mixed": s22.s22[15:]}
BY_SIZE = sorted(s22.s22, key=lambda name: len(s22.data[name]["symbols"]))
SIGNS = np.array([1, -1, -1])


def recipe(name: str, grids: int | None = None) -> tuple[float, float]:
    result = interaction_energy(*mean_fields.s22_fragments(name, "aug-cc-pvdz"), grids=grids)
    return result.mean_field * KCAL, result.correlation * KCAL


def peers(name: str) -> tuple[float, float]:
    fragments = list(mean_fields.s22_fragments(name, "aug-cc-pvdz"))
    triple = mean_fields.counterpoise("pbe", fragments)
    d4 = [DFTD4Dispersion(mol, "pbe", atm=True).get_dispersion()["energy"] for mol in (triple[0].mol, *fragments)]
    totals = []
    for mf in triple:
        rpa = RPA(mf, frozen=elements.chemcore(mf.mol))
        rpa.with_df = df.DF(mf.mol, "aug-cc-pvdz-ri")
        totals.append(rpa.kernel(nw=24) + rpa.e_hf)
    return SIGNS @ (np.array([mf.e_tot for mf in triple]) + d4) * KCAL, SIGNS @ totals * KCAL


def title(name: str) -> str:
    return name.replace("_complex", "").replace("_", " ")


def main() -> None:
    errors: dict[str, list[float]] = {}
    header(
        "accuracy/s22-dimers",
        "dimer",
        "reference",
        "mean field",
        "ΔE_c^lr",
        "error",
        "PBE-D4 error",
        "dRPA error",
        "ωCM error",
    )
    for name in s22.s22:
        reference = s22.get_interaction_energy_cc(name) / nist.HARTREE2EV * KCAL
        parts = mean_fields.stored(f"recipe_{name}", functools.partial(recipe, name))
        others = mean_fields.stored(f"peers_{name}", functools.partial(peers, name)) if name in BY_SIZE[:10] else ()
        if others:
            others = (*others, dimers.error(dimers.S22[name]) + dimers.S22[name].reference)
        errors[name] = [energy - reference for energy in (sum(parts), *others)]
        cells = [f"{error:+.2f}" for error in errors[name]] + [""] * (3 - len(others))
        row(title(name), f"{reference:.2f}", *(f"{p:+.3f}" for p in parts), *cells)
    header("accuracy/s22-means", "mean absolute error", "recipe", "PBE-D4", "dRPA", "ωCM")
    for label, names in {**CLASSES, "all 22": s22.s22}.items():
        row(label, f"{np.mean([abs(errors[name][0]) for name in names]):.2f}", "", "", "")
    row("ten smallest", *(f"{mean:.2f}" for mean in np.abs([errors[name] for name in BY_SIZE[:10]]).mean(axis=0)))
    header("accuracy/s22-grid", "dimer", "default grid less level 2")
    for name in (*BY_SIZE[:7], "Benzene_dimer_parallel_displaced"):
        finer = mean_fields.stored(f"recipe_level_2_{name}", functools.partial(recipe, name, 2))
        default = mean_fields.stored(f"recipe_{name}", functools.partial(recipe, name))
        row(title(name), f"{default[1] - finer[1]:+.4f}")


if __name__ == "__main__":
    main()
