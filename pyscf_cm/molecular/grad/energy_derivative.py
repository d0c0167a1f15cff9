"""The partial derivatives of a part of the energy, before the orbitals respond."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class OrbitalDerivative(NamedTuple):
    spin: int
    coefficients: np.ndarray  # (AO, orbital): all occupied ones, active first, mixed in any way within the two sets
    active: int
    by_coefficients: np.ndarray  # dE/dC
    by_fock: np.ndarray  # dE/dF, within the active and within the frozen orbitals


class EnergyDerivative(NamedTuple):
    by_nuclei: np.ndarray  # (atoms, 3), at fixed coefficients and Fock matrix
    spins: list[OrbitalDerivative]
