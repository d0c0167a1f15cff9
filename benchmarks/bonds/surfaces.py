"""The thin slabs on which our difference from PBE is taken. Lengths are in angstrom.

The metals have PBE's lattice constants and are not relaxed. The adsorbates have typical geometries of PBE.
"""

from __future__ import annotations

import numpy as np
from ase import Atoms, build

CONSTANTS = {"Al": 4.04, "Cu": 3.63, "Na": 4.20, "Li": 3.43, "Ag": 4.15, "Pt": 3.97, "Pd": 3.93}
TRIANGLE = [(0, 1), (0.75**0.5, -0.5), (-(0.75**0.5), -0.5)]
GASES = {
    "CO": Atoms("CO", [(0, 0, 0), (0, 0, 1.137)]),
    "H2": Atoms("H2", [(0, 0, 0), (0, 0, 0.750)]),
    "O2": Atoms("O2", [(0, 0, 0), (0, 0, 1.222)], magmoms=[1, 1]),
    "H2O": Atoms("OH2", [(0, 0, 0), (0.766, 0.594, 0.07), (-0.766, 0.594, 0.07)]),
    "NH3": Atoms("NH3", [(0, 0, 0), *((0.946 * x, 0.946 * y, 0.385) for x, y in TRIANGLE)]),
    "CH4": Atoms("CH4", [(0, 0, 0), (0, 0, 1.096), *((1.033 * x, 1.033 * y, -0.365) for x, y in TRIANGLE)]),
}
# By gas, metal and site: the first atom's height, and for CO its bond. H2 and O2 are adsorbed as atoms.
SITES = {
    ("CO", "Pt", "top"): (1.85, 1.152), ("CO", "Pt", "fcc"): (1.37, 1.187), ("CO", "Pd", "fcc"): (1.32, 1.185),
    ("CO", "Cu", "top"): (1.86, 1.151), ("CO", "Cu", "fcc"): (1.44, 1.177),
    ("H2", "Pt", "fcc"): (0.91, None), ("H2", "Pd", "fcc"): (0.84, None), ("O2", "Pt", "fcc"): (1.22, None),
    ("H2O", "Pt", "top"): (2.45, None), ("NH3", "Cu", "top"): (2.10, None), ("CH4", "Pt", "fcc"): (3.55, None),
}  # fmt: skip


def slab(metal: str, layers: int) -> Atoms:
    """Return the closest-packed face, with one atom in each layer."""
    make = build.bcc110 if metal in ("Li", "Na") else build.fcc111
    return make(metal, (1, 1, layers), a=CONSTANTS[metal], vacuum=7)


def covered(gas: str, metal: str, site: str, layers: int = 2) -> tuple[Atoms, Atoms]:
    """Return a slab and its adsorbate. The cell is the root-three one of (111), or for ammonia 2x2 of (100)."""
    if gas == "NH3":
        bare = build.fcc100(metal, (2, 2, layers), a=CONSTANTS[metal], vacuum=7)
    else:
        bare = build.make_supercell(slab(metal, layers), [[1, 1, 0], [-1, 2, 0], [0, 0, 1]])
    place, (height, bond) = bare.positions[bare.positions[:, 2].argmax()].copy(), SITES[gas, metal, site]
    if site == "fcc":  # the layers go on as they have begun
        below = slab(metal, layers).positions
        place[:2] += (below[-1] - below[-2])[:2]
    guest = Atoms(gas[0]) if gas in ("H2", "O2") else GASES[gas].copy()
    if bond:
        guest.positions[1, 2] = bond
    guest.translate(place + np.array([0, 0, height]))
    return bare, guest
