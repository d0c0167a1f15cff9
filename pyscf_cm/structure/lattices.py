"""What follows from a lattice alone, whatever atoms it holds: its rotations and its standard cell.

k and q meshes are made from these, so they stay the same when atoms move. A lattice that is slightly strained keeps
them too. Lengths are in angstrom.
"""

from __future__ import annotations

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce

from pyscf_cm.structure import space_groups

STRAIN = 0.02  # of the shortest lattice vector: a lattice that is this near to a higher symmetry is sampled with that
EXACT = 1e-6


def _bare(cell: np.ndarray, periodic: np.ndarray) -> tuple[space_groups.Crystal, float]:
    """One atom in the periodic lattice, with long perpendicular vectors for the rest; and the shortest vector."""
    vectors, rows = np.array(cell)[periodic], np.array(cell)
    lengths = 3 * np.linalg.norm(vectors, axis=1).max() * np.array([[1.0], [1.4]])[: 3 - len(vectors)]
    rows[~periodic] = lengths * np.linalg.svd(vectors)[2][len(vectors) :]
    return (rows, [[0, 0, 0]], [1]), float(np.linalg.norm(minkowski_reduce(rows)[0], axis=1).min())


def rotations(cell: np.ndarray, periodic: np.ndarray, strain: float = STRAIN) -> np.ndarray:
    """The lattice's point group along the axes ``periodic``. Each rotation R takes k to k @ R."""
    periodic = np.array(periodic, dtype=bool)
    if not periodic.any():
        return np.eye(3, dtype=int)[None]
    bare, shortest = _bare(cell, periodic)
    found = space_groups.dataset(bare, strain * shortest).rotations
    return np.unique(np.where(np.outer(periodic, periodic), found, np.eye(3, dtype=int)), axis=0)


def standard(atoms: Atoms) -> Atoms:
    """The same atoms in the same places, in the lattice's standard primitive cell; a slab's is its shortest."""
    result = atoms.copy()
    if atoms.pbc.all():
        bare, shortest = _bare(atoms.cell.array, atoms.pbc)
        vectors = space_groups.primitive_vectors(bare, STRAIN * shortest)
        result.cell = atoms.cell.scaled_positions(vectors).round() @ atoms.cell.array
    elif atoms.pbc.sum() == 2:
        reduced = minkowski_reduce(atoms.cell.complete(), atoms.pbc)[1] @ atoms.cell.array
        if np.linalg.norm(reduced, axis=1).sum() < atoms.cell.lengths().sum() - EXACT:
            result.cell = reduced
    return result
