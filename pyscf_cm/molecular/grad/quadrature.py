"""How a sum over the grid changes as the atoms move: with the functions, the points and their weights."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from pyscf import dft

from pyscf_cm.core import harmonics
from pyscf_cm.host import atoms
from pyscf_cm.molecular.integrals import cells, grid


class Block(NamedTuple):
    owner: int  # the atom with which its points move
    points: np.ndarray
    weights: np.ndarray


def obstacle(grids: dft.Grids) -> str | None:
    if not cells.are_known(grids):
        return "a grid whose cells are neither Becke's nor Stratmann's"
    if grids.coords is not None and np.size(grids.atm_idx) != len(grids.coords):
        return "a grid whose points belong to no atoms"
    return None


def blocks(grids: dft.Grids, size: int = grid.SMALL_BLOCK) -> list[Block]:
    owned = {atom: (grids.atm_idx == atom) & (grids.weights != 0) for atom in range(grids.mol.natm)}
    return [
        Block(atom, part.points, part.weights)
        for atom, cell in owned.items()
        if cell.any()
        for part in grid.split(grids.coords[cell], grids.weights[cell], size)
    ]


def overlap_with_gradients(values: np.ndarray, partner: np.ndarray) -> np.ndarray:
    """(functions, 3): the sum of ``partner`` (1 or 4, functions, points) times the gradient of ``values``."""
    return np.transpose(
        [
            sum(
                np.einsum("fg,fg->f", by_part, values[rows[axis]])
                for by_part, rows in zip(partner, harmonics.DERIVATIVES, strict=False)
            )
            for axis in range(3)
        ]
    )


class Motion:
    """Each method gives a share of dE/dR, (atoms, 3), from points that move with their ``owner``."""

    def __init__(self, grids: dft.Grids) -> None:
        self._mol, self._cells = grids.mol, cells.Cells(grids)

    @staticmethod
    def _relative(gradient: np.ndarray, owner: int) -> np.ndarray:
        gradient[owner] -= gradient.sum(axis=0)
        return gradient

    def of_weights(self, owner: int, points: np.ndarray, energies: np.ndarray) -> np.ndarray:
        """``energies`` is w dE/dw at each point."""
        return self._relative(self._cells.gradient(owner, points, energies), owner)

    def of_functions(self, owner: int, centres: np.ndarray, values: np.ndarray, partner: np.ndarray) -> np.ndarray:
        """For functions on the atoms ``centres``, with ``partner`` dE by their values, or by their gradients too."""
        return self._relative(-atoms.add_up(self._mol, centres, overlap_with_gradients(values, partner)), owner)
