"""Boys localisation that ends in a true minimum of the total spread, the same on every run.

The results depend on the orbitals, so this needs a gradient of 1e-7 and no negative curvature, from four
starts. PySCF's optimiser stalls above that gradient and takes longer than all the rest of the method, so
Jacobi sweeps do the descent here, and Newton steps the soft directions.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from pyscf import gto

from pyscf_cm.core import linalg
from pyscf_cm.molecular.integrals import local_orbitals

STARTS = 4
GRADIENT = 1e-7
CURVATURE = -1e-6  # zero is normal: hybrids turn freely in an atom
SAME_SPREAD = 1e-6  # bohr^2: among minima this close the first is taken, so that noise cannot choose
MOST_STEPS = 400
SWEEPS = 10  # between two Newton steps
LARGEST_ANGLE = 0.4  # radians in one Newton step
DENSE_HESSIAN = 500  # up to this many rotations the Hessian is diagonalised whole


@dataclass(frozen=True)
class Position:
    """Matrices of r and of r r in the atomic orbitals, about the centre of nuclear charge."""

    origin: np.ndarray
    first: np.ndarray  # (3, AO, AO)
    square: np.ndarray  # r^2
    starts: np.ndarray  # (STARTS, AO, AO): fixed operators a.r + r.B.r without symmetry

    @classmethod
    def of(cls, mol: gto.Mole) -> Position:
        origin = mol.atom_charges() @ mol.atom_coords() / mol.atom_charges().sum()
        with mol.with_common_origin(origin):
            first, second = mol.intor_symmetric("int1e_r"), mol.intor_symmetric("int1e_rr")
        numbers = np.sin(np.arange(1, 12 * STARTS + 1) ** 2).reshape(STARTS, 12)
        starts = np.tensordot(numbers[:, :3], first, 1) + 0.2 * np.tensordot(numbers[:, 3:], second, 1)
        return cls(origin, first, second[0] + second[4] + second[8], starts)

    def centres_and_spreads(self, orbitals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centres = (self.first @ orbitals * orbitals).sum(axis=1).T
        squares = (self.square @ orbitals * orbitals).sum(axis=0)
        return centres + self.origin, np.sqrt(squares - (centres**2).sum(axis=1))


class Spread:
    """The total spread, less a constant, as a function of the rotation exp(K) from the present orbitals."""

    def __init__(self, r: np.ndarray) -> None:
        self.r = r
        self.lower = np.tril_indices(r.shape[1], -1)
        centres = np.einsum("aii->ai", r)
        self.gaps = centres[:, :, None] - centres[:, None]
        self.value = -float((centres**2).sum())
        self._slope = 4 * (self.gaps * r).sum(axis=0)
        self.gradient = self._slope[self.lower]
        self.diagonal = abs((4 * self.gaps**2 - 16 * r**2).sum(axis=0)[self.lower]) + 1e-2

    def generator(self, vector: np.ndarray) -> np.ndarray:
        matrix = np.zeros(self.r.shape[1:])
        matrix[self.lower] = vector.ravel()
        return matrix - matrix.T

    def hessian_times(self, vector: np.ndarray) -> np.ndarray:
        k = self.generator(vector)
        change = self.r @ k
        change = change + change.transpose(0, 2, 1)
        moved = np.einsum("aii->ai", change)
        turned = k @ self._slope
        product = 4 * ((moved[:, :, None] - moved[:, None]) * self.r + self.gaps * change).sum(axis=0)
        return (product + (turned - turned.T) / 2)[self.lower]

    def hessian(self) -> np.ndarray:
        return np.array([self.hessian_times(v) for v in np.eye(len(self.gradient))])

    def _operator(self, shift: float) -> scipy.sparse.linalg.LinearOperator:
        size = len(self.gradient)
        return scipy.sparse.linalg.LinearOperator(
            (size, size), lambda v: self.hessian_times(v) + shift * v.ravel(), dtype=float
        )

    def newton_step(self) -> np.ndarray:
        # The shift keeps the step from wandering along directions in which nothing changes.
        shift = float(np.linalg.norm(self.gradient))
        inverse = scipy.sparse.diags(1 / self.diagonal)
        return scipy.sparse.linalg.cg(self._operator(shift), -self.gradient, rtol=1e-4, maxiter=150, M=inverse)[0]

    def softest(self) -> tuple[float, np.ndarray]:
        """The Hessian's lowest eigenvalue and its vector; for many orbitals, one that has the same sign."""
        size = len(self.gradient)
        if size <= DENSE_HESSIAN:
            values, vectors = scipy.linalg.eigh(self.hessian(), subset_by_index=(0, 0))
            return values[0], vectors[:, 0]
        # Scaling to a unit diagonal keeps the sign of the lowest eigenvalue, and Lanczos then needs few steps.
        scale = scipy.sparse.linalg.aslinearoperator(scipy.sparse.diags(self.diagonal**-0.5))
        unit = scipy.sparse.linalg.aslinearoperator(scipy.sparse.identity(size))
        scaled = scale @ self._operator(-CURVATURE) @ scale + unit
        start = np.sin(np.arange(size) ** 2.0 + 1)
        vector = scale @ scipy.sparse.linalg.eigsh(scaled, k=1, which="SA", v0=start, ncv=60, tol=1e-5)[1][:, 0]
        vector /= np.linalg.norm(vector)
        return float(vector @ self.hessian_times(vector)), vector

    def best_along(self, step: np.ndarray) -> np.ndarray:
        """The rotation along +-step, halved as needed, that does not raise the spread."""
        step = step * min(1, LARGEST_ANGLE / abs(step).max())
        noise = 1e-14 * (1 - self.value)
        for length in 0.5 ** np.arange(12):
            for sign in (1, -1):
                rotation = scipy.linalg.expm(self.generator(sign * length * step))
                if -((self.r @ rotation * rotation).sum(axis=1) ** 2).sum() < self.value + noise:
                    return rotation
        return np.eye(self.r.shape[1])


