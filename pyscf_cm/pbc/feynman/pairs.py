"""The sums over pairs of bands, i at k and j at k + q, of X = <j| exp(iK.r) |i>.

    S = n(G - G') - sum min(f_i, f_j) X* X

Here n is the mean of the densities at k and at k + q. Each pair then stands for itself and its reverse in time, so S is
positive and the f-sum needs no band energies, even where k + q leaves the mesh.

With frozen bands, n is that of the active ones, and a pair counts in S by the share of its two ends that are active. A
pair of an active band and a frozen one adds min(f_i, f_j) |e_i - e_j| X* X / 2 to the f-sum.

A window W takes the share theta = cos^2(pi clip(gap / W - 1/2, 0, 1/2)) of each transition out of the fluid, and makes
it a mode of its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyscf_cm.core import linalg
from pyscf_cm.pbc.feynman.elements import Elements, in_tiles
from pyscf_cm.pbc.feynman.little_group import LittleGroup
from pyscf_cm.pbc.feynman.spin_channel import SpinChannel
from pyscf_cm.pbc.reciprocal.plane_waves import Bands, Lattice, Mesh
from pyscf_cm.runtime.resources import thread_map

Step = tuple[np.ndarray, int, bool]  # of ``LittleGroup.walk``

ROWS = 1024  # of X, for one matrix product
LEAST_GAP, LEAST_SHARE = 1e-7, 1e-10  # a transition below either stays in the fluid


class Sums(NamedTuple):
    blocked: np.ndarray  # what the Pauli principle takes from n to leave S
    gaps: np.ndarray  # of the window's transitions
    amplitudes: np.ndarray  # (transition, K): their parts of S are a* a
    stiffening: np.ndarray | float = 0.0  # what frozen bands add to the f-sum
    left_out: np.ndarray | float = 0.0  # the diagonal of what they would add to ``blocked``, to be summed over K


class _Gram:
    """The sum of weight X* X, from rows that wait until they fill a large matrix product."""

    def __init__(self, size: int) -> None:
        self._sum, self._rows = np.zeros((size, size), dtype=complex), 0
        self._waiting: list[np.ndarray] = []

    def add(self, weights: np.ndarray, x: np.ndarray) -> None:
        self._waiting.append(np.sqrt(weights[weights > 0, None]) * x[weights > 0])
        self._rows += len(self._waiting[-1])
        if self._rows >= ROWS:
            self.total()

    def total(self) -> np.ndarray:
        if self._rows:
            self._sum += linalg.gram(np.concatenate(self._waiting))
        self._waiting, self._rows = [], 0
        return self._sum


def pair_mesh(lattice: Lattice, top: float, cutoff: float) -> Mesh:
    return lattice.mesh(2 * np.sqrt(2 * top) + np.sqrt(2 * cutoff))


def among(bands: Bands, miller: np.ndarray, mesh: Mesh, volume: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """X at q = 0 for the pairs i <= j of the bands at one k, with those i and j."""
    i, j = in_tiles(np.transpose(np.triu_indices(len(bands.weights)))).T
    elements = Elements(miller, mesh, volume)
    values = elements.values(bands)
    return elements(values, values, i, j), i, j


def _explicit_shares(here: Bands, there: Bands, window: float) -> tuple[np.ndarray, np.ndarray]:
    """The gaps and the weights of the transitions, up or down; each way has half."""
    rises = there.energies - here.energies[:, None]
    shares = np.maximum(np.sign(rises) * (here.weights[:, None] - there.weights), 0) / 2
    shares *= np.cos(np.pi * np.clip(abs(rises) / window - 0.5, 0, 0.5)) ** 2
    return abs(rises), shares * ((abs(rises) > LEAST_GAP) & (shares > LEAST_SHARE))


def _along(
    steps: list[Step], first: SpinChannel, second: SpinChannel, q: np.ndarray, elements: Elements, window: float
) -> Sums:
    size = len(elements.places[0])
    blocked_sum, stiffening, left_out = _Gram(size), _Gram(size), np.zeros(size)
    gaps, amplitudes = [np.zeros(0)], [np.zeros((0, size), dtype=complex)]
    there, values = None, np.zeros(0)
    for k, count, continues in steps:
        here, kets = (there, values) if continues and there else (at_k := first.at(k), elements.values(at_k))
        values = elements.values(there := second.at(k + q))
        blocked = count * np.minimum(here.weights[:, None], there.weights)
        rises, shares = _explicit_shares(here, there, window) if window else (blocked, np.zeros_like(blocked))
        above, beyond = here.active(first.frozen)[:, None], there.active(first.frozen)
        active, shares = above / 2 + beyond / 2, shares * (above & beyond)
        pairs = in_tiles(np.argwhere(blocked + shares > 0))
        for start in range(0, len(pairs), ROWS):
            i, j = pairs[start : start + ROWS].T
            x = elements(kets, values, i, j)
            if window and (explicit := shares[i, j] > 0).any():
                gaps.append(rises[i, j][explicit])
                amplitudes.append(np.sqrt(count * shares[i, j][explicit, None]) * x[explicit])
            if first.frozen:
                left_out += (blocked * (1 - active))[i, j] @ (x.real**2 + x.imag**2)
                stiffening.add(blocked[i, j] * abs(here.energies[i] - there.energies[j]) / 2 * (active[i, j] == 0.5), x)
            blocked_sum.add((blocked * active)[i, j], x)
    return Sums(
        blocked_sum.total(),
        np.concatenate(gaps),
        np.concatenate(amplitudes),
        stiffening.total() if first.frozen else 0.0,
        left_out,
    )


def sums(
    first: SpinChannel, second: SpinChannel, q: np.ndarray, miller: np.ndarray, mesh: Mesh, window: float,
    threads: int = 1,
    single: bool = False,
) -> Sums:  # fmt: skip
    elements = Elements(miller, mesh, first.lattice.volume, single)
    group = LittleGroup(first.zone, q, miller, swaps=second is first, moves_fields=not window)
    steps = list(group.walk())
    runs = [steps[run[0] : run[-1] + 1] for run in np.array_split(range(len(steps)), min(threads, len(steps)))]
    parts = thread_map(lambda run: _along(run, first, second, q, elements, window), runs, len(runs))
    blocked, gaps, amplitudes, stiffening, left_out = zip(*parts, strict=True)
    return Sums(
        group.average(sum(blocked[1:], blocked[0])),
        np.concatenate(gaps),
        np.concatenate(amplitudes),
        group.average(np.sum(stiffening, axis=0)) if first.frozen else 0.0,
        sum(left_out),
    )
