"""The molecules, chains, layers and networks of a crystal, across the cell's faces. Lengths are in angstrom."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse
from ase import Atoms
from ase.data import covalent_radii
from ase.neighborlist import neighbor_list
from scipy.sparse import csgraph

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


def connected(count: int, links: Bonds) -> list[Piece]:
    """The sets of ``count`` atoms that these links connect, in the order of their first atoms."""
    i, j, _, shifts = links
    graph = scipy.sparse.csr_array((np.ones(len(i)), (i, j)), shape=(count, count))
    labels = csgraph.connected_components(graph, directed=False)[1]
    steps, cells, found = dict(zip((i * count + j).tolist(), shifts, strict=True)), np.zeros((count, 3), dtype=int), []
    firsts = np.sort(np.unique(labels, return_index=True)[1])
    for first in firsts:
        order, parents = csgraph.breadth_first_order(graph, first)
        for atom in order[1:].tolist():
            cells[atom] = cells[parents[atom]] + steps[int(parents[atom]) * count + atom]
    periods = np.unique(np.column_stack([labels[i], cells[i] + shifts - cells[j]]), axis=0)
    periods = periods[periods[:, 1:].any(axis=1)]
    for label in labels[firsts]:
        members = np.flatnonzero(labels == label)
        found.append(Piece(members, cells[members], periods[periods[:, 0] == label, 1:]))
    return found


def pieces(atoms: Atoms, margin: float = MARGIN) -> list[Piece]:
    """The molecules, chains, layers and networks that the bonds make."""
    return connected(len(atoms), bonds(atoms, margin))


def is_molecular(atoms: Atoms, margin: float = MARGIN) -> bool:
    """Whether no chain of bonds leads from an atom to its own image."""
    return not any(piece.dimension for piece in pieces(atoms, margin))
