"""Combinations of the fields at one q in which S and A fall into blocks, and are real where symmetry allows it.

A random Hermitian sum of the little group's operations commutes with both matrices, so its eigenvalues name the blocks.
It mixes only the fields of one orbit, which have the same length of K and the same interaction.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse

from pyscf_cm.pbc.feynman.little_group import Element

SAME_BLOCK = 0.02  # between eigenvalues of order 1. Blocks that are merged by chance cost only time.
ROUNDING = 1e-6


class Block(NamedTuple):
    """``rows`` has a combination of fields in each row, and ``fields`` one field of its orbit. None stands for all."""

    rows: scipy.sparse.csr_array | None = None
    fields: np.ndarray | slice = slice(None)
    is_real: bool = False

    def of_rows(self, x: np.ndarray) -> np.ndarray:
        """Return rows on the combinations, whose X^H X is the block of the given rows' X^H X."""
        x = x if self.rows is None else (self.rows @ x.T).T
        return np.concatenate([x.real, x.imag]) if self.is_real else x

    def of_matrix(self, matrix: np.ndarray) -> np.ndarray:
        if self.rows is None:
            return matrix
        block = (self.rows @ (self.rows.conj() @ matrix).T).T
        return np.ascontiguousarray(block.real if self.is_real else block)


def _matrix(element: Element) -> scipy.sparse.csr_array:
    size = len(element.places)
    return scipy.sparse.csr_array((element.phases.conj(), (element.places, np.arange(size))), shape=(size, size))


def _real_basis(elements: list[Element]) -> scipy.sparse.csr_array | None:
    """Columns that are kept by an operation which conjugates, if one of those is its own inverse."""
    for places, phases in ((element.places, element.phases) for element in elements if element.conjugates):
        own = np.arange(len(places))
        if (places[places] == own).all() and abs(phases[places] - phases).max() < ROUNDING:
            first = np.where(places == own, np.sqrt(phases) / 2, np.where(own < places, 1, -1j * phases) / 2**0.5)
            values = np.concatenate([first, first.conj() * phases])
            return scipy.sparse.csr_array((values, (np.concatenate([own, places]), np.tile(own, 2))))
    return None


def split(elements: list[Element]) -> list[Block]:
    """Return the blocks of any matrix that these elements keep."""
    size, real = len(elements[0].places), _real_basis(elements)
    unitary = [element for element in elements if not element.conjugates]
    weights = np.random.RandomState(0).normal(size=(len(unitary), 2)) @ [1, 1j]
    first, *rest = (weight * _matrix(element) for weight, element in zip(weights, unitary, strict=True))
    mixed = sum(rest, first)
    mixed = mixed + mixed.conj().T
    mixed = scipy.sparse.csr_array(mixed if real is None else (real.conj().T @ mixed @ real).real)
    orbits = np.min([element.places for element in elements], axis=0)
    order, sizes = orbits.argsort(kind="stable"), np.bincount(orbits)[orbits]
    levels, entries = np.empty(size), []
    for count in np.unique(sizes):
        members = order[sizes[order] == count].reshape(-1, count)
        rows, columns = (part.ravel() for part in np.broadcast_arrays(members[:, :, None], members[:, None]))
        levels[members], vectors = np.linalg.eigh(np.reshape(mixed[rows, columns], (-1, count, count)))
        entries.append((vectors.ravel(), rows, columns))
    values, *places = map(np.concatenate, zip(*entries, strict=True))
    basis = scipy.sparse.csr_array((values, tuple(places)))
    combinations = scipy.sparse.csr_array((basis if real is None else real @ basis).T)
    combinations.data[abs(combinations.data) < 1e-14] = 0
    combinations.eliminate_zeros()
    by_level = levels.argsort()
    groups = np.split(by_level, np.flatnonzero(np.diff(levels[by_level]) > SAME_BLOCK) + 1)
    return [Block(combinations[group], group, real is not None) for group in groups]
