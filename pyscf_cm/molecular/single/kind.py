"""``fluids='single'`` in a molecule."""

from __future__ import annotations

from dataclasses import dataclass

from pyscf_cm.core import modes
from pyscf_cm.molecular.integrals import bases, grid
from pyscf_cm.molecular.integrals.coulomb import CoulombFit
from pyscf_cm.molecular.kind import FluidInput, MolecularKind
from pyscf_cm.molecular.single import single_fluid

# The error falls as (l + 3/2)^-3, so the limit lies this many times E(l=3) - E(l=2) beyond E(l=3).
BEYOND_F = 1 / ((4.5 / 3.5) ** 3 - 1)
# Against the limits of He, Be, Ne and Ar, the extrapolation is off by up to this share.
EXTRAPOLATION_ERROR = 0.015


@dataclass(frozen=True)
class OneFluid(MolecularKind):
    mode_basis: bases.Basis = "medium"

    def __post_init__(self) -> None:
        super().__post_init__()
        bases.check_name("mode_basis", self.mode_basis)

    def _modes_in(self, job: FluidInput, shells: dict[int, bases.Shells]) -> modes.Modes:
        mol = job.ground.mol
        basis, auxmol = bases.single_fluid_bases(mol, shells, self.auxbasis, job.omega)
        fit, grids = CoulombFit(auxmol, job.omega), grid.as_grids(mol, self.grids)
        return single_fluid.single_fluid_modes(job.ground, basis, fit, grids, job.resources)

    def bare_modes(self, job: FluidInput) -> modes.Modes:
        return job.once("modes", lambda: self._modes_in(job, bases.mode_shells(job.ground.mol, self.mode_basis)))

    def energy(self, job: FluidInput) -> float:
        if job.omega is None and job.ground.electrons > 2.5:
            job.warn(
                "With one fluid at full range, energy differences are not to be trusted beyond two electrons. "
                "Use pyscf_cm.interaction_energy, or fluids='orbital' with omega=0.5."
            )
        return super().energy(job)

    def extrapolate(self, job: FluidInput) -> tuple[float, float]:
        """From the large preset with and without f."""
        with_f, without = (
            modes.correlation_energy(self._modes_in(job, bases.mode_shells(job.ground.mol, "large", highest)))
            for highest in (3, 2)
        )
        if job.omega is not None:  # a smooth interaction converges exponentially, so the law overshoots
            return with_f, abs(with_f - without)
        step = BEYOND_F * (with_f - without)
        return with_f + step, max(EXTRAPOLATION_ERROR * abs(with_f + step), abs(step) / 4)
