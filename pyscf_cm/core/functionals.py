"""Every call of libxc. A density is (spins, rows, points): n, its gradient and tau, as far as they are needed.

One spin means the total density.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pyscf.dft import numint

COMPONENTS = {"LDA": 1, "GGA": 4, "MGGA": 5}
LIBXC = numint.NumInt()


class Term(NamedTuple):
    weight: float
    xc: str
    flat: bool = False  # whether it is taken at zero gradient
    unpolarised: bool = False  # whether it sees the total density alone

    def argument(self, rho: np.ndarray) -> np.ndarray:
        """The density as this term sees it."""
        rho = rho.sum(axis=0, keepdims=True) if self.unpolarised else rho
        return rho * np.eye(rho.shape[1], 1) if self.flat else rho


def evaluate(
    xc: str, rho: np.ndarray, order: int, omega: float | None = None, library: numint.NumInt = LIBXC
) -> list[np.ndarray]:
    """The energy per electron, then ``order`` derivatives of that per volume, each by a further (spins, rows).

    ``omega`` is the range of an LDA or GGA that has one.
    """
    kind = library.libxc.xc_type(xc)
    spins, rows = len(rho), COMPONENTS[kind]
    rho = np.ascontiguousarray(rho[:, :rows] if spins > 1 else rho[0, :rows])
    found = library.eval_xc_eff(xc, rho, order, None if kind == "MGGA" else omega, kind, spin=spins - 1)
    return [found[n].reshape(*(spins, rows) * n, -1) for n in range(order + 1)]


def weighted_sum(
    terms: Sequence[Term], rho: np.ndarray, order: int, least: float, omega: float | None, library: numint.NumInt
) -> list[np.ndarray]:
    """The energy per volume and its derivatives. They are zero where the density is below ``least``."""
    total = rho[:, 0].sum(axis=0)
    keep = total > least
    result = [np.zeros((*rho.shape[:2] * n, len(total))) for n in range(order + 1)]
    for term in terms if keep.any() else ():
        per_electron, *slopes = evaluate(term.xc, term.argument(rho[:, :, keep]), order, omega, library)
        rows = 1 if term.flat else COMPONENTS[library.libxc.xc_type(term.xc)]
        for n, (target, values) in enumerate(zip(result, (per_electron * total[keep], *slopes), strict=True)):
            part = (slice(None), slice(rows)) * n
            target[part][..., keep] += term.weight * values[part]
    return result
