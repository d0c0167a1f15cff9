"""``fluids='feynman'`` in a molecule."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from pyscf import gto

from pyscf_cm.core import modes
from pyscf_cm.molecular import frozen_core
from pyscf_cm.molecular.feynman import derivative, field_sets, fluid, matrices, orbitals
from pyscf_cm.molecular.feynman.fields import Fields
from pyscf_cm.molecular.grad.energy_derivative import EnergyDerivative
from pyscf_cm.molecular.integrals import bases, cuts, grid
from pyscf_cm.molecular.kind import FluidInput, MolecularKind
from pyscf_cm.runtime.resources import Resources

MORE_RADII = 6  # than orbital fluids have, on atoms with a core: the fields bend round it
# At full range the error falls as (l + 1)^-3, so the limit lies this many times the last step beyond l = 5 and l = 6.
BEYOND_H, BEYOND_I = 1 / ((6 / 5) ** 3 - 1), 1 / ((7 / 6) ** 3 - 1)
EXTRAPOLATION_ERROR = 0.01  # at least; the grid and the Gaussian orbitals leave nearly this share
POINTS_PER_ATOM = 2000  # no grid has fewer on average; for the estimate of memory before there is one


def plan_memory(
    counts: list[tuple[int, int]], fields: int, points: int, resources: Resources, thin: bool = False
) -> None:
    size = sum(matrices.memory(counts, fields, points, thin))
    resources.require(size, f"The Feynman fluid with {fields} fields", "take a smaller system or auxbasis")


@dataclass(frozen=True)
class MolecularFeynman(MolecularKind):
    differentiable = True

    frozen: frozen_core.Frozen = None
    cuts: str = "normal"

    def __post_init__(self) -> None:
        super().__post_init__()
        bases.check_name("auxbasis", self.auxbasis)
        cuts.checked(self.cuts)

    def _functions(self, job: FluidInput, core_frozen: bool, extra: int | None) -> gto.Mole:
        mol = job.ground.mol
        if self.auxbasis is not None and extra is None:
            return bases.on_atoms(mol, bases.named(mol, "auxbasis", self.auxbasis, field_sets.real_atoms(mol)))
        return field_sets.default(mol, job.omega, core_frozen, extra or 0)

    def _build(self, job: FluidInput, extra: int | None = None) -> fluid.Problem:
        mol, frozen = job.ground.mol, self.frozen
        core = frozen_core.chemical_core(mol)
        if frozen is None and job.omega is not None and core < max(len(spin.indices) for spin in job.ground.spins):
            frozen = core  # an active core would stiffen the fluid, and cost it 5 to 20% of its dispersion
        spins = orbitals.occupied(job.ground, frozen)
        core_frozen = all(len(spin.occupations) - spin.active >= core for spin in spins)
        fields = Fields(self._functions(job, core_frozen, extra), job.omega, self.auxbasis is None or extra is not None)
        counts, limits = [spin.counts for spin in spins], cuts.LEVELS[cuts.checked(self.cuts)]
        thin = matrices.thinning(limits, mol, fields.size, fields.may_thin)
        plan_memory(counts, fields.size, POINTS_PER_ATOM * mol.natm, job.resources, bool(thin))
        default = grid.default_settings(mol, job.omega, core_frozen, more_radii=MORE_RADII)
        grids = grid.reaching(mol, grid.as_grids(mol, self.grids), default, job.ground.loose_orbitals())
        plan_memory(counts, fields.size, grids.size, job.resources, bool(thin))
        job.resources.log.info("Feynman fluid: %d fields, %d grid points", fields.size - 3, grids.size)
        return fluid.Problem(mol, spins, fields, grids, job.resources, limits)

    def problem(self, job: FluidInput) -> fluid.Problem:
        return job.once("Feynman fluid", lambda: self._build(job))

    def _matrices(self, job: FluidInput) -> list[fluid.Matrices]:
        return job.once("S and A", lambda: fluid.matrices_of(self.problem(job)))

    def _modes(self, job: FluidInput, dipoles: bool) -> modes.Modes:
        return fluid.bare_modes(self.problem(job), self._matrices(job), dipoles)

    def bare_modes(self, job: FluidInput) -> modes.Modes:
        return job.once("modes", lambda: self._modes(job, dipoles=True))

    def energy(self, job: FluidInput) -> float:
        return job.once("fluid's energy", lambda: modes.correlation_energy(self._modes(job, dipoles=False)))

    def atomic_energies(self, job: FluidInput) -> np.ndarray:
        return fluid.atomic_energies(self.problem(job))

    def slope(self, job: FluidInput) -> EnergyDerivative:
        return derivative.slope(self.problem(job), self._matrices(job))

    def extrapolate(self, job: FluidInput) -> tuple[float, float]:
        """From the default fields, and those with one and with two more angular momenta."""
        problems = [self._build(job, extra) for extra in range(3)]
        low, middle, high = (
            modes.correlation_energy(fluid.bare_modes(p, fluid.matrices_of(p), False)) for p in problems
        )
        if job.omega is not None:  # a smooth interaction converges exponentially, so the law overshoots
            return high, abs(high - middle)
        limit, rougher = high + BEYOND_I * (high - middle), middle + BEYOND_H * (middle - low)
        return limit, max(abs(limit - rougher), EXTRAPOLATION_ERROR * abs(limit))
