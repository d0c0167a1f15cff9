"""The molecules, chains, layers and networks of a crystal, across the cell's faces. Lengths are in angstrom."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.neighborlist import neighbor_list

# A bond is shorter than the sum of the covalent radii times the first, or plus the second.
STRETCH, MARGIN = 1.2, 0.4


class Bonds(NamedTuple):
    """Each stands twice, once from either end."""

    first: np.ndarray
    second: np.ndarray
    lengths: np.ndarray
    cells: np.ndarray  # of the second atom


class Piece(NamedTuple):
    """Atoms that bonds connect."""

    indices: np.ndarray
    cells: np.ndarray  # the lattice vectors that bring them together
    periods: np.ndarray  # lattice vectors along which bonds lead from an atom to its own image

    @property
    def dimension(self) -> int:
        return int(np.linalg.matrix_rank(self.periods)) if len(self.periods) else 0

    def taken_from(self, atoms: Atoms) -> Atoms:
        whole = atoms[self.indices]
        whole.positions += self.cells @ atoms.cell.array
        return whole


def bonds(atoms: Atoms, margin: float = MARGIN) -> Bonds:
    radii = covalent_radii[atoms.numbers]
    i, j, lengths, cells = neighbor_list("ijdS", atoms, STRETCH * radii + margin / 2)
    bonded = lengths < np.maximum(STRETCH * (radii[i] + radii[j]), radii[i] + radii[j] + margin)
    return Bonds(i[bonded], j[bonded], lengths[bonded], cells[bonded])


def pieces(atoms: Atoms, margin: float = MARGIN) -> list[Piece]:
    i, j, _, shifts = bonds(atoms, margin)
    found, left = [], set(range(len(atoms)))
    while left:
        waiting, periods = [min(left)], []
        cells = {waiting[0]: np.zeros(3, dtype=int)}
        while waiting:
            atom = waiting.pop()
            for other, cell in zip(j[i == atom].tolist(), cells[atom] + shifts[i == atom], strict=True):
                if other not in cells:
                    cells[other] = cell
                    waiting.append(other)
                elif (cells[other] != cell).any():
                    periods.append(cell - cells[other])
        left -= cells.keys()
        order = sorted(cells)
        found.append(Piece(np.array(order), np.array([cells[atom] for atom in order]), np.reshape(periods, (-1, 3))))
    return found
