"""The macroscopic response at a finite q: the loss function, plasmons, and the limit of long waves."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.optimize

from pyscf_cm.core.modes import Modes
from pyscf_cm.pbc.q_loop import Fluid
from pyscf_cm.pbc.reciprocal.plane_waves import Lattice

LONG_WAVE = 2e-3  # 1/bohr
DIRECTIONS = np.array(
    [[0, 0, 1], [1, 0, 0], [0, 1, 0], [1, 1, 0], [0, 1, 1], [1, 0, 1.0]]
)  # most often keep a symmetry


class Response(NamedTuple):
    """The bare modes at one q, and the row of their coupling that is q's own wave."""

    modes: Modes
    head: int

    def dielectric_matrix(self, frequency: complex) -> np.ndarray:
        coupling = self.modes.coupling
        return np.eye(len(coupling)) + coupling / (self.modes.omega2 - frequency**2) @ coupling.conj().T

    def inverse(self, frequency: complex) -> complex:
        """1 / eps, with local fields."""
        matrix = self.dielectric_matrix(frequency)
        return complex(np.linalg.solve(matrix, np.eye(len(matrix))[self.head])[self.head])

    def poles(self) -> tuple[np.ndarray, np.ndarray]:
        """The screened frequencies squared, and their weights in 1 - 1 / eps."""
        omega2, vectors = np.linalg.eigh(self.modes.screened_matrix())
        return omega2, abs(self.modes.coupling[self.head] @ vectors) ** 2


def responses(fluid: Fluid, lattice: Lattice, cutoff: float, qs: np.ndarray) -> Iterator[Response]:
    """For q in any Brillouin zone."""
    folds = np.rint(qs)
    if ((qs @ lattice.reciprocal) ** 2).sum(axis=1).max() > 2 * cutoff:
        raise ValueError(f"A q lies beyond ke_cutoff={cutoff:g}. The q are in reciprocal-cell coordinates.")
    for q, fold, solver in zip(qs - folds, folds, fluid.solvers(qs - folds), strict=True):
        yield Response(solver(), int((lattice.sphere(q, cutoff)[0] == fold).all(axis=1).argmax()))


def _loss(response: Response) -> Callable[[np.ndarray], np.ndarray]:
    """At complex frequencies. A window has so many modes that a solve at each frequency beats their eigenproblem."""
    rows, count = response.modes.coupling.shape
    if count > 10 * rows:
        return lambda frequencies: -np.array([response.inverse(z) for z in frequencies]).imag
    omega2, weights = response.poles()
    return lambda frequencies: (1 / (omega2 - frequencies[:, None] ** 2)).imag @ weights


def loss_function(response: Response, frequencies: np.ndarray, broadening: float) -> np.ndarray:
    """-Im 1/eps."""
    return _loss(response)(frequencies + 1j * broadening)


def plasmon_energy(response: Response, broadening: float) -> float:
    """Where the loss function peaks."""
    bare, loss = response.modes, _loss(response)
    weights = abs(bare.coupling[response.head]) ** 2
    # The screened frequency squared has this mean under the f-sum's weights, so the peak is below twice its root.
    screened = bare.coupling @ bare.coupling[response.head].conj()
    highest = 2 * np.sqrt((weights @ bare.omega2 + np.vdot(screened, screened).real) / weights.sum())
    grid = np.arange(0, highest + broadening, broadening)
    best = grid[loss(grid + 1j * broadening).argmax()]
    peak = scipy.optimize.minimize_scalar(
        lambda x: -loss(np.array([x + 1j * broadening]))[0], bounds=(best - broadening, best + broadening)
    )
    return float(peak.x)


class LongWaves(NamedTuple):
    screened: np.ndarray  # the dielectric tensor
    bare: np.ndarray  # the same without local fields
    lowest_mode: float


def long_waves(fluid: Fluid, lattice: Lattice, cutoff: float, rotations: list[np.ndarray]) -> LongWaves:
    """The static limit of an insulator, from as few directions as its symmetry needs."""
    turns = [np.linalg.inv(lattice.reciprocal) @ rotation @ lattice.reciprocal for rotation in rotations] or [np.eye(3)]
    directions, tensors = [], np.zeros((0, 9))
    for direction in DIRECTIONS / np.linalg.norm(DIRECTIONS, axis=1)[:, None]:
        images = direction @ np.array(turns)
        extended = np.vstack([tensors, (images.T @ images).ravel() / len(turns)])
        if np.linalg.matrix_rank(extended, tol=0.02) == len(extended):
            directions.append(direction)
            tensors = extended
    qs = LONG_WAVE * np.array(directions) @ np.linalg.inv(lattice.reciprocal)
    values = [
        (
            1 / response.inverse(0).real,
            response.dielectric_matrix(0)[response.head, response.head].real,
            response.modes.omega2.min() ** 0.5,
        )
        for response in responses(fluid, lattice, cutoff, qs)
    ]
    screened, bare, lowest = np.transpose(values)
    first, second = ((np.linalg.pinv(tensors) @ values_along).reshape(3, 3) for values_along in (screened, bare))
    return LongWaves(first, second, float(lowest.min()))
