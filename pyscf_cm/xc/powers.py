"""Corrections to a functional that vanish in the uniform gas: the integrals of e w^i u^j.

    w = (tau_unif - tau) / (tau_unif + tau),      u = gamma s^2 / (1 + gamma s^2)

e is a part of the gas's energy per volume, and s is the reduced gradient. Exchange is taken for each spin by spin
scaling, and correlation has w and u of the total density. The variables are those of Mardirossian and Head-Gordon,
J. Chem. Phys. 142, 074111 (2015).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from pyscf_cm.xc import short_range
from pyscf_cm.xc.functionals import Functional, Term

FERMI = (3 * np.pi**2) ** (2 / 3)  # the Fermi wavevector's square, at a density of 1
GAMMA = {"x": 0.25, "c": 1.0}
PARTS = ("x", "c", "x_lr", "c_lr")  # of the gas's energy: exchange and correlation at short range, and at long range


class Power(NamedTuple):
    part: str
    w: int
    u: int

    def __str__(self) -> str:
        return f"{self.part} w{self.w} u{self.u}"


def _gas(part: str, spins: int, omega: float | None) -> Functional:
    near = [Term(1.0, "LDA_X_ERF,")] if part[0] == "x" else short_range.correlation_terms("lda", spins)
    whole = Term(1.0, "LDA_X," if part[0] == "x" else ",LDA_C_PW_MOD")
    return Functional(near if len(part) == 1 else [whole, *(Term(-t.weight, *t[1:]) for t in near)], omega)


class Variables:
    """w and u of one density (5, points), with their slopes in its rows."""

    def __init__(self, rho: np.ndarray, gamma: float) -> None:
        self._n, self._gradient, self._tau = np.maximum(rho[0], 1e-30), rho[1:4], rho[4]
        square = FERMI * np.cbrt(self._n) ** 2
        self._uniform, self._scale = 0.3 * square * self._n, gamma / (4 * square * self._n**2)
        reduced = self._scale * (self._gradient**2).sum(axis=0)
        self.w, self.u = (self._uniform - self._tau) / (self._uniform + self._tau), reduced / (1 + reduced)

    def chain(self, by_w: np.ndarray, by_u: np.ndarray) -> np.ndarray:
        """Return the derivative by the density's rows, from those by w and u."""
        by_w, by_u = by_w * (1 + self.w) / (self._uniform + self._tau), by_u * (1 - self.u)
        by_n = (5 / 3 * by_w * self._tau - 8 / 3 * by_u * self.u) / self._n
        return np.vstack([by_n, 2 * by_u * (1 - self.u) * self._scale * self._gradient, -by_w])


class Corrected(NamedTuple):
    """A functional with powers added. It has the methods of ``Functional``, up to the potential."""

    plain: Functional
    powers: Sequence[Power] = ()
    coefficients: Sequence[float] = ()

    @property
    def has_tau(self) -> bool:
        return self.plain.has_tau or any(power.w for power in self.powers)

    def _channels(self, rho: np.ndarray) -> Iterator[tuple[str, slice, np.ndarray, Functional, Variables]]:
        """Yield each part with the spins that it sees, their density as the gas takes it, the gas, and w and u."""
        for part in dict.fromkeys(power.part for power in self.powers):
            for spins in [slice(s, s + 1) for s in range(len(rho))] if part[0] == "x" else [slice(None)]:
                own = rho[spins] * (len(rho) / len(rho[spins]))
                yield (
                    part,
                    spins,
                    own,
                    _gas(part, len(own), self.plain.omega),
                    Variables(own.sum(axis=0), GAMMA[part[0]]),
                )

    def integrals(self, rho: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
        """Return the energy of each plain term and then of each power, all without their weights, in hartree."""
        sums = np.zeros(len(self.powers))
        for part, _, own, gas, variables in self._channels(rho):
            which, i, j = np.transpose([(n, p.w, p.u) for n, p in enumerate(self.powers) if p.part == part])
            energies = gas.derivatives(own, 0)[0] * weights * (len(own) / len(rho))
            ws, us = polynomial.polyvander(variables.w, i.max()), polynomial.polyvander(variables.u, j.max())
            sums[which] += (ws.T * energies @ us)[i, j]
        return np.append(self.plain.integrals(rho, weights), sums)

    def derivatives(self, rho: np.ndarray, order: int) -> list[np.ndarray]:
        """Return the energy per volume at each point, and with ``order`` 1 the potential too."""
        if self.powers and order > 1:
            raise NotImplementedError("Powers have no kernel, since no mean field has them.")
        result = self.plain.derivatives(rho, order)
        for part, spins, own, gas, variables in self._channels(rho):
            table = np.zeros((1 + max(p.w for p in self.powers), 1 + max(p.u for p in self.powers)))
            for power, coefficient in zip(self.powers, self.coefficients, strict=True):
                table[power.w, power.u] += coefficient * (power.part == part)
            (energy, *potential), place = gas.derivatives(own, order), (variables.w, variables.u)
            factor = polynomial.polyval2d(*place, table)
            result[0] += energy * factor * (len(own) / len(rho))
            if order:
                by_w, by_u = (polynomial.polyval2d(*place, polynomial.polyder(table, axis=axis)) for axis in (0, 1))
                result[1][spins] += potential[0] * factor + variables.chain(energy * by_w, energy * by_u)
        return result
