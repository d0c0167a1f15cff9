"""Whether a run with fixed occupations has a gap, also between its k points.

The bands of AA-stacked graphene cross on a small circle that no mesh hits. So k.p theory, on the bands at hand, says
where the gap may close, and pw.x then finds the true bands there.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import scipy.optimize

from pyscf_cm.pbc.hosts.espresso import new_bands, program
from pyscf_cm.pbc.hosts.espresso.save import Save
from pyscf_cm.pbc.reciprocal.plane_waves import Lattice
from pyscf_cm.pbc.state import KPoint
from pyscf_cm.runtime.resources import Resources

LEAST_GAP = 4e-3  # hartree: with less, a crystal is run as a metal
REACH = 0.12  # 1/bohr from a k point, within which k.p theory is trusted
WIDE_GAP = 0.12  # hartree: no band moves so far within that reach
DOUBT = 2 * LEAST_GAP  # a predicted gap below this is checked
BELOW, ABOVE = 8, 4  # the filled bands of the model, and the empty ones at new k points
ROUNDS = 3
# The weights of the highest filled and the lowest empty level, in what is minimised.
TARGETS = np.array([[-1, 0], [0, 1], [-1, 1]])


def _edges(points: Sequence[KPoint], filled: int) -> np.ndarray:
    return np.array([point.energies[filled - 1 : filled + 1] for point in points])


def _width(edges: np.ndarray) -> float:
    return float(edges[:, 1].min() - edges[:, 0].max())


def _filled(run: Save) -> int:
    return round(run.points[0][0].occupations.sum() / 2)


def on_mesh(run: Save) -> float:
    """The gap among the run's own levels, in hartree. It is infinite if they have no empty band."""
    filled = round(sum(run.pseudos[label].valence for label in run.labels) / 2)
    return _width(_edges(run.points[0], filled)) if filled < len(run.points[0][0].energies) else np.inf


class _Model:
    """H(k + d) = E + d.p + d^2 / 2, among the bands beside the gap at one k."""

    def __init__(self, point: KPoint, lattice: Lattice, filled: int, directions: np.ndarray) -> None:
        near, self.k, self._top = point.select(slice(max(filled - BELOW, 0), None)), point.k, min(filled, BELOW)
        waves = (np.asarray(point.miller) + point.k) @ lattice.reciprocal @ directions.T
        self._momenta = lattice.volume * np.array([near.orbitals.conj().T * wave @ near.orbitals for wave in waves.T])
        self._levels = np.diag(near.energies)

    def edges(self, steps: np.ndarray) -> np.ndarray:
        levels = np.linalg.eigvalsh(self._levels + np.tensordot(steps, self._momenta, 1))
        return np.asarray(levels[..., self._top - 1 : self._top + 1] + (steps**2).sum(axis=-1)[..., None] / 2)


def _within_reach(steps: np.ndarray) -> np.ndarray:
    return np.asarray(steps / np.maximum(np.linalg.norm(steps, axis=-1, keepdims=True) / REACH, 1))


def _predict(run: Save, points: Sequence[KPoint], directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Near these points, the k of the highest filled level, the lowest empty one and the least direct gap; and the
    two levels at each."""
    models = [_Model(point, run.lattice, _filled(run), directions) for point in points]
    steps = _within_reach(np.array(list(itertools.product(np.linspace(-REACH, REACH, 5), repeat=len(directions)))))
    sampled = np.array([model.edges(steps) for model in models])

    def best(target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        which, start = np.unravel_index((sampled @ target).argmin(), sampled.shape[:2])
        simplex = steps[start] + np.vstack([np.zeros(len(directions)), REACH / 4 * np.eye(len(directions))])
        found = scipy.optimize.minimize(
            lambda step: models[which].edges(_within_reach(step)) @ target, steps[start], method="Nelder-Mead",
            options={"initial_simplex": simplex},
        )  # fmt: skip
        step = _within_reach(found.x)
        return models[which].k + run.lattice.vectors @ (step @ directions) / (2 * np.pi), models[which].edges(step)

    ks, edges = zip(*map(best, TARGETS), strict=True)
    return np.array(ks), np.array(edges)


def is_open(run: Save, periodic: np.ndarray, command: program.Command, resources: Resources) -> bool:
    """Whether a run with no spin, and with at least one empty band, keeps a gap throughout the zone."""
    if (width := on_mesh(run)) < LEAST_GAP or width > WIDE_GAP or not periodic.any():
        return width >= LEAST_GAP
    points, filled = run.points[0], _filled(run)
    known, directions = _edges(points, filled), np.linalg.qr(run.lattice.vectors[periodic].T)[0].T
    for _ in range(ROUNDS):
        ks, predicted = _predict(run, points, directions)
        if _width(np.vstack([known, predicted])) > DOUBT:
            break
        (points,) = new_bands.solve(run, ks, filled + ABOVE, command, resources)
        if _width(known := np.vstack([known, _edges(points, filled)])) < LEAST_GAP:
            return False
    return True
