"""Orbitals, and the density with its gradient, on blocks of the grid.

PySCF would write out the gradient of every basis function. Here the orbitals' sum is taken first, so that only one
gradient for each solid harmonic is needed, and the exponentials are vectorised. That takes a third of the time.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from pyscf import gto

from pyscf_cm.core import harmonics
from pyscf_cm.molecular.integrals import grid
from pyscf_cm.runtime.compiled import kernel

LARGEST_POWER = 40.0  # beyond it exp(-t) counts as zero


@kernel
def gaussian(square: np.ndarray, exponent: float, out: np.ndarray) -> None:
    """exp(-t), to 1e-13, as the 64th power of a Taylor series. The library's exp would not be vectorised."""
    for g in range(len(square)):
        t = exponent * square[g]
        x = -min(t, LARGEST_POWER) / 64
        value = 1 / 3628800 + x * (1 / 39916800 + x * (1 / 479001600 + x / 6227020800))
        value = 1 / 120 + x * (1 / 720 + x * (1 / 5040 + x * (1 / 40320 + x * (1 / 362880 + x * value))))
        value = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * value))))
        for _ in range(6):
            value *= value
        out[g] = value if t < LARGEST_POWER else 0.0


@kernel
def _values(points: np.ndarray, basis: tuple, out: np.ndarray, radial: np.ndarray, alive: np.ndarray) -> int:
    """The functions that reach the points, and in ``radial`` their radial parts, then those parts' slopes over r."""
    centres, starts, shells, exponents, coefficients, reach, powers, forms = basis
    count = len(points)
    offsets, angles = np.empty((3, count)), np.empty((len(forms), 1, count))
    square, primitive, row = np.empty(count), np.empty(count), 0
    for atom in range(len(centres)):
        harmonics.displace(points, centres[atom], offsets, square)
        closest, top = square.min(), -1
        for shell in range(starts[atom], starts[atom + 1]):
            alive[shell] = closest < reach[shell]
            if alive[shell]:
                top = max(top, shells[shell, 0])
        harmonics.fill(offsets, powers, forms, top, angles)
        for shell in range(starts[atom], starts[atom + 1]):
            if not alive[shell]:
                continue
            angular, begin, end = shells[shell]
            sums = radial[shell]
            sums[:] = 0.0
            for index in range(begin, end):
                if exponents[index] * closest < LARGEST_POWER:
                    gaussian(square, exponents[index], primitive)
                    for part in range(len(sums)):
                        factor = coefficients[index] * (-2 * exponents[index] if part else 1.0)
                        for g in range(count):
                            sums[part, g] += factor * primitive[g]
            for lm in range(angular**2, (angular + 1) ** 2):
                for g in range(count):
                    out[row, g] = sums[0, g] * angles[lm, 0, g]
                row += 1
    return row


@kernel
def _contract(
    points: np.ndarray, basis: tuple, radial: np.ndarray, alive: np.ndarray, partner: np.ndarray
) -> np.ndarray:
    """The sum over the living functions of ``partner`` times their value and gradient."""
    centres, starts, shells, _, _, _, powers, forms = basis
    count = len(points)
    offsets, angles, sums = np.empty((3, count)), np.empty((len(forms), 4, count)), np.empty((len(forms), count))
    square, outward, out, row = np.empty(count), np.empty(count), np.zeros((4, count)), 0
    for atom in range(len(centres)):
        top = -1
        for shell in range(starts[atom], starts[atom + 1]):
            if alive[shell]:
                top = max(top, shells[shell, 0])
        if top < 0:
            continue
        harmonics.displace(points, centres[atom], offsets, square)
        harmonics.fill(offsets, powers, forms, top, angles)
        sums[:], outward[:] = 0.0, 0.0
        for shell in range(starts[atom], starts[atom + 1]):
            if alive[shell]:
                for lm in range(shells[shell, 0] ** 2, (shells[shell, 0] + 1) ** 2):
                    for g in range(count):
                        sums[lm, g] += partner[row, g] * radial[shell, 0, g]
                    for g in range(count):
                        outward[g] += partner[row, g] * radial[shell, 1, g] * angles[lm, 0, g]
                    row += 1
        for part in range(4):
            for lm in range((top + 1) ** 2):
                for g in range(count):
                    out[part, g] += sums[lm, g] * angles[lm, part, g]
        for axis in range(3):
            for g in range(count):
                out[1 + axis, g] += outward[g] * offsets[axis, g]
    return out


class Basis:
    def __init__(self, mol: gto.Mole) -> None:
        self.mol = mol
        shells, owners, reach = [], [], []
        exponents: list[float] = []
        coefficients: list[float] = []
        radii = np.linspace(60, 0, 241)[:, None]
        for shell in range(mol.nbas):
            angular, alphas = mol.bas_angular(shell), mol.bas_exp(shell)
            for column in mol.bas_ctr_coeff(shell).T * gto.gto_norm(angular, alphas):
                shells.append((angular, len(exponents), len(exponents) + np.count_nonzero(column)))
                owners.append(mol.bas_atom(shell))
                exponents += list(alphas[column != 0])
                coefficients += list(column[column != 0])
                first = np.argmax((radii**angular * np.exp(-alphas * radii**2)) @ abs(column) > grid.NEGLIGIBLE_VALUE)
                reach.append(radii[first - 1, 0] ** 2 if first else np.inf)
        table, starts = np.array(shells, dtype=np.int64), np.searchsorted(owners, np.arange(mol.natm + 1))
        self._sizes, self._plain = 2 * table[:, 0] + 1, mol.cart or owners != sorted(owners)
        self._size = mol.nao
        arrays = np.array(exponents), np.array(coefficients), np.array(reach)
        self._basis = mol.atom_coords(), starts, table, *arrays, *harmonics.tables(int(table[:, 0].max()))

    def _living(self, points: np.ndarray, parts: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        values, radial = np.empty((self._size, len(points))), np.empty((len(self._sizes), parts, len(points)))
        alive = np.empty(len(self._sizes), dtype=np.bool_)
        count = _values(points, self._basis, values, radial, alive)
        return np.repeat(alive, self._sizes), values[:count], radial, alive

    def values(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The functions that reach the points, and their values (functions, points)."""
        if self._plain:
            rows, values = grid.living_values(self.mol, points, 0)
            return rows, values[0]
        rows, values, _, _ = self._living(np.asfortranarray(points), 1)
        return np.flatnonzero(rows), values

    def orbitals(self, coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(orbitals, points)."""
        rows, values = self.values(points)
        return coefficients[rows].T @ values

    def density(self, factors: Sequence[np.ndarray], points: np.ndarray) -> np.ndarray:
        """(spins, 4, points), for the density matrices C C^T."""
        if self._plain:
            sums = [np.einsum("ig,aig->ag", psi[0], psi) for psi in grid.orbital_values(self.mol, factors, points, 1)]
        else:
            points = np.asfortranarray(points)
            rows, values, radial, alive = self._living(points, 2)
            partners = (c @ (c.T @ values) for c in (factor[rows] for factor in factors))
            sums = [_contract(points, self._basis, radial, alive, partner) for partner in partners]
        return np.array(sums) * [[1], [2], [2], [2]]
