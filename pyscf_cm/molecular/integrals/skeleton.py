"""A Gaussian basis on one block of the grid, cut down to the few functions that span the rest there.

On a compact block most functions either vanish or are smooth. The first are screened out. The others are
combinations of a much smaller skeleton, so a matrix can be formed for the skeleton alone and then expanded.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from pyscf import gto

from pyscf_cm.core import linalg
from pyscf_cm.host import private
from pyscf_cm.molecular.integrals import grid
from pyscf_cm.runtime.compiled import kernel

BLOCK = 896  # points: several times the skeleton, so that expanding it is cheap
SLOPE_LENGTH = 0.3  # bohr: the weight of gradients in the norm of what is left out


class Skeleton(NamedTuple):
    alive: np.ndarray  # the functions that are not screened out
    expand: np.ndarray  # (skeleton, alive)
    values: np.ndarray  # (derivatives, skeleton, points)


def _values_of(basis: gto.Mole, functions: np.ndarray, points: np.ndarray, derivatives: int) -> np.ndarray:
    """Values and derivatives of some functions, from their own shells alone."""
    offsets = basis.ao_loc
    shell_of = np.searchsorted(offsets, functions, side="right") - 1
    shells, position = np.unique(shell_of, return_inverse=True)
    part = private.with_shells(basis, shells)
    rows = part.ao_loc_nr()[position] + functions - offsets[shell_of]
    return np.take(grid.basis_values(part, points, derivatives), rows, axis=1)


def on_block(
    basis: gto.Mole, block: grid.Block, derivatives: int, negligible: float, redundant: float
) -> Skeleton | None:
    """None if no function lives on the block.

    The thresholds are on squared norms there: of a function that is screened out, and of what the skeleton misses.
    """
    weights = abs(block.weights)
    alive = np.flatnonzero(grid.basis_values(basis, block.points, 0)[0] ** 2 @ weights > negligible)
    if not alive.size:
        return None
    values = _values_of(basis, alive, block.points, 1)
    values *= np.sqrt(weights) * np.array([1, SLOPE_LENGTH, SLOPE_LENGTH, SLOPE_LENGTH])[:, None, None]
    chosen, expand = linalg.skeleton(sum((part @ part.T for part in values[1:]), values[0] @ values[0].T), redundant)
    del values
    if not chosen.size:
        return None
    return Skeleton(alive, expand.copy(), _values_of(basis, alive[chosen], block.points, derivatives))


def densities(matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(matrices, n and its gradient, points), of symmetric density matrices in the skeleton."""
    return np.asarray(np.einsum("sig,aig->sag", matrices @ values[0], values) * [[1], [2], [2], [2]])


def half_matrices(potentials: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each and its transpose add up to the matrix of dE by ``densities``."""
    acted = np.einsum("sag,aig->sig", potentials * [[0.5], [1], [1], [1]], values)
    return np.asarray(values[0] @ acted.swapaxes(1, 2))


@kernel
def add(total: np.ndarray, rows: np.ndarray, columns: np.ndarray, share: np.ndarray) -> None:
    """total[ix_(rows, columns)] += share."""
    for i in range(len(rows)):
        target = total[rows[i]]
        for j in range(len(columns)):
            target[columns[j]] += share[i, j]
