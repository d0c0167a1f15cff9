"""``fluids='orbital'`` in a crystal. Wannier functions may have less symmetry than it, so no rotation is used."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyscf_cm import kinds
from pyscf_cm.pbc.hosts.gaussian.ground_state import GroundState
from pyscf_cm.pbc.kind import CrystalKind
from pyscf_cm.pbc.orbital import orbital_fluids, wannier
from pyscf_cm.pbc.reciprocal.plane_waves import Mesh, key
from pyscf_cm.runtime import options

# The share of a Wannier function's second moment that lies where the supercell bends the coordinates.
# Beyond these, the energy and the dielectric tensor can be off by over 2%: see docs/benchmarks/crystals.md.
DISTORTED_ENERGY, DISTORTED_RESPONSE = 0.03, 0.008

FluidInput = kinds.FluidInput[GroundState]  # it needs the mean field and its Gaussians


@dataclass(frozen=True)
class WannierFluids(CrystalKind[GroundState]):
    order: int = 5
    kmesh: Mesh | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle("order", options.whole_number, 1)
        self._settle("kmesh", options.mesh, optional=True)

    def _kmesh(self, ground: GroundState) -> Mesh:
        if self.kmesh is not None:
            return self.kmesh
        if ground.kmesh is None or key(np.zeros(3)) not in {key(point.k) for point in ground.spins[0]}:
            raise NotImplementedError(
                "Orbital fluids need a uniform k mesh through Gamma, and this one is shifted or uneven. "
                "Use cell.make_kpts(mesh) with its defaults, give the option kmesh, or use fluids='single'."
            )
        return ground.kmesh

    def check(self, ground: GroundState, warn: kinds.Warn) -> None:
        if len(ground.spins) > 1:
            raise NotImplementedError(
                "Orbital fluids in a crystal need a restricted closed shell, and this mean field is unrestricted. "
                "Use KRKS or RKS, or fluids='single' for an open shell."
            )
        if ground.is_metal:
            raise NotImplementedError(
                "Orbital fluids need an insulator, and this mean field is a metal or has fractional occupations, so it "
                "has no localised Wannier functions. Use fluids='feynman' or fluids='single', or run an insulator "
                "without smearing."
            )
        self._kmesh(ground)

    def automatic_cutoff(self, job: FluidInput) -> float:
        return min(orbital_fluids.DEFAULT_CUTOFF, job.ground.orbital_cutoff)

    def cutoff(self, job: FluidInput) -> float:
        cutoff, most = super().cutoff(job), job.ground.orbital_cutoff
        if cutoff > most:
            raise ValueError(f"With orbital fluids ke_cutoff can be at most the orbitals' cutoff, {most:.4g} Ha.")
        return cutoff

    def divergence(self, omega: float | str | None) -> str:
        return self.exxdiv or ("ewald" if omega is None else "vcut-ws")

    def plan_memory(self, job: FluidInput, cutoff: float) -> None:
        orbital_fluids.plan_memory(job.ground, self._kmesh(job.ground), self.order, job.resources)

    def wannier_functions(self, job: FluidInput) -> wannier.Wannier:
        self.plan_memory(job, self.cutoff(job))
        mesh, guide = self._kmesh(job.ground), None if job.guide is None else np.asarray(job.guide)
        return job.once("Wannier functions", lambda: wannier.localise(job.ground, mesh, guide, job.resources))

    def guide(self, job: FluidInput) -> kinds.Guide:
        earlier = job.results.get("Wannier functions")
        return earlier.orbitals if isinstance(earlier, wannier.Wannier) else job.guide

    def fluid(self, job: FluidInput, cutoff: float) -> orbital_fluids.OrbitalFluids:
        fluid = job.once(
            "fluid",
            lambda: orbital_fluids.OrbitalFluids(
                job.ground, self.wannier_functions(job), self.order, cutoff, job.omega, job.resources
            ),
        )
        self._warn_if_wide(job, fluid.distortion, DISTORTED_ENERGY, "the energy")
        return fluid

    def _warn_if_wide(self, job: FluidInput, distortion: float, limit: float, result: str) -> None:
        if distortion > limit:
            job.warn(
                f"The Wannier functions are too wide for the k mesh {self._kmesh(job.ground)} (distortion "
                f"{distortion:.3f}, above {limit}), so {result} is not converged. Give a denser kmesh."
            )

    def warn_of_stored_energy(self, job: FluidInput) -> None:
        distortion = job.once("distortion", lambda: orbital_fluids.distortion(self.wannier_functions(job)))
        self._warn_if_wide(job, distortion, DISTORTED_ENERGY, "the energy")

    def warn_of_response(self, job: FluidInput) -> None:
        distortion = self.fluid(job, self.cutoff(job)).distortion
        self._warn_if_wide(job, distortion, DISTORTED_RESPONSE, "the dielectric tensor")

    def fingerprint(self, job: FluidInput) -> object:
        return self.order, self._kmesh(job.ground)

    def signature(self, job: FluidInput) -> list[float]:
        return [self.wannier_functions(job).total_spread / job.ground.electrons]

    def check_extrapolation(self) -> None:
        raise NotImplementedError(
            "Orbital fluids cannot be extrapolated: order limits them, not the cutoff, and their energy follows no "
            "reliable law in it. Use range separation (omega=0.5), and compare order=5 with order=7."
        )
