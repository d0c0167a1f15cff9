"""An atom's on-site natural orbitals phi_o: a few real functions that hold the whole sum over k near its projectors.

They live on a uniform grid about the atom. Its axes are the cell's, so plane waves factorise on it.
"""

from __future__ import annotations

import numpy as np

from pyscf_cm.pbc.reciprocal import plane_waves
from pyscf_cm.pbc.reciprocal.plane_waves import Bands, Lattice
from pyscf_cm.pbc.reciprocal.symmetry import Operation
from pyscf_cm.pbc.state import Projectors

NATURAL_CUT = 1e-8  # relative to the largest weight; 1e-6 moves E_c by 1e-7 Ha


class NaturalOrbitals:
    def __init__(self, projectors: Projectors, lattice: Lattice, top_wave: float, top_orbital_wave: float) -> None:
        self.projectors, self.lattice = projectors, lattice
        self.sensed = top_wave + projectors.top_wave
        radius = projectors.radius
        divisions = np.floor(lattice.extent(self.sensed + min(self.sensed, top_orbital_wave))) + 1
        halves = radius * np.linalg.norm(lattice.reciprocal, axis=1) / (2 * np.pi) * divisions
        self.steps = [np.arange(-int(half), int(half) + 1) / n for half, n in zip(halves, divisions, strict=True)]
        self.centre, self._divisions = np.linalg.solve(lattice.vectors.T, projectors.position), divisions
        self.element = lattice.volume / divisions.prod()
        offsets = np.stack(np.meshgrid(*self.steps, indexing="ij"), axis=-1) @ lattice.vectors
        self.inside = (offsets**2).sum(axis=-1) <= radius**2
        self.offsets = offsets[self.inside]
        self._weight = np.exp(-(self.offsets**2).sum(axis=1) / (2 * projectors.width**2))
        self.orbitals = np.zeros((0, len(self.offsets)))  # not normalised: they carry the occupations

    def _phases(self, k: np.ndarray, miller: np.ndarray) -> list[np.ndarray]:
        """For each axis, exp(iK.r) as (grid step, Miller index from the lowest on)."""
        indices = [np.arange(low, high + 1) for low, high in zip(miller.min(axis=0), miller.max(axis=0), strict=True)]
        return [np.exp(2j * np.pi * np.outer(self.centre[i] + self.steps[i], k[i] + indices[i])) for i in range(3)]

    def rows(self, bands: Bands) -> np.ndarray:
        """sqrt(f) Re psi and sqrt(f) Im psi on the grid."""
        sensed = (bands.waves**2).sum(axis=1) <= self.sensed**2
        miller = bands.miller[sensed]
        box = np.zeros((len(bands.weights), *(np.ptp(miller, axis=0) + 1)), dtype=complex)
        box[(slice(None), *(miller - miller.min(axis=0)).T)] = bands.coefficients[:, sensed]
        values = plane_waves.separable_transform(box, [phase.T for phase in self._phases(bands.k, miller)])
        values = values[:, self.inside] * np.sqrt(bands.weights)[:, None]
        return np.vstack([values.real, values.imag])

    def absorb(self, rows: np.ndarray) -> None:
        stacked = np.vstack([self.orbitals, rows])
        values, vectors = np.linalg.eigh((stacked * self._weight) @ stacked.T)
        self.orbitals = vectors[:, values > NATURAL_CUT * values[-1]].T @ stacked

    def is_kept_by(self, rotation: np.ndarray) -> bool:
        """Whether x -> R x, in the cell's coordinates, takes the grid's points to others."""
        return Operation(rotation, np.zeros(3)).keeps(self._divisions)

    def turned(self, rotation: np.ndarray) -> np.ndarray:
        """phi(R x)."""
        middle, numbers = np.array(self.inside.shape) // 2, np.zeros(self.inside.shape, dtype=int)
        numbers[self.inside] = np.arange(len(self.offsets))  # what rounding takes outside is beyond the projectors
        steps = (np.argwhere(self.inside) - middle) @ (self._divisions[:, None] * rotation / self._divisions).T
        return self.orbitals[
            :, numbers.take(np.ravel_multi_index(tuple((steps.astype(int) + middle).T), numbers.shape, "clip"))
        ]

    def transform(self, functions: np.ndarray, q: np.ndarray, miller: np.ndarray) -> np.ndarray:
        """(function, K): int f exp(iK.r), for real functions on the grid."""
        box = np.zeros((len(functions), *self.inside.shape))
        box[:, self.inside] = functions
        values = plane_waves.separable_transform(box, self._phases(q, miller))
        return values[(slice(None), *(miller - miller.min(axis=0)).T)] * self.element