def descend(r: np.ndarray, start: np.ndarray) -> tuple[float, np.ndarray]:
    """The minimum below the rotation ``start``: its spread, less a constant, and its rotation."""
    rows = np.ascontiguousarray(start.T)
    for _ in range(MOST_STEPS):
        limits = CURVATURE / 16, GRADIENT / (40 * len(rows))
        local_orbitals.jacobi(np.ascontiguousarray(rows @ r @ rows.T), rows, SWEEPS, *limits)
        spread = Spread(rows @ r @ rows.T)
        if np.linalg.norm(spread.gradient) < GRADIENT:
            curvature, step = spread.softest()
            if curvature >= CURVATURE:
                return spread.value, rows.T
        else:
            step = spread.newton_step()
        rows = spread.best_along(step).T @ rows
    raise RuntimeError(
        f"The Boys localisation did not reach a minimum in {MOST_STEPS} steps. "
        "Converge the mean field more tightly, or use fluids='single'."
    )


def localise(orbitals: np.ndarray, position: Position, guide: np.ndarray | None = None) -> np.ndarray:
    """Boys orbitals that span ``orbitals``: the lowest minimum of several starts, or the one nearest a guide.

    ``guide`` holds the overlaps (orbital, guiding orbital). Of the guiding orbitals, those that lie best
    within the span are the start.
    """
    size = orbitals.shape[1]
    if size == 1:
        return orbitals
    if guide is not None and guide.shape[1] >= size:
        within = np.sort(np.argsort(-(guide**2).sum(axis=0), kind="stable")[:size])
        starts = [linalg.nearest_unitary(guide[:, within])]
    else:
        starts = list(np.linalg.eigh(orbitals.T @ position.starts @ orbitals)[1])
    r = orbitals.T @ position.first @ orbitals
    minima = [descend(r, start) for start in starts]
    least = min(value for value, _ in minima)
    return orbitals @ next(rotation for value, rotation in minima if value < least + SAME_SPREAD)
