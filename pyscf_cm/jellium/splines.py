"""Even and odd B-splines, and Gauss quadrature. All functions have a parity, so only z >= 0 is kept."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

PARITIES = (1, -1)


class Quadrature(NamedTuple):
    points: np.ndarray
    weights: np.ndarray


_legendre = functools.cache(np.polynomial.legendre.leggauss)


def gauss(breakpoints: np.ndarray, order: int) -> Quadrature:
    nodes, weights = _legendre(order)
    half = np.diff(breakpoints)[:, None] / 2
    return Quadrature((breakpoints[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel())


def whole_line(breakpoints: np.ndarray, order: int) -> Quadrature:
    """Points on z > 0, with weights that integrate an even function over both sides."""
    points, weights = gauss(breakpoints, order)
    return Quadrature(points, 2 * weights)


class Splines:
    """Splines from wall to wall that are only C^1 at the kinks. The last one alone is not zero at the wall."""

    def __init__(self, breakpoints: np.ndarray, kinks: list[float], degree: int) -> None:
        self.degree = degree
        repeats = np.where((abs(breakpoints[:, None] - kinks) < 1e-12).any(axis=1), degree - 1, 1)
        repeats[-1] = degree + 1
        right = np.repeat(breakpoints[1:], repeats[1:])
        self.knots = np.concatenate([-right[::-1], np.zeros(repeats[0]), right])

    def _combinations(self, parity: int) -> np.ndarray:
        size = len(self.knots) - self.degree - 1
        unit = np.eye(size)
        return (unit + parity * unit[::-1])[:, (size + (parity < 0)) // 2 :]

    def values(self, z: np.ndarray, parity: int, derivative: int = 0) -> np.ndarray:
        """(points, functions)."""
        return BSpline(self.knots, self._combinations(parity), self.degree)(z, derivative)

    def spline(self, coefficients: np.ndarray, parity: int) -> np.ndarray:
        """Plain B-spline coefficients from those of the first functions of one parity."""
        return self._combinations(parity)[:, : len(coefficients)] @ coefficients

    def function(self, plain: np.ndarray) -> BSpline:
        return BSpline(self.knots, plain, self.degree)


class Galerkin(NamedTuple):
    """The splines of one parity on a quadrature, with their overlap and int B' B'."""

    values: np.ndarray
    overlap: np.ndarray
    stiffness: np.ndarray

    @classmethod
    def of(cls, splines: Splines, quadrature: Quadrature, parity: int) -> Galerkin:
        values, slopes = (splines.values(quadrature.points, parity, derivative) for derivative in (0, 1))
        return cls(values, (values.T * quadrature.weights) @ values, (slopes.T * quadrature.weights) @ slopes)

    def zero_at_wall(self) -> Galerkin:
        return Galerkin(self.values[:, :-1], self.overlap[:-1, :-1], self.stiffness[:-1, :-1])

    def matrix(self, weighted: np.ndarray) -> np.ndarray:
        """int B f B, from f times the quadrature's weights."""
        return (self.values.T * weighted) @ self.values
