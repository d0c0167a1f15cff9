"""A uniform k mesh, and the symmetry that makes all of its bands from those at a few points."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from pyscf_cm.pbc.reciprocal import plane_waves
from pyscf_cm.pbc.reciprocal.plane_waves import Mesh
from pyscf_cm.pbc.reciprocal.symmetry import IDENTITY, Operation, Stars

ON_MESH = 1e-6  # in steps of the mesh
HUGE = 10**5


@dataclass(frozen=True)
class Grid:
    """k = origin + j / mesh, numbered in the order of an FFT."""

    mesh: Mesh
    origin: tuple[float, ...] = (0.0, 0.0, 0.0)

    @property
    def points(self) -> np.ndarray:
        return plane_waves.fractions(self.mesh) + self.origin

    @property
    def size(self) -> int:
        return int(np.prod(self.mesh))

    def holds(self, k: np.ndarray) -> bool:
        steps = (k - self.origin) * self.mesh
        return bool(abs(steps - np.rint(steps)).max() < ON_MESH)

    def index(self, k: np.ndarray) -> np.ndarray:
        steps = np.rint((k - self.origin) * self.mesh).astype(int)
        return np.ravel_multi_index(tuple(steps.T), self.mesh, mode="wrap")

    def number(self, k: np.ndarray) -> int:
        """The ``index`` of one point, which is quicker without arrays."""
        result = 0
        for value, start, size in zip(k.tolist(), self.origin, self.mesh, strict=True):
            result = result * size + round((value - start) * size) % size
        return result

    def moved(self, q: np.ndarray) -> Grid:
        return Grid(self.mesh, tuple(q + self.origin))

    def are_kept(self, turns: np.ndarray) -> np.ndarray:
        """Whether each of these takes the mesh to itself."""
        steps = ((self.origin + np.eye(4, 3) / self.mesh) @ turns - self.origin) * self.mesh
        return np.asarray(abs(steps - np.rint(steps)).max(axis=(-2, -1)) < ON_MESH)

    def is_kept_by(self, turns: np.ndarray) -> bool:
        """For one rotation, or for all of several."""
        return bool(self.are_kept(turns).all())


@lru_cache(maxsize=4)
def _images(grid: Grid, turns: bytes) -> np.ndarray:
    points = grid.points
    return np.array([grid.index(points @ turn) for turn in np.frombuffer(turns, dtype=int).reshape(-1, 3, 3)])


@dataclass(frozen=True)
class Zone:
    grid: Grid
    operations: list[Operation]  # a group that keeps the mesh, with the identity first

    @cached_property
    def images(self) -> np.ndarray:
        """(operation, k)."""
        return _images(self.grid, np.array([operation.turn for operation in self.operations], dtype=int).tobytes())

    @cached_property
    def counts(self) -> dict[int, int]:
        """The size of each star, by its first k."""
        firsts, sizes = np.unique(self.images.min(axis=0), return_counts=True)
        return dict(zip(firsts.tolist(), sizes.tolist(), strict=True))

    @property
    def size(self) -> int:
        """The number of stars. Those of a huge mesh are not counted, as it is about to be refused."""
        return len(self.counts) if self.grid.size < HUGE else self.grid.size // len(self.operations)

    def source(self, index: int) -> tuple[int, Operation]:
        """The first k of this one's star, and what leads here from there."""
        return self._sources[index]

    @cached_property
    def _sources(self) -> list[tuple[int, Operation]]:
        firsts = self.images.min(axis=0)
        chosen = (self.images[:, firsts] == np.arange(self.grid.size)).argmax(axis=0)
        return [(first, self.operations[index]) for first, index in zip(firsts.tolist(), chosen.tolist(), strict=True)]

    @property
    def spatial(self) -> list[Operation]:
        """Each rotation once, for what is even under time reversal."""
        return list({operation.rotation.tobytes(): Operation(*operation[:2]) for operation in self.operations}.values())


def of(grid: Grid, stars: Stars | None, time_reversal: bool = True) -> Zone:
    spatial = stars.spatial if stars else [IDENTITY]
    candidates = [
        Operation(*operation[:2], flag) for flag in (False, True)[: 1 + time_reversal] for operation in spatial
    ]
    kept = grid.are_kept(np.array([operation.turn for operation in candidates]))
    return Zone(grid, list(itertools.compress(candidates, kept)))
