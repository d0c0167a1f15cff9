"""A recipe as data.

    E = E_RSH[D] + sum_i share_i (replacement_i - what it replaces)[D] + the fluid's long-range correlation

E_RSH has exact exchange at long range, and the recipe's two functionals at short range. D is the mean field's density
matrix: that of the same hybrid, or of a semilocal functional. All else is evaluated once, on D.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyscf_cm.xc.functionals import Functional, Term


@dataclass(frozen=True)
class Recipe:
    """A mean field, a fluid and a short-range functional that are used together."""

    mean_field: str  # PySCF's xc, with a place for {omega} if it is the hybrid
    omega: float
    fluids: str
    functionals: tuple[str, ...]  # short-range exchange and correlation
    replacements: tuple[str, ...] = ()  # each takes a share from the exchange ('x,') or from the correlation (',c')
    shares: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if len(self.shares) != len(self.replacements):
            raise ValueError("A recipe has one share for each of its replacements.")

    @property
    def is_hybrid(self) -> bool:
        """Whether the mean field has the long-range exchange."""
        return "{omega}" in self.mean_field

    @property
    def replaced(self) -> list[int]:
        """For each replacement, the index of the functional that it takes its share from."""
        return [int(name.startswith(",")) for name in self.replacements]

    def gains(self, energies: np.ndarray) -> np.ndarray:
        """Return what a share of 1 of each replacement adds, from the energies of the terms along the last axis."""
        return np.asarray(energies[..., len(self.functionals) :] - energies[..., self.replaced])

    @property
    def short_range(self) -> Functional:
        """The functionals and then their replacements, each with its weight in the energy."""
        weights = *(1 - np.bincount(self.replaced, self.shares, len(self.functionals))).tolist(), *self.shares
        return Functional(list(map(Term, weights, self.functionals + self.replacements)), self.omega)

    @property
    def identity(self) -> tuple[object, ...]:
        """All of it, for the key of a stored step. The Feynman fluid is implied, as it is in the first stored keys."""
        fluids = () if self.fluids == "feynman" else (self.fluids,)
        return self.xc, self.omega, self.functionals, self.replacements, self.shares, *fluids

    @property
    def xc(self) -> str:
        # PySCF's parser of functionals would read the minus sign of 1e-05 as an operator.
        """The mean field's functional, as PySCF names it."""
        return self.mean_field.format(omega=np.format_float_positional(self.omega, trim="0"))


# Nothing is fitted here: omega has the literature's usual value.
RSH_CM = Recipe(
    mean_field="LR_HF({omega})+GGA_X_PBE_ERF_GWS,GGA_C_PBE_ERF_GWS",
    omega=0.5,
    fluids="orbital",
    functionals=("GGA_X_PBE_ERF_GWS,", ",GGA_C_PBE_ERF_GWS"),
)
# The shares are its only fitted numbers, from benchmarks/fits/wcm.py.
OMEGA_CM = replace(RSH_CM, fluids="feynman", replacements=("GGA_X_HJS_PBE,", ",MGGA_C_R2SCAN"), shares=(1.006, 0.446))
# And these, from benchmarks/fits/wcm_pbe.py.
OMEGA_CM_PBE = replace(OMEGA_CM, mean_field="PBE", shares=(0.913, 0.326))
BY_ORBITALS = {"rsh": OMEGA_CM, "pbe": OMEGA_CM_PBE}
