"""The Coulomb fit: W = Z^T Z with Z = L^-1 (P|d), where L L^T is the metric of the fitting functions P.

(P|d) is a sum over the grid of d times the potential of P. For a solid harmonic S_lm times
exp(-a r^2) that potential is S_lm (2 pi / a) (b/a)^(l + 1/2) F_l(b r^2), with Boys's function F_l,
b = a at full range and 1/b = 1/a + 1/omega^2 at long range.
"""

from __future__ import annotations

import functools

import numpy as np
import scipy.linalg
from pyscf import gto

from pyscf_cm.core import boys, harmonics
from pyscf_cm.runtime.compiled import kernel

# At long range the metric is nearly singular. On a unit diagonal, what is left below this is noise.
METRIC_CUT = 1e-10

Tables = tuple[np.ndarray, np.ndarray, np.ndarray]


@functools.cache
def tables(highest: int) -> Tables:
    """Taylor coefficients (l, t, term), asymptotes (l,) and Cartesian forms of the harmonics (l, m, monomial)."""
    return *boys.tables(highest), harmonics.padded([harmonics.shell_forms(angular) for angular in range(highest + 1)])[
        0
    ]


@kernel
def _potentials(
    points: np.ndarray, centres: np.ndarray, shells: np.ndarray, primitives: np.ndarray, lookup: Tables, out: np.ndarray
) -> None:
    taylor, asymptotes, forms = lookup
    count = len(points)
    offsets, angles = np.empty((3, count)), np.empty((forms.shape[1], count))
    square, radial, multipole = np.empty(count), np.empty(count), np.empty(count)
    last_atom, last_angular, row, closest = -1, -1, 0, 0.0
    for shell in range(len(shells)):
        atom, angular, begin, end = shells[shell]
        if atom != last_atom:
            harmonics.displace(points, centres[atom], offsets, square)
            closest = square.min()
        if atom != last_atom or angular != last_angular:
            harmonics.fill_shell(offsets, angular, forms[angular], angles)
            for g in range(count):
                multipole[g] = 1 / np.sqrt(square[g])
            for _ in range(angular):
                for g in range(count):
                    multipole[g] /= square[g]
        last_atom, last_angular = atom, angular
        radial[:] = 0.0
        table = taylor[angular]
        for primitive in range(begin, end):
            exponent, factor = primitives[primitive]
            far = factor * asymptotes[angular] / exponent ** (angular + 0.5)
            if exponent * closest > boys.TABLE_END:
                for g in range(count):
                    radial[g] += far * multipole[g]
                continue
            for g in range(count):
                t = exponent * square[g]
                if t > boys.TABLE_END:
                    radial[g] += far * multipole[g]
                else:
                    radial[g] += factor * boys.series(t, table)
        for m in range(2 * angular + 1):
            for g in range(count):
                out[row, g] = radial[g] * angles[m, g]
            row += 1


class CoulombFit:
    """Potentials of the fitting functions, and the way from their integrals to the coupling Z."""

    def __init__(self, auxmol: gto.Mole, omega: float | None) -> None:
        self.auxmol, self.omega = auxmol, omega
        self.size = auxmol.nao
        shells: list[tuple[int, int, int, int]] = []
        primitives: list[tuple[float, float]] = []
        for shell in range(auxmol.nbas):
            angular, exponents = auxmol.bas_angular(shell), auxmol.bas_exp(shell)
            ratio = 1.0 if omega is None else omega**2 / (exponents + omega**2)
            for coefficients in auxmol.bas_ctr_coeff(shell).T * gto.gto_norm(angular, exponents):
                shells.append((auxmol.bas_atom(shell), angular, len(primitives), len(primitives) + len(exponents)))
                factors = coefficients * 2 * np.pi / exponents * ratio ** (angular + 0.5)
                primitives += zip(exponents * ratio, factors, strict=True)
        self.shells, self.primitives = np.array(shells, dtype=np.int64), np.array(primitives)
        self.centres = auxmol.atom_coords()
        self._tables = tables(int(self.shells[:, 1].max()))

    def probes(self, points: np.ndarray) -> np.ndarray:
        """(functions + 3, points): the potentials, then three rows that are left for the caller's dipoles."""
        out = np.zeros((self.size + 3, len(points)))
        _potentials(np.asfortranarray(points), self.centres, self.shells, self.primitives, self._tables, out)
        return out

    def unit_metric(self) -> tuple[np.ndarray, np.ndarray]:
        """The metric scaled to a unit diagonal, and the functions' norms in it."""
        with self.auxmol.with_range_coulomb(self.omega):
            metric = self.auxmol.intor_symmetric("int2c2e")
        norms = np.sqrt(metric.diagonal())
        metric /= norms
        metric /= norms[:, None]
        return metric, norms

    @functools.cached_property
    def _factor(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        metric, norms = self.unit_metric()
        factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(metric, tol=METRIC_CUT, lower=1, overwrite_a=1)
        return np.asfortranarray(factor[:rank, :rank]), pivots[:rank] - 1, norms

    @property
    def rank(self) -> int:
        return len(self._factor[1])

    def coefficients(self, integrals: np.ndarray) -> np.ndarray:
        """The fit (densities, functions) from integrals of the same shape."""
        return self.from_coupling(self.coupling(integrals)).T

    def from_coupling(self, coupling: np.ndarray) -> np.ndarray:
        """The fit (functions, densities) from Z."""
        factor, pivots, norms = self._factor
        result = np.zeros((self.size, coupling.shape[1]))
        result[pivots] = scipy.linalg.solve_triangular(factor, coupling, lower=True, trans="T") / norms[pivots, None]
        return result

    def coupling(self, integrals: np.ndarray) -> np.ndarray:
        """Z from (densities, functions) integrals; its shape is (independent functions, densities)."""
        factor, pivots, norms = self._factor
        chosen = np.take(integrals, pivots, axis=1)
        chosen /= norms[pivots]
        return scipy.linalg.solve_triangular(factor, chosen.T, lower=True, overwrite_b=True, check_finite=False)
