"""The interface of a kind of fluid for crystals."""

from __future__ import annotations

import numbers
import os
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import ClassVar, Generic, Protocol, TypeVar

import numpy as np

from pyscf_cm import kinds
from pyscf_cm.core import modes
from pyscf_cm.pbc import vacuum
from pyscf_cm.pbc.q_loop import Fluid
from pyscf_cm.pbc.reciprocal import qmesh as qmeshes
from pyscf_cm.pbc.reciprocal.coulomb import Truncation
from pyscf_cm.pbc.reciprocal.plane_waves import Mesh
from pyscf_cm.pbc.state import CrystalState
from pyscf_cm.runtime import options

FluidInput = kinds.FluidInput[CrystalState]
State = TypeVar("State", bound=CrystalState)
Self = TypeVar("Self", bound="CrystalKind")
FEWEST_WAVES = 10
FROM_FLUID = "fluid"  # in place of an exxdiv: the modes carry the exact exchange


class WannierFunctions(Protocol):
    @property
    def centres(self) -> np.ndarray: ...

    @property
    def spreads(self) -> np.ndarray: ...

    @property
    def total_spread(self) -> float: ...


@dataclass(frozen=True)
class CrystalKind(kinds.Kind, Generic[State]):
    """``State`` is the least that the kind needs of a ground state."""

    needs_local_potential: ClassVar[bool] = True
    cuts_kernel: ClassVar[bool] = False  # whether it can cut the Coulomb kernel off in a vacuum

    ke_cutoff: float | None = None
    qmesh: Mesh | None = None
    exxdiv: str | None = None
    coulomb: str | float | None = None
    executor: Executor | None = field(default=None, metadata=kinds.NO_EFFECT)
    chkfile: str | os.PathLike[str] | None = field(default=None, metadata=kinds.NO_EFFECT)

    def __post_init__(self) -> None:
        self._settle("ke_cutoff", options.positive_number, optional=True)
        self._settle("qmesh", options.mesh, optional=True)
        self._settle("exxdiv", options.choice, ("ewald", "vcut-ws"), optional=True)
        options.executor(self.executor)
        if isinstance(self.coulomb, numbers.Real) and self.cuts_kernel:
            self._settle("coulomb", options.positive_number)
        else:
            self._settle(
                "coulomb", options.choice, ("periodic", "cut", "box")[: 1 + 2 * self.cuts_kernel], optional=True
            )

    def check(self, ground: State, warn: kinds.Warn) -> None:
        """Refuse a ground state that this kind cannot take."""
        raise NotImplementedError

    def automatic_cutoff(self, job: kinds.FluidInput[State]) -> float:
        raise NotImplementedError

    def cutoff(self, job: kinds.FluidInput[State]) -> float:
        if self.ke_cutoff is None:
            return self.automatic_cutoff(job)
        if job.ground.lattice.sphere_size(self.ke_cutoff) < FEWEST_WAVES:
            raise ValueError(
                f"ke_cutoff={self.ke_cutoff:g} leaves almost no plane waves. It is in hartree; raise it, or use None."
            )
        return self.ke_cutoff

    @property
    def taper_used(self) -> float:
        """The share of the cutoff over which the waves fade out."""
        return 0.0

    def automatic_qmesh(self, ground: State) -> Mesh:
        return qmeshes.automatic(ground.lattice)

    def cut(self, job: kinds.FluidInput[State]) -> Truncation | None:
        """Where the Coulomb kernel is cut off."""
        if self.coulomb != "periodic" and len(vacuum.empty_axes(job.ground)) in (1, 2):
            raise NotImplementedError(
                "With this kind of fluid a slab or a chain feels its periodic images, so its energy depends on the "
                f"vacuum. Use fluids='feynman' with omega. {vacuum.AS_CRYSTAL}"
            )
        return None

    def qmesh_used(self, job: kinds.FluidInput[State]) -> Mesh:
        return self.qmesh or self.automatic_qmesh(job.ground)

    def q_points(self, job: kinds.FluidInput[State]) -> tuple[np.ndarray, np.ndarray]:
        """The independent ones, and their weights."""
        return qmeshes.shifted(self.qmesh_used(job), self.rotations(job))

    def held(self, job: kinds.FluidInput[State]) -> dict[str, object]:
        """The automatic choices that must not change along a scan."""
        return {"ke_cutoff": self.cutoff(job), "qmesh": self.qmesh_used(job)}

    def divergence(self, omega: float | str | None) -> str:
        """How exact exchange treats its divergence."""
        return self.exxdiv or "ewald"

    def check_exchange(self, job: kinds.FluidInput[State]) -> None:
        """Refuse settings with which the modes do not carry the exact exchange."""

    def plan_memory(self, job: kinds.FluidInput[State], cutoff: float) -> None:
        raise NotImplementedError

    def fluid(self, job: kinds.FluidInput[State], cutoff: float) -> Fluid:
        """What makes the modes at each q."""
        raise NotImplementedError

    def for_response(self: Self, job: kinds.FluidInput[State]) -> Self:
        """This kind as it gives spectra and dielectric tensors."""
        return self

    def fluid_at_any_q(self, job: kinds.FluidInput[State], cutoff: float) -> Fluid:
        """For the response, at q that need not be on the q mesh."""
        return self.fluid(job, cutoff)

    def dielectric_tensor(self, job: kinds.FluidInput[State], local_fields: bool) -> np.ndarray:
        bare = job.once("modes at Gamma", lambda: next(self.fluid(job, self.cutoff(job)).solvers(np.zeros((1, 3))))())
        self.warn_of_response(job)
        return modes.dielectric_tensor(bare, local_fields)

    def rotations(self, job: kinds.FluidInput[State]) -> list[np.ndarray]:
        """Those that may reduce the q mesh."""
        return []

    def fingerprint(self, job: kinds.FluidInput[State]) -> object:
        """What tells this kind and its options from all others in a checkpoint. It must never change."""
        raise NotImplementedError

    def signature(self, job: kinds.FluidInput[State]) -> list[float]:
        """Numbers of its own that a checkpoint must match within a tolerance."""
        return []

    def warn_of_stored_energy(self, job: kinds.FluidInput[State]) -> None:
        """Say what ``fluid`` would have said, when a checkpoint holds every q point."""

    def warn_of_response(self, job: kinds.FluidInput[State]) -> None:
        """Say if the dielectric tensor is not converged."""

    def check_extrapolation(self) -> None:
        """Refuse if the energy does not tend to its limit as ke_cutoff^(-3/2)."""

    def guide(self, job: kinds.FluidInput[State]) -> kinds.Guide:
        """What keeps the next cell of a scan on the same surface."""
        return None

    def wannier_functions(self, job: kinds.FluidInput[State]) -> WannierFunctions:
        raise ValueError("This kind of fluid has no Wannier functions. Use fluids='orbital'.")
