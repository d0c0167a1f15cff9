"""The exchange matrix on a mesh, as an SCF and its response need it.

Both need only K's action on the occupied orbitals (Manzer, Horn, Mardirossian and Head-Gordon, J. Chem. Phys. 143,
024113 (2015)). The block among the empty ones is added when their levels matter.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.linalg

from pyscf_cm.core import linalg
from pyscf_cm.host import mean_field
from pyscf_cm.molecular.exchange import empty
from pyscf_cm.molecular.exchange.mesh import Mesh
from pyscf_cm.molecular.exchange.pairs import Exchange, Pairs
from pyscf_cm.molecular.integrals import local_orbitals

UNCHANGED = 1e-22  # the squared change of an orbital
STEP = 1e-5  # the length of the largest column in a difference quotient
LEAST_OCCUPATION = 1e-2  # a smaller one would magnify the errors in its orbital's K
NO_CHARGE = 1e-3


def localiser(mesh: Mesh, orbitals: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
    """With no guess, the local orbitals depend on the density matrix alone."""
    orthonormal = orbitals @ linalg.inverse_root(orbitals.T @ mesh.overlap @ orbitals)
    return local_orbitals.compact(mesh.mol, orthonormal, mesh.position, guess)


def can_serve(mesh: Mesh, factors: list[np.ndarray]) -> bool:
    return all(np.linalg.eigvalsh(c.T @ mesh.overlap @ c).min(initial=1) > LEAST_OCCUPATION / 2 for c in factors)


class Spin:
    """K of D = C C^T. Arrays of the shape of C go in and out in the order and mixing of ``orbitals``."""

    def __init__(self, mesh: Mesh, orbitals: np.ndarray, last: Spin | None = None, forces: bool = False) -> None:
        self._mesh, self.orbitals, self._forces = mesh, orbitals, forces
        self._overlaps = orbitals.T @ mesh.overlap
        self._metric = self._overlaps @ orbitals
        self._rotation, pairs, anchor = self._localise(last)
        self._local = orbitals @ self._rotation
        self._anchor: np.ndarray = self._local if anchor is None else anchor
        self._exchange = Exchange(mesh, self._local, pairs)
        self.energy, self._pairs = self._exchange.energy, self._exchange.pairs

    def _nearest(self, others: np.ndarray) -> tuple[np.ndarray | None, float]:
        """The rotation of these orbitals towards ``others``, and the largest squared distance that it leaves."""
        if others.shape != self.orbitals.shape:
            return None, np.inf
        rotation = linalg.nearest_unitary(self._overlaps @ others)
        return rotation, self._length(self.orbitals @ rotation - others) ** 2

    def _length(self, columns: np.ndarray) -> float:
        return float(np.sqrt(abs((self._mesh.overlap @ columns * columns).sum(axis=0)).max()))

    def _localise(self, last: Spin | None) -> tuple[np.ndarray, Pairs | None, np.ndarray | None]:
        rotation, distance = (None, np.inf) if last is None else self._nearest(last._anchor)
        if last is not None and rotation is not None and distance < self._mesh.settings.settled:
            return rotation, last._pairs, last._anchor
        return localiser(self._mesh, self.orbitals, rotation), None, None

    def has(self, orbitals: np.ndarray) -> bool:
        return self._nearest(orbitals)[1] < UNCHANGED

    @cached_property
    def _derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        found = self._exchange.derivatives(self._forces)
        del self._exchange
        return found

    @property
    def applied(self) -> np.ndarray:
        """K C."""
        return np.asarray(self._derivatives[0] @ self._rotation.T / 4)

    @cached_property
    def _dual(self) -> np.ndarray:
        return np.linalg.solve(self._metric, self._overlaps).T

    def _acting_as(self, applied: np.ndarray) -> np.ndarray:
        """The symmetric matrix that has this product with C, and nothing among the empty orbitals."""
        half = (applied - self._dual @ (self.orbitals.T @ applied) / 2) @ self._dual.T
        return np.asarray(half + half.T)

    @cached_property
    def _complete(self) -> np.ndarray:
        outline = empty.matrix(self._mesh, self._local)
        return np.asarray(outline + self._acting_as(self.applied - outline @ self.orbitals))

    def matrix(self, complete: bool) -> np.ndarray:
        """With or without its block among the empty orbitals."""
        return self._complete if complete else self._acting_as(self.applied)

    def _changes(self, partners: np.ndarray, by_nuclei: bool) -> tuple[np.ndarray, np.ndarray]:
        """The slopes of both derivatives of the energy, as C moves along ``partners``."""
        if not (length := self._length(partners)):
            return np.zeros_like(partners), np.zeros_like(self._derivatives[1])
        step = STEP / length
        moved = Exchange(self._mesh, self._local + step * partners @ self._rotation, self._pairs).derivatives(by_nuclei)
        return (moved[0] - self._derivatives[0]) @ self._rotation.T / step, (moved[1] - self._derivatives[1]) / step

    def change(self, partners: np.ndarray, complete: bool) -> np.ndarray:
        """K[C Y^T + Y C^T] C. With the same matrix in the levels, the orbital Hessian is that of the very energy."""
        return np.asarray(self._changes(partners, False)[0] / 4 - self.matrix(complete) @ partners)

    def gradient(self, partners: np.ndarray) -> np.ndarray:
        """That of Tr (C Y^T + Y C^T) K, if this was made for ``forces``."""
        along = np.vdot(self._overlaps.T, partners) / np.trace(self._metric)
        across, plain = partners - along * self.orbitals, 2 * along * self._derivatives[1]
        return np.asarray(
            plain if self._length(across) ** 2 < UNCHANGED else plain + self._changes(across, True)[1] / 2
        )

    def response(self, change: np.ndarray, complete: bool) -> np.ndarray:
        """K of a symmetric change in D, in all blocks but that of the empty orbitals."""
        half = change @ self._dual
        return self._acting_as(self.change(half - self.orbitals @ (self._dual.T @ half) / 2, complete))


def _natural_orbitals(density: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """Times the roots of their occupations, for a guess."""
    factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(density, tol=1e-8, lower=1)
    orbitals = np.tril(factor)[np.argsort(pivots), :rank]
    occupations, rotation = np.linalg.eigh(orbitals.T @ overlap @ orbitals)
    return np.asarray(orbitals @ rotation[:, occupations > LEAST_OCCUPATION])


class Builder:
    """It answers ``get_k`` during one SCF, and remembers the last density, about which it takes any response.

    Attributes:
        complete: whether the matrices have their block among the empty orbitals.
        spins: those of the last density; None for one with no electrons.
    """

    def __init__(self, mesh: Mesh, count: int, complete: bool) -> None:
        self.mesh, self.complete = mesh, complete
        self.spins: list[Spin | None] = [None] * count

    def _update(self, last: Spin | None, orbitals: np.ndarray) -> Spin | None:
        if not orbitals.size:
            return None
        return last if last is not None and last.has(orbitals) else Spin(self.mesh, orbitals, last)

    def spins_of(self, factors: list[np.ndarray]) -> list[Spin | None]:
        self.spins = [self._update(*pair) for pair in zip(self.spins, factors, strict=True)]
        return self.spins

    def get_k(self, density: np.ndarray) -> np.ndarray | None:
        """None for a density that only the integrals can serve."""
        overlap = self.mesh.overlap
        matrices = np.reshape(np.asarray(density), (len(self.spins), -1, *overlap.shape))
        result = np.zeros_like(matrices)
        if abs(np.tensordot(matrices, overlap).sum()) < NO_CHARGE:
            for spin, changes, target in zip(self.spins, matrices, result, strict=True):
                target[:] = 0 if spin is None else [spin.response(change, self.complete) for change in changes]
            return result.reshape(density.shape) if any(self.spins) else None
        factors = mean_field.factors(density) or [_natural_orbitals(matrix[0], overlap) for matrix in matrices]
        if not can_serve(self.mesh, factors):
            self.spins = [None] * len(self.spins)
            return None
        for spin, target in zip(self.spins_of(factors), result, strict=True):
            target[:] = 0 if spin is None else spin.matrix(self.complete)
        return result.reshape(density.shape)
