"""Computes the Hessian and the dipole's derivatives from the fewest displaced gradients that symmetry allows."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pyscf.lib import logger

from pyscf_cm.jobs import steps
from pyscf_cm.methods.gaussians.surface import AnyCalculation, GaussianMethod, check_state, starts_of
from pyscf_cm.molecular import starts
from pyscf_cm.molecular.grad import hessian
from pyscf_cm.molecular.starts import Starts
from pyscf_cm.runtime.digest import digest
from pyscf_cm.runtime.store import Store, Values
from pyscf_cm.structure import point_group

SYMMETRIC = 5e-5  # bohr. A larger error would show in the soft modes.
LOPSIDED = 1e-3  # in a force or in the dipole: beyond this the electrons have broken the symmetry
LEAST_SPAN = 0.4  # of the images of an atom's directions, along any line
TRIALS = np.random.RandomState(0).normal(size=(12, 3))


class Move(NamedTuple):
    atom: int
    direction: np.ndarray
    both: bool  # whether no operation turns it round


def _choices(site: np.ndarray) -> Iterator[np.ndarray]:
    yield np.eye(3)
    for first, second in itertools.pairwise(TRIALS):
        yield from (first[None], np.array([first, second]))
        for turned in first - site @ first:
            if np.linalg.norm(turned) > 0.1:
                yield from (turned[None], np.array([turned, second]))


def moves(group: point_group.Group) -> list[Move]:
    found = []
    for atom in np.unique(group.images.min(axis=0)).tolist():
        site, plans = group.rotations[group.images[:, atom] == atom], []
        for directions in _choices(site):
            units = directions / np.linalg.norm(directions, axis=1)[:, None]
            images = np.vstack([site @ unit for unit in units])
            if np.linalg.eigvalsh(3 * images.T @ images / len(images))[0] > LEAST_SPAN**2:
                plans.append([Move(atom, unit, bool((site @ unit @ unit).min() > 1e-10 - 1)) for unit in units])
        found += min(plans, key=count)
    return found


def count(plan: list[Move]) -> int:
    """Of the gradients."""
    return sum(1 + move.both for move in plan)


def assemble(group: point_group.Group, plan: list[Move], changes: list[np.ndarray]) -> np.ndarray:
    """(atom, 3, atoms + 1, 3), from each move's changes for a unit step: the gradient's, and last the dipole's."""
    size = group.images.shape[1]
    normal, right = np.zeros((size, 3, 3)), np.zeros((size, 3, size + 1, 3))
    for (move, sides), (k, rotation) in itertools.product(zip(plan, changes, strict=True), enumerate(group.rotations)):
        for sign, change in zip((1, -1), sides, strict=False):
            atom, direction = group.images[k, move.atom], sign * rotation @ move.direction
            normal[atom] += np.outer(direction, direction)
            right[atom] += np.multiply.outer(direction, np.vstack([group.moved(change[:-1], k), rotation @ change[-1]]))
    return np.linalg.solve(normal, right.reshape(size, 3, -1)).reshape(right.shape)


@dataclass(frozen=True)
class _Step:
    name: str
    key: str
    surface: GaussianMethod
    reference: Starts
    move: Move

    def compute(self, log: logger.Logger) -> Values:
        shift = np.zeros((self.surface.mol.natm, 3))
        shift[self.move.atom] = hessian.DISPLACEMENT * self.move.direction
        sides = hessian.displaced(self.surface.calculation(log), self.reference, shift, self.move.both)
        return {"slopes": np.array([np.vstack(side) for side in sides])}


class Curvature(NamedTuple):
    energy: float
    gradient: np.ndarray
    hessian: np.ndarray  # (atoms, atoms, 3, 3)
    dipole_slopes: np.ndarray  # (atoms, 3, dipole)
    gradients: int  # that it took


def _reference(surface: GaussianMethod, known: Starts, log: logger.Logger) -> Values:
    log.note("Hessian: the reference geometry")
    method = hessian.precise(surface.calculation(log))
    with starts.using(known):
        energy, slopes = method.kernel(), method.derivatives(hessian.CONVERGENCE)
    return {"energy": np.array(energy), "slopes": np.vstack(slopes)}


def run(method: AnyCalculation, store: Store, executor: Executor | None, log: logger.Logger) -> Curvature:
    surface, known = GaussianMethod.of(method), starts_of(method)
    key, positions = surface.key("Hessian", hessian.DISPLACEMENT), surface.mol.atom_coords()
    if is_new := (centre := store.get(key, log)) is None:
        store.prepare()
        store.put(key, "Hessian, reference", centre := _reference(surface, known, log), log)
    assert centre is not None
    check_state(method.e_tot, float(centre["energy"]))
    group, gradient = surface.symmetry(SYMMETRIC), centre["slopes"][:-1]
    dipole = centre["slopes"][-1] - surface.mol.charge * positions.mean(axis=0)
    if max(abs(group.symmetrised(gradient) - gradient).max(), abs(group.rotations @ dipole - dipole).max()) > LOPSIDED:
        group = point_group.trivial(positions)
    plan = moves(group) if len(positions) > 1 else []
    todo = [
        _Step(f"atom {move.atom}, direction {number}", digest(key, move.atom, move.direction.round(6) + 0.0, move.both),
              surface, known, move)
        for number, move in enumerate(plan)
    ]  # fmt: skip
    log.note("Hessian: %d displaced gradients, of %d with no symmetry", count(plan), 6 * len(positions))
    if not is_new and not all(store.has(step.key) for step in todo):
        _reference(surface, known, log)  # for its density and Z-vector
    changes = [(v["slopes"] - centre["slopes"]) / hessian.DISPLACEMENT for v in steps.run(todo, store, executor, log)]
    slopes = assemble(group, plan, changes) if plan else np.zeros((1, 3, 2, 3))
    matrix = slopes[:, :, :-1].transpose(0, 2, 1, 3)
    matrix = (matrix + matrix.transpose(1, 0, 3, 2)) / 2
    return Curvature(float(centre["energy"]), gradient, matrix, slopes[:, :, -1], count(plan))
