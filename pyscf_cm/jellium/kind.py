"""The interface of a kind of fluid for slabs, which gives the modes at each in-plane wavevector q."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pyscf_cm import kinds
from pyscf_cm.core import modes
from pyscf_cm.jellium import wavevectors
from pyscf_cm.jellium.ground_state import GroundState
from pyscf_cm.jellium.splines import PARITIES, Quadrature
from pyscf_cm.runtime.resources import Resources

STACK = 2**18  # matrix elements diagonalised in one call
ARRAYS_PER_Q = 6  # of the stiffness's size


class SectorModes(NamedTuple):
    bare: modes.Modes
    densities: Callable[[], np.ndarray]  # (points, modes)


class Fluid(Protocol):
    quadrature: Quadrature
    size: int  # modes of one parity

    def modes(self, parity: int, q: np.ndarray) -> Iterator[SectorModes]:
        """At each q, those whose density has this parity. Modes of unlike parity do not interact."""


@dataclass(frozen=True)
class SlabKind(kinds.Kind):
    def fluid(self, ground: GroundState, omega: float | None, least_q: float, resources: Resources) -> Fluid:
        raise NotImplementedError

    def wavevectors(self, ground: GroundState, omega: float | None) -> Quadrature:
        return wavevectors.for_fluid(ground.slabs, omega)

    def energy(self, ground: GroundState, omega: float | None, resources: Resources) -> float:
        """The fluid's correlation energy per electron, with 1/r or with erf(omega r)/r."""
        q, weights = self.wavevectors(ground, omega)
        fluid = self.fluid(ground, omega, q[0], resources)
        per_q = 8 * ARRAYS_PER_Q * fluid.size**2
        workers = resources.workers(0, per_q)
        length = resources.count(0, workers * per_q, max(1, STACK // fluid.size**2))
        jobs = [(parity, own) for own in np.array_split(np.arange(len(q)), -(-len(q) // length)) for parity in PARITIES]

        def energies_of(job: tuple[int, np.ndarray]) -> list[float]:
            return [modes.energy_from_eigenvalues(bare) for bare, _ in fluid.modes(job[0], q[job[1]])]

        energies = np.zeros(len(q))
        for values, (_, own) in zip(resources.map(energies_of, jobs, workers, "CM, wavevectors"), jobs, strict=True):
            energies[own] += values
        return wavevectors.per_electron(ground, q, weights, list(energies)) + wavevectors.tail(ground, omega)
