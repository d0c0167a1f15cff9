"""The Coulomb interaction between sheets of charge with in-plane wavevector q, in factors: W = Z^T Z.

Each kernel first projects the densities of one parity, (points, densities), which does not depend on q.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from pyscf_cm.jellium.splines import PARITIES, Galerkin, Quadrature, Splines, gauss

GAUSSIAN_REACH = 8.0  # times omega: exp(-k^2 / 4 omega^2) is 1e-7 there
PANEL_POINTS = 10
PANEL_PHASE = 16.0  # radians of cos(k z) in a panel, across the system's whole extent
PANEL_RATIO = 4.0  # of the panels that close in on k = 0, where 1/(q^2 + k^2) peaks
TAIL = 8.0  # bohr beyond the background within which the densities lie


class Fourier:
    """W = 4 int_0^inf dk d(k) d'(k) exp(-K^2 / 4 omega^2) / K^2, with K^2 = q^2 + k^2; ``omega`` may be None."""

    def __init__(self, quadrature: Quadrature, edge: float, omega: float | None, least_q: float, top_k: float) -> None:
        self.quadrature, self.omega = quadrature, omega
        top = top_k if omega is None else min(top_k, GAUSSIAN_REACH * omega)
        panels = int(np.ceil(top * 2 * (edge + TAIL) / PANEL_PHASE)) + 1
        levels = max(0, int(np.ceil(np.log(top / panels / least_q) / np.log(PANEL_RATIO))))
        ends = top / panels * np.concatenate([[0], PANEL_RATIO ** np.arange(-levels, 0), np.arange(1, panels + 1)])
        self.k, self._weights = gauss(ends, PANEL_POINTS)

    def project(self, densities: np.ndarray, parity: int) -> np.ndarray:
        z, weights = self.quadrature
        return (np.cos if parity > 0 else np.sin)(np.outer(self.k, z)) @ (densities * weights[:, None])

    def strength(self, q: np.ndarray | float) -> np.ndarray:
        """The weight of each k in W; the last axis runs over k."""
        square = np.square(q)[..., None] + self.k**2
        return 4 * self._weights / square * (1 if self.omega is None else np.exp(-square / (4 * self.omega**2)))

    def coupling(self, q: float, projected: np.ndarray, parity: int) -> np.ndarray:
        return np.sqrt(self.strength(q))[:, None] * projected


class Poisson:
    """The full range, whose kernel has a cusp: solves -u'' + q^2 u = 4 pi d in splines, with u' = -q u at the wall."""

    def __init__(self, splines: Splines, quadrature: Quadrature) -> None:
        self.quadrature = quadrature
        self.bases = {parity: Galerkin.of(splines, quadrature, parity) for parity in PARITIES}

    def project(self, densities: np.ndarray, parity: int) -> np.ndarray:
        return (self.bases[parity].values.T * self.quadrature.weights) @ densities

    def coupling(self, q: float, projected: np.ndarray, parity: int) -> np.ndarray:
        basis = self.bases[parity]
        operator = basis.stiffness + q**2 * basis.overlap
        operator[-1, -1] += 2 * q  # the two walls
        factor = np.linalg.cholesky(operator / (4 * np.pi))
        return scipy.linalg.solve_triangular(factor, projected, lower=True, check_finite=False)
