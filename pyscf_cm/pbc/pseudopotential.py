"""The non-local part of GTH pseudopotentials, V_nl = sum |beta> h <beta|, in real and reciprocal space.

A projector is a normalised S_lm(r) r^(2n) exp(-r^2 / 2 r_l^2), with a real solid harmonic S_lm.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.special
from pyscf import gto


def _harmonics(angular: int, x: np.ndarray, axis: int | None = None) -> np.ndarray:
    """(m, points): S_lm, or its derivative along ``axis``."""
    powers = np.array([(a, b, angular - a - b) for a in range(angular, -1, -1) for b in range(angular - a, -1, -1)])
    form = gto.cart2sph(angular).T
    if axis is not None:
        form = form * powers[:, axis]
        powers = np.maximum(powers - np.eye(3, dtype=int)[axis], 0)
    table = np.ones((angular + 1, *x.T.shape))
    for power in range(angular):
        table[power + 1] = table[power] * x.T
    return form @ (table[powers[:, 0], 0] * table[powers[:, 1], 1] * table[powers[:, 2], 2])


@dataclass(frozen=True)
class Projectors:
    """Those of one atom, ordered by l, then n, then m."""

    position: np.ndarray
    shells: list[tuple[int, int, float]]  # l, n, r_l
    coupling: np.ndarray  # h

    @property
    def radii(self) -> list[float]:
        return [radius for _, _, radius in self.shells]

    @staticmethod
    def _norm(angular: int, n: int, radius: float) -> float:
        power = angular + 2 * n + 1.5
        return float(np.sqrt(2 / scipy.special.gamma(power)) / radius**power)

    def in_space(self, x: np.ndarray) -> np.ndarray:
        """(projector, 4, points): values and gradients at the offsets x from the atom."""
        square = (x**2).sum(axis=1)
        rows = []
        for angular, n, radius in self.shells:
            gaussian = self._norm(angular, n, radius) * np.exp(-square / (2 * radius**2))
            radial = square**n * gaussian
            slope = 2 * n * square ** max(n - 1, 0) * gaussian - radial / radius**2
            harmonics = _harmonics(angular, x)
            gradient = [_harmonics(angular, x, axis) * radial + harmonics * slope * x[:, axis] for axis in range(3)]
            rows.append(np.stack([harmonics * radial, *gradient], axis=1))
        return np.concatenate(rows)

    def transform(self, waves: np.ndarray) -> np.ndarray:
        """(projector, K): int beta exp(-iK.r)."""
        rows = []
        for angular, n, radius in self.shells:
            t = (waves**2).sum(axis=1) * radius**2 / 2
            scale = (2 * np.pi) ** 1.5 * radius ** (2 * angular + 2 * n + 3) * 2**n * scipy.special.factorial(n)
            radial = scale * self._norm(angular, n, radius) * scipy.special.eval_genlaguerre(n, angular + 0.5, t)
            rows.append((-1j) ** angular * _harmonics(angular, waves) * radial * np.exp(-t))
        return np.concatenate(rows) * np.exp(-1j * waves @ self.position)


def projectors(cell: Any) -> list[Projectors]:
    """Of each atom that has any."""
    result = []
    for atom in range(cell.natm):
        table = cell._pseudo.get(cell.atom_symbol(atom), [])
        channels = [(angular, entry) for angular, entry in enumerate(table[5:]) if entry[1]]
        if channels and cell.atom_charge(atom):
            shells = [(angular, n, entry[0]) for angular, entry in channels for n in range(entry[1])]
            blocks = [np.kron(entry[2], np.eye(2 * angular + 1)) for angular, entry in channels]
            result.append(Projectors(cell.atom_coord(atom), shells, scipy.linalg.block_diag(*blocks)))
    return result
