"""The fields and their gradients on the grid: the fitting functions' potentials, of unit norm, then x, y and z."""

from __future__ import annotations

import functools

import numpy as np
import scipy.linalg
from pyscf import gto

from pyscf_cm.core import boys, harmonics
from pyscf_cm.molecular.integrals import coulomb
from pyscf_cm.runtime.compiled import kernel

# Added to the unit diagonal of the metric. Unlike a cut on its eigenvalues, it leaves the energy smooth.
METRIC_DAMPING = 1e-9


@kernel
def _evaluate(points: np.ndarray, fit: tuple, functions: np.ndarray, lookup: tuple, out: np.ndarray) -> None:
    """``functions`` has a row (shell, m) for each row of ``out``, in rising order."""
    centres, shells, primitives, powers, forms = fit
    count = len(points)
    offsets, angles = np.empty((3, count)), np.empty((len(forms), out.shape[1], count))
    square, radial, slope, bend = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    second = out.shape[1] > 4
    last_atom, last_shell = -1, -1
    for row in range(len(functions)):
        shell, m = functions[row]
        atom, angular, begin, end = shells[shell]
        if atom != last_atom:
            harmonics.displace(points, centres[atom], offsets, square)
            top = 0
            for later in range(row, len(functions)):
                if shells[functions[later, 0], 0] != atom:
                    break
                top = max(top, shells[functions[later, 0], 1])
            harmonics.fill(offsets, powers, forms, top, angles)
        if shell != last_shell:
            radial[:] = 0.0
            slope[:] = 0.0
            bend[:] = 0.0
            for primitive in range(begin, end):
                exponent, factor = primitives[primitive]
                boys.add_boys(square, exponent, factor, angular, lookup, radial)
                boys.add_boys(square, exponent, -2 * exponent * factor, angular + 1, lookup, slope)
                if second:
                    boys.add_boys(square, exponent, 4 * exponent**2 * factor, angular + 2, lookup, bend)
        last_atom, last_shell = atom, shell
        angle = angles[angular * angular + m]
        for g in range(count):
            out[row, 0, g] = radial[g] * angle[0, g]
        for axis in range(3):
            for g in range(count):
                out[row, 1 + axis, g] = radial[g] * angle[1 + axis, g] + slope[g] * offsets[axis, g] * angle[0, g]
        part = 4
        for a in range(3 * second):
            for b in range(a, 3):
                for g in range(count):
                    mixed = offsets[a, g] * angle[1 + b, g] + offsets[b, g] * angle[1 + a, g] + (a == b) * angle[0, g]
                    outward = bend[g] * offsets[a, g] * offsets[b, g] * angle[0, g]
                    out[row, part, g] = radial[g] * angle[part, g] + slope[g] * mixed + outward
                part += 1


class Fields:
    def __init__(self, auxmol: gto.Mole, omega: float | None, may_thin: bool = False) -> None:
        self.may_thin = may_thin  # whether a few of them may stand for all in a region
        self.auxmol, self.omega = auxmol, omega
        self._fit = fit = coulomb.CoulombFit(auxmol, omega)
        self.size = fit.size + 3
        self.origin = fit.centres.mean(axis=0)
        degrees = fit.shells[:, 1]
        self._functions = np.array([(shell, m) for shell, degree in enumerate(degrees) for m in range(2 * degree + 1)])
        self._lookup = boys.tables(int(degrees.max()) + 2)

    @functools.cached_property
    def _scaled(self) -> tuple[tuple, np.ndarray, np.ndarray]:
        fit = self._fit
        metric, norms = fit.unit_metric()
        metric.flat[:: len(metric) + 1] += METRIC_DAMPING
        primitives = fit.primitives.copy()
        primitives[:, 1] /= np.repeat(norms[self._functions[:, 1] == 0], fit.shells[:, 3] - fit.shells[:, 2])
        data = fit.centres, fit.shells, primitives, *harmonics.tables(int(fit.shells[:, 1].max()))
        return data, scipy.linalg.cholesky(metric, lower=True, overwrite_a=True, check_finite=False), norms

    @property
    def metric_factor(self) -> np.ndarray:
        """L, with v(r, r') = phi(r) (L L^T)^-1 phi(r') over the potentials."""
        return self._scaled[1]

    @property
    def norms(self) -> np.ndarray:
        """Those of the fitting functions, by which the fields are divided."""
        return self._scaled[2]

    def on(self, points: np.ndarray, chosen: np.ndarray, parts: int = 4) -> np.ndarray:
        """(fields, 4 or 10 derivatives, points) for the fields ``chosen``, in rising order."""
        out = np.empty((len(chosen), parts, len(points)))
        count = np.searchsorted(chosen, self._fit.size)
        _evaluate(np.asfortranarray(points), self._scaled[0], self._functions[chosen[:count]], self._lookup, out)
        for row, axis in enumerate(chosen[count:] - self._fit.size, count):
            out[row] = 0.0
            out[row, 0], out[row, 1 + axis] = points[:, axis] - self.origin[axis], 1.0
        return out
