"""Boys's function F_l(t): a Taylor series about tabulated points, good to 1e-14, and beyond them its asymptote."""

from __future__ import annotations

import functools

import numpy as np
import scipy.special

from pyscf_cm.runtime.compiled import kernel

TABLE_STEP = 1 / 32
TABLE_END = 60.0
TAYLOR_TERMS = 6
# F_0 up to ZEROTH_END is a polynomial in 1 / (t + SHIFT), taken onto [-1, 1].
ZEROTH_END, SHIFT, DEGREE = 33.0, 20.0, 23
_MIDDLE, _HALF = (1 / SHIFT + 1 / (SHIFT + ZEROTH_END)) / 2, (1 / SHIFT - 1 / (SHIFT + ZEROTH_END)) / 2


def _zeroth_at(y: np.ndarray) -> np.ndarray:
    root = np.sqrt(1 / (_MIDDLE + _HALF * y) - SHIFT)
    return np.asarray(np.sqrt(np.pi) / 2 * scipy.special.erf(root) / root)


_POWERS = np.polynomial.chebyshev.cheb2poly(np.polynomial.Chebyshev.interpolate(_zeroth_at, DEGREE).coef)


@functools.cache
def tables(highest: int) -> tuple[np.ndarray, np.ndarray]:
    """Taylor coefficients (l, t, term), and the asymptotes' factors of t^-(l + 1/2)."""
    t = np.arange(0, TABLE_END + 2 * TABLE_STEP, TABLE_STEP)[:, None]
    terms, angular = np.arange(TAYLOR_TERMS), np.arange(highest + 1)
    order = angular[:, None, None] + terms
    taylor = scipy.special.hyp1f1(order + 0.5, order + 1.5, -t) / (2 * order + 1) / scipy.special.factorial(terms)
    return taylor, scipy.special.gamma(angular + 0.5) / 2


@kernel
def series(t: float, table: np.ndarray) -> float:
    """Up to ``TABLE_END``, from the Taylor coefficients of one l."""
    node = int(t / TABLE_STEP + 0.5)
    step = node * TABLE_STEP - t
    value = 0.0
    for term in range(TAYLOR_TERMS - 1, -1, -1):
        value = value * step + table[node, term]
    return value


@kernel
def zeroth(square: np.ndarray, exponent: float, factor: float, out: np.ndarray) -> None:
    """out = factor F_0(exponent square). With no table and no branch, it runs in vector registers."""
    for g in range(len(square)):
        t = exponent * square[g]
        root = 1 / np.sqrt(t + (SHIFT if t < ZEROTH_END else 0.0))
        y = (root * root - _MIDDLE) / _HALF
        fourth, a, b, c, d = (y * y) * (y * y), 0.0, 0.0, 0.0, 0.0
        for k in range(DEGREE - 3, -1, -4):  # four of Horner's chains, which do not wait for each other
            a, b = a * fourth + _POWERS[k], b * fourth + _POWERS[k + 1]
            c, d = c * fourth + _POWERS[k + 2], d * fourth + _POWERS[k + 3]
        value = a + y * b + y * y * (c + y * d)
        out[g] = factor * (value if t < ZEROTH_END else np.sqrt(np.pi) / 2 * root)


@kernel
def add_boys(square: np.ndarray, exponent: float, factor: float, order: int, lookup: tuple, out: np.ndarray) -> None:
    """out += factor F_order(exponent square)."""
    table, far = lookup[0][order], factor * lookup[1][order]
    for g in range(len(square)):
        t = exponent * square[g]
        if t > TABLE_END:
            value = far / np.sqrt(t)
            for _ in range(order):
                value /= t
            out[g] += value
        else:
            out[g] += factor * series(t, table)
