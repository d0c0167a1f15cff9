"""The water dimer's association, and the basis that conformers need. A killed run resumes.

python -m benchmarks.accuracy.jobs [dimer] [conformers]
"""

from __future__ import annotations

import functools
import sys

import numpy as np

from benchmarks.common import conformers, dimers, mean_fields
from benchmarks.common.tables import KILOCALORIES, header, row
from benchmarks.speed.large import RECIPES
from pyscf_cm import WCM

BASIS, LIMIT = "def2-tzvpd", "def2-qzvppd"
BASES = "def2-svpd", "aug-cc-pvdz", "def2-tzvp", "6-311++g(2d,2p)", "ma-def2-tzvp", BASIS, LIMIT
PARTS = "interaction", "deformation", "electronic", "with_zero_point", "enthalpy", "free_energy"


def water_dimer(orbitals: str, level: int) -> tuple[list[float], np.ndarray]:
    """With the SCF's grid of this ``level``."""
    calc = WCM(list(dimers.S22["Water_dimer"].molecules(BASIS)), orbitals=orbitals, grid_level=2, recipe="wcm")
    calc.mf.grids.level = level
    result = calc.association(folder=mean_fields.CACHE / "water_dimer")
    return [KILOCALORIES * getattr(result, name) for name in PARTS], result.complex.wavenumbers


def energy(name: str, form: str, basis: str) -> tuple[float, int]:
    """In kcal/mol, and the count of functions."""

    def compute() -> tuple[float, int]:
        mol = mean_fields.molecule(conformers.SETS[name][form], basis)
        return KILOCALORIES * WCM(mol, recipe="wcm").kernel(), mol.nao

    return mean_fields.stored(f"conformer_{name}_{form}_{basis}", compute)


def relative(basis: str) -> np.ndarray:
    totals = [np.array([energy(name, form, basis)[0] for form in forms]) for name, forms in conformers.SETS.items()]
    return np.concatenate([own[1:] - own[0] for own in totals])


def main(parts: list[str]) -> None:
    if "dimer" in parts:
        header("accuracy/jobs-water_dimer", "water dimer", "SCF's grid", *PARTS, "the six soft modes, 1/cm")
        for orbitals, level in (("rsh", 0), ("rsh", 2), ("pbe", 0)):
            compute = functools.partial(water_dimer, orbitals, level)
            energies, modes = mean_fields.stored(f"water_dimer_{orbitals}_{level}", compute)
            row(RECIPES[orbitals], level, *(f"{e:.2f}" for e in energies), ", ".join(f"{k:.0f}" for k in modes[:6]))
    if "conformers" in parts:
        forms = [f"{name}, {form}" for name, own in conformers.SETS.items() for form in list(own)[1:]]
        header("accuracy/jobs-conformers", "basis", *forms, "largest error", "the dipeptide's functions")
        found = {basis: relative(basis) for basis in BASES}
        for basis, values in found.items():
            functions = energy("glycine dipeptide", "C7", basis)[-1]
            error = abs(values - found[LIMIT]).max()
            row(basis, *(f"{value:.2f}" for value in (*values, error)), functions)


if __name__ == "__main__":
    main(sys.argv[1:] or ["dimer", "conformers"])
