"""Bases that are nearly dependent: how to orthonormalise them, and how to thin them out."""

from __future__ import annotations

import numpy as np

from pyscf_cm.runtime.compiled import kernel

ROUNDING = 4e-15  # relative to a squared norm: a remainder this small is noise, whatever the tolerance


def orthonormal_basis(overlap: np.ndarray, cut: float) -> np.ndarray:
    """X with X^H S X = 1, without the eigenvectors of S below ``cut``."""
    values, vectors = np.linalg.eigh(overlap)
    keep = values > cut
    return vectors[:, keep] / np.sqrt(values[keep])


def nearest_unitary(matrix: np.ndarray) -> np.ndarray:
    """Loewdin's orthonormalisation of the columns; leading axes are a batch."""
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right


def inverse_root(overlap: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(overlap)
    return (vectors / np.sqrt(values)) @ vectors.conj().T


def through_inverse_root(overlap: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """The derivative by a real ``overlap``, from the ``slope`` by its inverse root."""
    values, vectors = np.linalg.eigh(overlap)
    roots = np.sqrt(values)
    return -vectors @ (vectors.T @ slope @ vectors / np.outer(roots, roots) / np.add.outer(roots, roots)) @ vectors.T


def through_root(overlap: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """The same, from the slope by its root."""
    root = overlap @ inverse_root(overlap)
    return -through_inverse_root(overlap, root @ slope @ root)


def vector_modes(stiffness: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve R a = Omega^2 N a for a field with three components that share one mass matrix.

    ``stiffness`` holds the six blocks m <= k, and ``basis`` is orthonormal under the mass.
    Returns Omega^2 and a, of shape (3 * functions, modes).
    """
    size = basis.shape[1]
    matrix = np.zeros((3, size, 3, size), dtype=np.result_type(stiffness, basis))
    for block, m, k in zip(stiffness, *np.triu_indices(3), strict=True):
        matrix[m, :, k] = basis.conj().T @ block @ basis
    omega2, vectors = np.linalg.eigh(matrix.reshape(3 * size, -1), UPLO="U")
    del matrix
    return omega2, (basis @ vectors.reshape(3, size, -1)).reshape(-1, 3 * size)


@kernel
def _skeleton(gram: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    # Pivoted Cholesky, then back-substitution. SciPy's dpstrf holds the GIL, and this runs in threads.
    size = len(gram)
    factor = np.empty((size, size))
    residual = np.diag(gram).copy()
    noise = ROUNDING * residual
    pivots = np.empty(size, dtype=np.int64)
    rank = 0
    while rank < size:
        pivot = np.argmax(residual)
        if residual[pivot] <= tolerance:
            break
        row = gram[pivot].copy()
        if rank:
            row -= np.dot(factor[:rank, pivot].copy(), factor[:rank])
        row /= np.sqrt(residual[pivot])
        row[pivots[:rank]] = 0.0
        row[pivot] = np.sqrt(residual[pivot])
        factor[rank] = row
        residual -= row * row
        residual[residual < noise] = 0.0
        residual[pivot] = 0.0
        pivots[rank] = pivot
        rank += 1
    for i in range(rank - 1, -1, -1):
        diagonal = factor[i, pivots[i]]
        if i + 1 < rank:
            factor[i] -= np.dot(factor[i][pivots[i + 1 : rank]], factor[i + 1 : rank])
        factor[i] /= diagonal
    return pivots[:rank], factor[:rank]


def skeleton(gram: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """A few vectors that span the rest, from their Gram matrix.

    Returns their indices s and C such that v_j - sum_s C[s, j] v_s has a squared norm below ``tolerance``.
    """
    return _skeleton(np.ascontiguousarray(gram), tolerance)


def gram(rows: np.ndarray) -> np.ndarray:
    """X^H X. For a complex X, two real products have half the work of one complex product."""
    if np.isrealobj(rows):
        return np.asarray(rows.T @ rows)
    parts = np.concatenate([rows.real, rows.imag])
    mixed, result = parts[: len(rows)].T @ parts[len(rows) :], np.empty((rows.shape[1],) * 2, dtype=complex)
    result.real, result.imag = parts.T @ parts, mixed - mixed.T
    return result
