"""The Coulomb kernel, periodic or cut off across a vacuum (Ismail-Beigi, Phys. Rev. B 73, 233103 (2006)).

v_K -> v_K [1 - exp(-K_plane L / 2) cos(K_z L / 2)],     with q_z = 0 in a cell of height L

Around a molecule it is (1/r - 1/R) within R. No response feels the constant, and with no step at R a small box will do.
In a box that is shaped to the molecule, it is 1/r to the nearest image.
Around a chain it is 2 K0(q rho) within rho = R, and keeps its value at R beyond that, so it has no step either.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from pyscf_cm.pbc.reciprocal import plane_waves
from pyscf_cm.pbc.reciprocal.plane_waves import Lattice

LEAST_NODES = 48  # of the quadrature along half an edge of a box


@dataclass(frozen=True)
class Cut:
    """At half of the lattice vector ``axis``, which is perpendicular to the other two."""

    lattice: Lattice
    axis: int

    @property
    def axes(self) -> tuple[int, ...]:
        """Those along which q is zero."""
        return (self.axis,)

    def factor(self, waves: np.ndarray) -> np.ndarray:
        vector = self.lattice.vectors[self.axis]
        planar = np.linalg.norm(np.cross(waves, vector), axis=1)
        return np.asarray(1 - np.exp(-planar / 2) * np.cos(waves @ vector / 2))


@dataclass(frozen=True)
class Sphere:
    radius: float
    axes = (0, 1, 2)

    def factor(self, waves: np.ndarray) -> np.ndarray:
        return 1 - np.sinc(np.linalg.norm(waves, axis=1) * self.radius / np.pi)


@dataclass(frozen=True)
class Box:
    """At the faces of a rectangular cell about each electron. It takes only the waves of q = 0."""

    lattice: Lattice
    axes = (0, 1, 2)

    def factor(self, waves: np.ndarray) -> np.ndarray:
        """The kink of 1/r at the faces is a sheet of charge. This is 1 less its transform, and so never negative."""
        orders = abs(np.rint(waves @ self.lattice.vectors.T / (2 * np.pi))).astype(int).T
        halves, tops = np.linalg.norm(self.lattice.vectors, axis=1) / 2, orders.max(axis=1, initial=0)
        x, weights = special.roots_sh_legendre(2 * tops.max() + LEAST_NODES)
        cosines = [
            half * weights * np.cos(np.pi * np.outer(np.arange(top + 1), x))
            for half, top in zip(halves, tops, strict=True)
        ]
        result = np.ones(len(waves))
        for a, b, c in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            sheet = (
                2 / np.pi * halves[a] / (halves[a] ** 2 + (halves[b] * x[:, None]) ** 2 + (halves[c] * x) ** 2) ** 1.5
            )
            result -= (-1) ** orders[a] * (cosines[b] @ sheet @ cosines[c].T)[orders[b], orders[c]]
        return np.maximum(result, 0)


@dataclass(frozen=True)
class Wire:
    """Around a chain along the lattice vector ``axis``, which is perpendicular to the other two."""

    lattice: Lattice
    axis: int
    radius: float

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(other for other in range(3) if other != self.axis)

    def factor(self, waves: np.ndarray) -> np.ndarray:
        length = np.linalg.norm(vector := self.lattice.vectors[self.axis])
        along = np.maximum(abs(waves @ vector) * self.radius / length, 1e-9)
        across = np.maximum(np.linalg.norm(np.cross(waves, vector), axis=1) * self.radius / length, 1e-9)
        area = self.lattice.volume / length / (2 * np.pi * self.radius**2)
        step = along**2 * special.k0(along) * (area * (across < 1e-6) - special.j1(across) / across)
        return np.maximum(1 - along * special.k1(along) * special.j0(across) + step, 0)


Isolated = Sphere | Box
Truncation = Cut | Isolated | Wire


def rows(waves: np.ndarray, omega: float | None, cut: Truncation | None) -> np.ndarray:
    """sqrt(v(K))."""
    return plane_waves.coulomb_rows(waves, omega) * (1 if cut is None else np.sqrt(cut.factor(waves)))
