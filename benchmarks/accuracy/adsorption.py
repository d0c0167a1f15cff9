"""A c(2x2) layer of argon on top of three layers of Al(100), on pw.x. A killed run resumes.

    python -m benchmarks.accuracy.adsorption PSEUDODOJO_FOLDER

The energy is that of bringing the whole layer to the surface, so it leaves out the attraction within the layer.
"""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
from ase import Atoms

from benchmarks.accuracy.graphite import well
from benchmarks.common import structures
from benchmarks.common.tables import header, row

A, HEIGHT = 4.05, 26.0
DISTANCES = (3.5, 3.9, 4.4, 5.2)
SETTINGS = {"kmesh": (6, 6, 1), "ke_cutoff": 18, "smearing": 0.01}
METAL = Atoms("Al6", [A / 2 * np.array([x, (x + layer) % 2, -layer]) for layer in range(3) for x in (0, 1)])


def energies(name: str, atoms: Atoms, pseudos: Path) -> np.ndarray:
    slab = Atoms(atoms, cell=[A, A, HEIGHT], pbc=(True, True, False))
    return structures.energies(f"adsorption_{name}", slab, {**SETTINGS, "pseudos": pseudos}, ke_cutoff=4, taper=0.4)


def main(pseudos: Path) -> None:
    header("accuracy/adsorption", "height, Å", "Feynman fluid", "its long-range correlation", "PBE")
    apart, values = energies("Al", METAL, pseudos) + energies("Ar", Atoms("Ar"), pseudos), []
    for distance in DISTANCES:
        values.append(apart - energies(str(distance), METAL + Atoms("Ar", [(0, 0, distance)]), pseudos))
        row(distance, *(f"{value:.1f}" for value in values[-1]))
    print("\n{1:.1f} meV at {0:.2f} Å".format(*well(DISTANCES, np.array(values)[:, 0])))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
