"""The density functionals that go with long-range correlation, on any quadrature.

A density is an array (spins, 4, points) of n and its gradient; one spin means the total density.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pyscf_cm.xc import functionals
from pyscf_cm.xc.functionals import Functional, Term

CHOICES = ("pbe", "lda", "gould-dobson")
AUTO_OMEGA_RS = 0.25  # Gould and Dobson's omega * r_s
# Below this the functionals are rounding noise, and the points hold no energy.
LEAST_DENSITY = 1e-14

EXCHANGE = {"pbe": "GGA_X_PBE_ERF_GWS,", "lda": "LDA_X_ERF,"}


def correlation_terms(sr_xc: str, spins: int) -> list[Term]:
    """libxc's LDA_C_PMGB06 is wrong for a partial polarisation. The GGA at zero gradient gives that dependence."""
    gga = ",GGA_C_PBE_ERF_GWS"
    if sr_xc != "lda":
        return [Term(1.0, gga)]
    polarisation = [Term(1.0, gga, flat=True), Term(-1.0, gga, flat=True, unpolarised=True)]
    return [Term(1.0, ",LDA_C_PW_MOD-LDA_C_PMGB06", unpolarised=True), *polarisation * (spins - 1)]


def wigner_seitz_radius(density: np.ndarray) -> np.ndarray:
    return (3 / (4 * np.pi * density)) ** (1 / 3)


def exact_exchange_fraction(omega: float, rs: float) -> float:
    """A_x: the long-range share of the uniform gas's exchange."""
    return float(1.1 * omega * rs / np.hypot(1, 1.1 * omega * rs))


def toulouse_factor(rs: np.ndarray, correlation: np.ndarray, omega: float) -> np.ndarray:
    """The short-range share of the gas's correlation: Toulouse, Savin and Flad, IJQC 100, 1047 (2004)."""
    x = 4.7125 + rs
    on_top = 32 / (3 * np.pi) * (x**1.5 + 163.44) * np.exp(-3.2581 * np.sqrt(x))
    c1 = (1.0270741453 * rs - 0.2301606172 * rs**2) / (1 + 0.6196884832 * rs)
    c2 = 8 * rs**3 * correlation / (3 * (on_top - 0.5))
    return 1 / (1 + c1 * omega + c2 * omega**2)


@dataclass(frozen=True)
class Density:
    values: np.ndarray
    weights: np.ndarray
    _energies: dict[tuple[tuple[Term, ...], float | None], float] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def on(cls, values: np.ndarray, weights: np.ndarray) -> Density:
        keep = values[:, 0].sum(axis=0) > LEAST_DENSITY
        return cls(values[:, :, keep], weights[keep])

    @property
    def total(self) -> np.ndarray:
        return self.values[:, 0].sum(axis=0)

    def mean_rs(self) -> float:
        electrons = self.weights * self.total
        return float(electrons @ wigner_seitz_radius(self.total) / electrons.sum())

    def energy(self, terms: Sequence[Term] | str, omega: float | None = None) -> float:
        """Return that of a sum of terms, or of one functional by its name, in hartree."""
        terms = [Term(1.0, terms)] if isinstance(terms, str) else terms
        if (key := (tuple(terms), omega)) not in self._energies:
            self._energies[key] = Functional(terms, omega, least=LEAST_DENSITY).energy(self.values, self.weights)
        return self._energies[key]


def correlation(density: Density, sr_xc: str, omega: float) -> float:
    """Return the short-range correlation energy, in hartree."""
    if sr_xc != "gould-dobson":
        return density.energy(correlation_terms(sr_xc, len(density.values)), omega)
    full = functionals.evaluate(",LDA_C_VWN", density.values, 0)[0]
    shares = toulouse_factor(wigner_seitz_radius(density.total), full, omega)
    return float(density.weights * density.total @ (full * shares))


def exchange(density: Density, sr_xc: str, omega: float, rs: float) -> tuple[float, float, float | None]:
    """The functional's exchange energy, and the weight and range of the exact exchange that completes it."""
    if sr_xc == "gould-dobson":
        fraction = exact_exchange_fraction(omega, rs)
        return (1 - fraction) * density.energy("LDA_X,"), fraction, None
    return density.energy(EXCHANGE[sr_xc], omega), 1.0, omega
