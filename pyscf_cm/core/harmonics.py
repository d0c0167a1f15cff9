"""Solid harmonics and their derivatives on a run of points."""

from __future__ import annotations

import functools

import numpy as np
import scipy.linalg
from pyscf import gto

from pyscf_cm.runtime.compiled import kernel

# In PySCF's order 1, x, y, z, xx, xy, xz, yy, yz, zz: where the derivatives of the first four are.
DERIVATIVES = ((1, 2, 3), (4, 5, 6), (5, 7, 8), (6, 8, 9))


def monomials(degree: int) -> list[tuple[int, int, int]]:
    """The powers of x, y and z, in PySCF's order."""
    return [(a, b, degree - a - b) for a in range(degree, -1, -1) for b in range(degree - a, -1, -1)]


def shell_forms(angular: int, cart: bool = False) -> np.ndarray:
    """(function, monomial) of a shell, spherical or Cartesian."""
    return np.eye(len(monomials(angular))) if cart and angular > 1 else gto.cart2sph(angular).T


def padded(shells: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The forms of each l in one array, and each l's number of functions."""
    table = np.zeros((len(shells), *shells[-1].shape))
    for target, forms in zip(table, shells, strict=True):
        target[: len(forms), : forms.shape[1]] = forms
    return table, np.array([len(forms) for forms in shells])


@functools.cache
def tables(highest: int) -> tuple[np.ndarray, np.ndarray]:
    """The monomials' powers by degree, and in them the solid harmonics and two derivatives, (lm, 10, monomial)."""
    powers = [power for degree in range(highest + 1) for power in monomials(degree)]
    forms = np.zeros(((highest + 1) ** 2, 10, len(powers)))
    forms[:, 0] = scipy.linalg.block_diag(*map(shell_forms, range(highest + 1)))
    slopes = np.zeros((3, len(powers), len(powers)))
    for column, power in enumerate(powers):
        for axis in np.flatnonzero(power):
            lower = powers.index((power[0] - (axis == 0), power[1] - (axis == 1), power[2] - (axis == 2)))
            slopes[axis, column, lower] = power[axis]
    for source, targets in enumerate(DERIVATIVES):
        for slope, target in zip(slopes, targets, strict=True):
            forms[:, target] = forms[:, source] @ slope
    return np.array(powers), forms


@kernel
def _monomial(offsets: np.ndarray, powers: tuple[int, int, int], out: np.ndarray) -> None:
    out[:] = 1.0
    for axis in range(3):
        for _ in range(powers[axis]):
            for g in range(len(out)):
                out[g] *= offsets[axis, g]


@kernel
def fill(offsets: np.ndarray, powers: np.ndarray, forms: np.ndarray, top: int, out: np.ndarray) -> None:
    """Up to l = ``top``. ``out`` is (lm, 1, 4 or 10 derivatives, points)."""
    count = offsets.shape[1]
    monomial = np.empty(count)
    out[: (top + 1) ** 2] = 0.0
    for column in range((top + 1) * (top + 2) * (top + 3) // 6):
        _monomial(offsets, (powers[column, 0], powers[column, 1], powers[column, 2]), monomial)
        for row in range((top + 1) ** 2):
            for part in range(out.shape[1]):
                factor = forms[row, part, column]
                if factor != 0.0:
                    for g in range(count):
                        out[row, part, g] += factor * monomial[g]


@kernel
def fill_shell(offsets: np.ndarray, angular: int, forms: np.ndarray, out: np.ndarray) -> None:
    """The values alone of one l, as (m, points), from its ``shell_forms``."""
    monomial = np.empty(offsets.shape[1])
    out[: 2 * angular + 1] = 0.0
    column = 0
    for a in range(angular, -1, -1):
        for b in range(angular - a, -1, -1):
            _monomial(offsets, (a, b, angular - a - b), monomial)
            for m in range(2 * angular + 1):
                factor = forms[m, column]
                if factor != 0.0:
                    for g in range(len(monomial)):
                        out[m, g] += factor * monomial[g]
            column += 1


@kernel
def displace(points: np.ndarray, centre: np.ndarray, offsets: np.ndarray, square: np.ndarray) -> None:
    for axis in range(3):
        for g in range(len(points)):
            offsets[axis, g] = points[g, axis] - centre[axis]
    for g in range(len(points)):
        square[g] = offsets[0, g] ** 2 + offsets[1, g] ** 2 + offsets[2, g] ** 2


def solid(angular: int, x: np.ndarray) -> np.ndarray:
    """(m, points): r^l Y_lm at a few points, with nothing to compile."""
    return np.asarray(
        shell_forms(angular) @ np.array([(x**powers).prod(axis=1) for powers in np.array(monomials(angular))])
    )
