"""``fluids='single'`` in a crystal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyscf_cm import kinds
from pyscf_cm.pbc.hosts.gaussian.ground_state import GroundState
from pyscf_cm.pbc.kind import CrystalKind
from pyscf_cm.pbc.reciprocal import qmesh
from pyscf_cm.pbc.reciprocal.supercell import Supercell
from pyscf_cm.pbc.single import single_fluid

# The dielectric tensor is off by several percent unless the k mesh's supercell is this wide, in bohr.
LEAST_SUPERCELL = 15.0

FluidInput = kinds.FluidInput[GroundState]  # it needs the mean field and its Gaussians


@dataclass(frozen=True)
class OneFluid(CrystalKind[GroundState]):
    def check(self, ground: GroundState, warn: kinds.Warn) -> None:
        if ground.is_metal:
            warn(
                "This is a metal. One fluid opens a gap in it (4.6 eV in aluminium), so its long-range "
                "dispersion is that of an insulator. Use fluids='feynman'."
            )

    def automatic_cutoff(self, job: FluidInput) -> float:
        per_electron = job.once("kinetic energy", job.ground.kinetic_energy) / job.ground.electrons
        return float(max(2, round(single_fluid.CUTOFF_OVER_KINETIC * per_electron)))

    def plan_memory(self, job: FluidInput, cutoff: float) -> None:
        single_fluid.plan_memory(job.ground, cutoff, job.resources)

    def fluid(self, job: FluidInput, cutoff: float) -> single_fluid.SingleFluid:
        return job.once(f"fluid {cutoff}", lambda: single_fluid.build(job.ground, cutoff, job.omega, job.resources))

    def rotations(self, job: FluidInput) -> list[np.ndarray]:
        return job.once("rotations", lambda: qmesh.true_rotations(job.ground))

    def fingerprint(self, job: FluidInput) -> object:
        return False

    def for_response(self, job: FluidInput) -> OneFluid:
        if job.ground.is_metal:
            raise NotImplementedError(
                "This is a metal, and one fluid opens a gap in it, which would give it the response of an insulator. "
                "Use fluids='feynman'."
            )
        return self

    def warn_of_response(self, job: FluidInput) -> None:
        mesh = job.ground.kmesh
        if not mesh or min(mesh) < 2 or Supercell(job.ground.lattice, mesh).shortest < LEAST_SUPERCELL:
            job.warn(
                "The dielectric tensor comes from too few k points to be trusted, at least along one axis. Even an "
                "atom in a box needs a mesh: use 2 or more points along each axis, and enough for "
                f"{LEAST_SUPERCELL:g} bohr."
            )
