"""A recipe as data.

    E = E_mean_field + sum_i share_i (replacement_i - functional_i) + the fluid's long-range correlation

The replacements are evaluated once, on the mean field's density.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Recipe:
    mean_field: str  # PySCF's xc, with a place for {omega}
    omega: float
    fluids: str
    functionals: tuple[str, ...]  # short-range exchange and correlation
    replacements: tuple[str, ...] = ()  # each takes a share from one of the functionals
    shares: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if len(self.shares) != len(self.replacements) or len(self.shares) not in (0, len(self.functionals)):
            raise ValueError("A recipe has a replacement and a share for each of its functionals, or for none.")

    @property
    def xc(self) -> str:
        # PySCF's parser of functionals would read the minus sign of 1e-05 as an operator.
        return self.mean_field.format(omega=np.format_float_positional(self.omega, trim="0"))


# Nothing is fitted here: omega has the literature's usual value.
RSH_CM = Recipe(
    mean_field="LR_HF({omega})+GGA_X_PBE_ERF_GWS,GGA_C_PBE_ERF_GWS",
    omega=0.5,
    fluids="orbital",
    functionals=("GGA_X_PBE_ERF_GWS,", ",GGA_C_PBE_ERF_GWS"),
)
# The shares are its only fitted numbers, from benchmarks/fit_wcm.py.
OMEGA_CM = replace(RSH_CM, fluids="feynman", replacements=("GGA_X_HJS_PBE,", ",MGGA_C_R2SCAN"), shares=(1.006, 0.446))
