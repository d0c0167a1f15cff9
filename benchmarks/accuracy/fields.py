"""The Feynman fluid's default fields and grid at omega = 0.5, against much larger ones.

The large set is the default one with two more angular momenta, a quarter of its first exponents, twice its last, and
denser steps. For the stacked benzenes it has one more. Binding is counterpoise-corrected, in kcal/mol.
"""

from __future__ import annotations

import functools

import numpy as np

from benchmarks.common import dimers, mean_fields
from benchmarks.common.tables import KILOCALORIES, header, row
from pyscf_cm import CMRPA, WCM
from pyscf_cm.host import atoms
from pyscf_cm.molecular.feynman import field_sets

PAIRS = {  # each fragment's atoms and options, and the distance in angstrom
    "Ne2": ("Ne", {}, "Ne", 3.1, "aug-cc-pvdz"),
    "Ar2": ("Ar", {}, "Ar", 3.76, "aug-cc-pvdz"),
    "Xe2": ("Xe", {"ecp": "def2-svp"}, "Xe", 4.36, "def2-tzvpd"),
    "Mg2": ("Mg", {}, "Mg", 3.89, "aug-cc-pvdz"),
    "Li with Ne": ("Li", {"spin": 1}, "Ne", 5.0, "aug-cc-pvdz"),
    "F⁻ with Ar": ("F", {"charge": -1}, "Ar", 3.0, "aug-cc-pvdz"),
    "OH⁻ with Ar": ("O 0 0 0; H 0 0 -0.96", {"charge": -1}, "Ar", 3.2, "aug-cc-pvdz"),
    "Cl⁻ with Ar": ("Cl", {"charge": -1}, "Ar", 3.7, "aug-cc-pvdz"),
}
STACKS = {
    "stacked benzenes": "Benzene_dimer_parallel_displaced",
    "adenine-thymine stack": "Adenine-thymine_complex_stack",
}


def pair(first: str, options: dict, second: str, distance: float, basis: str) -> list[CMRPA]:
    partner = mean_fields.molecule([(second, (0, 0, distance))], basis, **(options if first == second else {}))
    return WCM([mean_fields.molecule(first, basis, **options), partner]).interaction_energy().calculations


def larger(cm: CMRPA, extra: int) -> CMRPA:
    auxmol, real = field_sets.default(cm.mol, 0.5, True, extra), field_sets.real_atoms(cm.mol)
    return cm.copy().set(auxbasis={cm.mol.atom_symbol(atom): atoms.shells(auxmol, i) for i, atom in enumerate(real)})


def binding(fluids: list[CMRPA]) -> float:
    return KILOCALORIES * np.array([1, -1, -1]) @ [cm.long_range_correlation() for cm in fluids]


def cells_for(name: str, fluids: list[CMRPA]) -> list[str]:
    fluids = [cm.copy().reset() for cm in fluids]
    default, cells = binding(fluids), ["", "", ""]
    if "adenine" not in name:
        large, c6 = [larger(cm, 1 if name in STACKS else 2) for cm in fluids], fluids[1].c6()
        cells = [f"{binding(large) - default:+.4f}", f"{c6:.1f}", f"{100 * (large[1].c6() / c6 - 1):+.2f}"]
    return [f"{default:.4f}", *cells, f"{binding([cm.copy().set(grids=3) for cm in fluids]) - default:+.4f}"]


def main() -> None:
    systems = {name: mean_fields.stored(f"fluids_{name}", functools.partial(pair, *own)) for name, own in PAIRS.items()}
    for name, key in STACKS.items():
        dimers.terms(dimers.S22[key])
        systems[name] = mean_fields.stored(f"fluids_{key}", list)
    header(
        "accuracy/fields",
        "",
        "ΔE_c^lr",
        "large fields less default",
        "C6 of the first",
        "large fields, %",
        "grid level 3 less default",
    )
    for name, fluids in systems.items():
        row(name, *mean_fields.stored(f"convergence_{name}", functools.partial(cells_for, name, fluids)))


if __name__ == "__main__":
    main()
