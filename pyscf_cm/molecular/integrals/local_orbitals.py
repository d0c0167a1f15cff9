"""Orbitals that are local enough for screening, and their products on the grid."""

from __future__ import annotations

import numpy as np
import scipy.linalg
from pyscf import gto

from pyscf_cm.core import linalg
from pyscf_cm.molecular.integrals import grid
from pyscf_cm.runtime.compiled import kernel

PROBES = np.vstack([np.zeros(3), 0.7 * np.eye(3), -0.7 * np.eye(3)])  # bohr from each nucleus
SWEEPS = 6
FLAT = 1e-4  # bohr^2: a rotation with a smaller slope and curvature of the spread is left out


def selected_columns(mol: gto.Mole, orbitals: np.ndarray) -> np.ndarray:
    """The rotation to selected columns of the density matrix (Damle, Lin and Ying, JCTC 11, 1463 (2015))."""
    values = grid.orbital_values(mol, [orbitals], (mol.atom_coords()[:, None] + PROBES).reshape(-1, 3), 0)[0][0]
    if values.shape[1] < len(values):
        return np.eye(len(values))
    return linalg.nearest_unitary(values[:, scipy.linalg.qr(values, mode="r", pivoting=True)[1][: len(values)]])


@kernel
def _rotate_rows(matrix: np.ndarray, i: int, j: int, cos: float, sin: float) -> None:
    for k in range(matrix.shape[1]):
        matrix[i, k], matrix[j, k] = cos * matrix[i, k] + sin * matrix[j, k], cos * matrix[j, k] - sin * matrix[i, k]


@kernel
def jacobi(r: np.ndarray, rows: np.ndarray, sweeps: int, curvature: float, slope: float) -> None:
    """Give each pair of orbitals in turn the rotation that makes its spread least, unless it is within the two limits.

    ``r`` has the matrices of x, y and z, and ``rows`` is the transposed rotation so far.
    """
    size = len(rows)
    for _ in range(sweeps):
        for i in range(size):
            for j in range(i):
                a = b = 0.0
                for axis in range(3):
                    gap = r[axis, i, i] - r[axis, j, j]
                    a += gap * gap / 4 - r[axis, i, j] ** 2
                    b += gap * r[axis, i, j]
                if a > curvature and abs(b) < slope:
                    continue
                angle = np.arctan2(b, a) / 4
                cos, sin = np.cos(angle), np.sin(angle)
                _rotate_rows(rows, i, j, cos, sin)
                for axis in range(3):
                    _rotate_rows(r[axis], i, j, cos, sin)
                    _rotate_rows(r[axis].T, i, j, cos, sin)


def compact(mol: gto.Mole, orbitals: np.ndarray, position: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
    """The rotation of orthonormal orbitals to nearly Boys's, whose tails are shorter than those of selected columns."""
    rows = np.array((selected_columns(mol, orbitals) if guess is None else guess).T, order="C")
    start = orbitals @ rows.T
    jacobi(start.T @ position @ start, rows, SWEEPS, -FLAT, FLAT)
    return rows.T


@kernel
def pair_densities(values: np.ndarray, weights: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    out = np.empty((len(first), len(weights)))
    for pair in range(len(first)):
        left, right = values[first[pair]], values[second[pair]]
        for g in range(len(weights)):
            out[pair, g] = weights[g] * left[g] * right[g]
    return out


@kernel
def add_by_orbitals(
    psi: np.ndarray, by_products: np.ndarray, first: np.ndarray, second: np.ndarray, out: np.ndarray
) -> None:
    """The derivative by the orbitals' values, from that by the pairs' products."""
    for pair in range(len(first)):
        for one, other in ((first[pair], second[pair]), (second[pair], first[pair])):
            target, source, factor = out[one], psi[other], by_products[pair]
            for g in range(len(target)):
                target[g] += factor[g] * source[g]
