"""The interface of a kind of fluid for molecules."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from pyscf import dft

from pyscf_cm import kinds
from pyscf_cm.core import modes
from pyscf_cm.molecular.grad.energy_derivative import EnergyDerivative
from pyscf_cm.molecular.ground_state import GroundState
from pyscf_cm.molecular.integrals import bases, grid

FluidInput = kinds.FluidInput[GroundState]
NOT_LOCALISED = "This kind of fluid has no localised orbitals. Use fluids='orbital'."


@dataclass(frozen=True)
class MolecularKind(kinds.Kind):
    differentiable: ClassVar[bool] = False  # whether it has ``slope``

    auxbasis: bases.Basis | None = None
    grids: dft.Grids | int | None = None

    def __post_init__(self) -> None:
        grid.check_option(self.grids)

    def bare_modes(self, job: FluidInput) -> modes.Modes:
        """With their dipoles."""
        raise NotImplementedError

    def energy(self, job: FluidInput) -> float:
        bare = self.bare_modes(job)
        job.resources.log.info("correlation energy of %d modes, omega = %s", len(bare.omega2), job.omega)
        return modes.correlation_energy(bare)

    def extrapolate(self, job: FluidInput) -> tuple[float, float]:
        """The fluid's energy in a complete basis, and its error."""
        raise NotImplementedError

    def slope(self, job: FluidInput) -> EnergyDerivative:
        """The derivatives of ``energy``."""
        raise NotImplementedError

    def guide(self, job: FluidInput) -> kinds.Guide:
        """What keeps the energy of nearby geometries on one surface."""
        return None

    def localised_orbitals(self, job: FluidInput) -> list[np.ndarray]:
        raise ValueError(NOT_LOCALISED)

    def atomic_energies(self, job: FluidInput) -> np.ndarray:
        raise ValueError("Only the Feynman fluid splits its energy by atom. Use fluids='feynman'.")

    def pair_energies(self, job: FluidInput) -> np.ndarray:
        raise ValueError(NOT_LOCALISED)
