"""A density functional as a weighted sum of libxc's terms. This is the one place that calls libxc on a density.

A density is an array (spins, rows, points). Its rows are n, the gradient of n and tau, as far as they are needed. With
one spin it is the total density. The points may be those of a molecular grid or of a periodic mesh.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pyscf.dft import numint

COMPONENTS = {"LDA": 1, "GGA": 4, "MGGA": 5}
LIBXC = numint.NumInt()
LEAST_DENSITY = 1e-11  # below this the functionals are rounding noise, and the points hold no energy


class Term(NamedTuple):
    weight: float
    xc: str  # as PySCF names it
    flat: bool = False  # whether it is taken at zero gradient
    unpolarised: bool = False  # whether it sees the total density alone


def evaluate(
    xc: str, rho: np.ndarray, order: int, omega: float | None = None, library: numint.NumInt = LIBXC
) -> list[np.ndarray]:
    """Return one term's energy per electron, and then ``order`` derivatives of its energy per volume.

    Each derivative has a further (spins, rows) in front. ``omega`` is the range of a term that has one.
    """
    kind = library.libxc.xc_type(xc)
    spins, rows = len(rho), COMPONENTS[kind]
    rho = np.ascontiguousarray(rho[:, :rows] if spins > 1 else rho[0, :rows])
    found = library.eval_xc_eff(xc, rho, order, omega, kind, spin=spins - 1)
    return [found[n].reshape(*(spins, rows) * n, -1) for n in range(order + 1)]


def _finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise FloatingPointError("libxc is not finite on this density. Try another grid, cutoff or functional.")
    return values


class Functional(NamedTuple):
    terms: Sequence[Term]
    omega: float | None = None  # for the terms that have a range
    library: numint.NumInt = LIBXC
    least: float = LEAST_DENSITY

    @property
    def has_tau(self) -> bool:
        return any(self.library.libxc.xc_type(term.xc) == "MGGA" for term in self.terms)

    def _of_term(self, term: Term, rho: np.ndarray, order: int) -> list[np.ndarray]:
        rho = rho.sum(axis=0, keepdims=True) if term.unpolarised else rho
        return evaluate(term.xc, rho * np.eye(rho.shape[1], 1) if term.flat else rho, order, self.omega, self.library)

    def integrals(self, rho: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
        """Return the energy of each term without its weight, in hartree, on points with these quadrature weights."""
        total = rho[:, 0].sum(axis=0)
        if not (keep := total > self.least).any():
            return np.zeros(len(self.terms))
        rho, electrons = rho if keep.all() else rho[:, :, keep], (weights * total)[keep]
        return _finite(np.array([electrons @ self._of_term(term, rho, 0)[0] for term in self.terms]))

    def energy(self, rho: np.ndarray, weights: np.ndarray | float) -> float:
        """Return the weighted sum of ``integrals``."""
        return float(self.integrals(rho, weights) @ [term.weight for term in self.terms])

    def derivatives(self, rho: np.ndarray, order: int) -> list[np.ndarray]:
        """Return the energy per volume at each point, and its first ``order`` derivatives: the potential and kernel."""
        total = rho[:, 0].sum(axis=0)
        keep = total > self.least
        result = [np.zeros((*rho.shape[:2] * n, len(total))) for n in range(order + 1)]
        for term in self.terms if keep.any() else ():
            per_electron, *slopes = self._of_term(term, rho[:, :, keep], order)
            rows = 1 if term.flat else COMPONENTS[self.library.libxc.xc_type(term.xc)]
            for n, (target, values) in enumerate(zip(result, (per_electron * total[keep], *slopes), strict=True)):
                part = (slice(None), slice(rows)) * n
                target[part][..., keep] += term.weight * values[part]
        return list(map(_finite, result))
