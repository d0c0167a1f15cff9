"""``fluids='orbital'`` in a molecule."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyscf_cm import kinds
from pyscf_cm.core import modes
from pyscf_cm.molecular import frozen_core
from pyscf_cm.molecular.integrals import bases, grid
from pyscf_cm.molecular.integrals.coulomb import CoulombFit
from pyscf_cm.molecular.kind import FluidInput, MolecularKind
from pyscf_cm.molecular.orbital import active_space, orbital_fluids
from pyscf_cm.runtime import options


@dataclass(frozen=True)
class OrbitalFluids(MolecularKind):
    order: int = 5
    frozen: frozen_core.Frozen = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle("order", options.whole_number, 1)

    def _solve(self, job: FluidInput, keep_vectors: bool = False) -> orbital_fluids.Solution:
        mol, spaces = job.ground.mol, active_space.active_spaces(job.ground, self.frozen)
        fit = CoulombFit(bases.orbital_fluid_fit(mol, self.auxbasis, job.omega), job.omega)
        core_frozen = self.frozen is not None and not any(space.active_core for space in spaces)
        default_grid = grid.default_settings(mol, job.omega, core_frozen, self.order)
        work = orbital_fluids.FluidProblem(
            mol, fit, self.order, job.resources, default_grid, keep_vectors, job.ground.loose_orbitals()
        )
        return work.run(spaces, grid.as_grids(mol, self.grids), None if job.guide is None else list(job.guide))

    def _solution(self, job: FluidInput) -> orbital_fluids.Solution:
        return job.once("orbital fluids", lambda: self._solve(job))

    def bare_modes(self, job: FluidInput) -> modes.Modes:
        return self._solution(job).modes

    def localised_orbitals(self, job: FluidInput) -> list[np.ndarray]:
        return self._solution(job).orbitals

    def guide(self, job: FluidInput) -> kinds.Guide:
        """Equal minima, such as Kekule structures, would swap from one geometry to the next."""
        return self.localised_orbitals(job)

    def pair_energies(self, job: FluidInput) -> np.ndarray:
        solution = self._solve(job, keep_vectors=True)
        return modes.pair_energies(solution.modes, solution.vectors, solution.starts)

    def extrapolate(self, job: FluidInput) -> tuple[float, float]:
        raise NotImplementedError(
            "Orbital fluids cannot be extrapolated: their energy follows no reliable law in order. "
            "Use range separation (omega=0.5), which converges fast, and compare order=5 with order=7."
        )
