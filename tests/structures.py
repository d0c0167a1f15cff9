"""Small solids, built from their crystallographic data."""

import numpy as np
from ase import Atoms
from ase.spacegroup import crystal

UREA_SITES = [
    ("C1", 0, 0.5, 0.3260), ("O1", 0, 0.5, 0.5953), ("N1", 0.1459, 0.6459, 0.1766),
    ("H1", 0.2575, 0.7575, 0.2827), ("H2", 0.1441, 0.6441, -0.0380),
]  # fmt: skip


def urea():
    names, *places = zip(*UREA_SITES, strict=True)
    return crystal(
        [name[0] for name in names], np.transpose(places), spacegroup=113, cellpar=[5.565, 5.565, 4.684, 90, 90, 90]
    )


def graphite(spacing=3.35):
    return crystal(
        "C2", [(0, 0, 0.25), (1 / 3, 2 / 3, 0.25)], spacegroup=194, cellpar=[2.46, 2.46, 2 * spacing, 90, 90, 120]
    )


def boron_nitride(spacing=3.4):
    return Atoms("BN", scaled_positions=[(0, 0, 0), (1 / 3, 2 / 3, 0)], cell=[2.5, 2.5, spacing, 90, 90, 120], pbc=True)


def hydrogen(edge=3.3):
    """One molecule, which lies across a face of its cell."""
    return Atoms("H2", [(0, 0, 0.375), (0, 0, edge - 0.375)], cell=[edge] * 3, pbc=True)


def unimodular(random):
    """A random change of a cell's vectors that keeps its lattice."""
    rows = np.eye(3, dtype=int)
    for _ in range(4):
        i, j = random.choice(3, 2, replace=False)
        rows[i] += random.choice([-1, 1]) * rows[j]
    return rows


def distances(atoms):
    return np.sort(atoms.get_all_distances(mic=True).ravel())
