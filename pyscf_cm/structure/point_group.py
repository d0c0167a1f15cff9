"""A molecule's symmetry operations, within a tolerance. PySCF gives those of D2h's subgroups alone."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.optimize
import scipy.spatial

SWEEPS = 30  # of making the positions and the operations agree


@dataclass(frozen=True)
class Group:
    """Operation k turns about the atoms' mean place by ``rotations[k]``, and takes atom a to ``images[k, a]``.

    A linear molecule has those of a fourfold axis.
    """

    rotations: np.ndarray
    images: np.ndarray
    positions: np.ndarray  # the nearest that have this symmetry exactly

    def moved(self, vectors: np.ndarray, operation: int) -> np.ndarray:
        result = np.empty_like(vectors)
        result[self.images[operation]] = vectors @ self.rotations[operation].T
        return result

    def symmetrised(self, vectors: np.ndarray) -> np.ndarray:
        """Of one vector on each atom."""
        return np.mean([self.moved(vectors, k) for k in range(len(self.images))], axis=0)

    def keeping(self, allowed: Callable[[np.ndarray], bool]) -> Group:
        kept = [k for k, image in enumerate(self.images) if allowed(image)]
        return Group(self.rotations[kept], self.images[kept], self.positions)

    @property
    def symmetry_number(self) -> int:
        return len(np.unique(self.images[np.linalg.det(self.rotations) > 0], axis=0))


def trivial(positions: np.ndarray) -> Group:
    return Group(np.eye(3)[None], np.arange(len(positions))[None], positions)


def axis_of(positions: np.ndarray, tolerance: float) -> np.ndarray | None:
    """That of a linear molecule, with two directions across it after it."""
    offsets = positions - positions.mean(axis=0)
    frame = np.linalg.eigh(offsets.T @ offsets)[1].T[::-1]
    return frame if np.linalg.norm(offsets @ frame[1:].T, axis=1).max() < tolerance else None


def _frame(first: np.ndarray, second: np.ndarray, hand: int) -> np.ndarray:
    normal = np.cross(first, second)
    rows = np.array([first, np.cross(normal, first), hand * normal])
    return np.asarray(rows / np.maximum(np.linalg.norm(rows, axis=1), 1e-300)[:, None])


def _candidates(offsets: np.ndarray, kinds: np.ndarray, tolerance: float) -> list[np.ndarray]:
    """An operation is known by its hand, and by where it takes two atoms."""
    if (frame := axis_of(offsets, tolerance)) is not None:
        swaps = np.eye(3), np.eye(3)[[0, 2, 1]]
        return [frame.T @ (swap * signs) @ frame for swap in swaps for signs in itertools.product((1, -1), repeat=3)]
    radii = np.linalg.norm(offsets, axis=1)
    a = int(radii.argmax())
    b = int(np.linalg.norm(np.cross(offsets[a], offsets), axis=1).argmax())
    like = [np.flatnonzero((kinds == kinds[own]) & (abs(radii - radii[own]) < 2 * tolerance)) for own in (a, b)]
    span, source = np.linalg.norm(offsets[a] - offsets[b]), _frame(offsets[a], offsets[b], 1)
    return [
        _frame(offsets[i], offsets[j], hand).T @ source
        for i, j, hand in itertools.product(like[0], like[1], (1, -1))
        if abs(np.linalg.norm(offsets[i] - offsets[j]) - span) < 2 * tolerance
    ]


def _best_fit(offsets: np.ndarray, image: np.ndarray, near: np.ndarray) -> np.ndarray:
    """The rotation that takes the atoms to their images. ``near`` settles it where they lie in a plane or a line."""
    left, _, right = np.linalg.svd(offsets[image].T @ offsets + 1e-3 * near)
    return np.asarray(left @ right)


def _proper_fit(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Kabsch's rotation, which is never a reflection."""
    left, _, right = np.linalg.svd(target.T @ source)
    return np.asarray(left * [1, 1, np.linalg.det(left @ right)] @ right)


def are_congruent(first: np.ndarray, second: np.ndarray, kinds: Sequence[Sequence[object]], tolerance: float) -> bool:
    """Whether a rotation takes each atom of the first to within ``tolerance`` of one of its kind in the second.

    ``kinds`` has a row for each structure. Mirror images are not congruent.
    """
    ours, theirs = (places - places.mean(axis=0) for places in (first, second))
    same = np.equal.outer(*([str(kind) for kind in row] for row in kinds))
    radii, others = np.linalg.norm(ours, axis=1), np.linalg.norm(theirs, axis=1)
    a = int(radii.argmax())
    b = int(np.linalg.norm(np.cross(ours[a], ours), axis=1).argmax())
    like = [np.flatnonzero(same[own] & (abs(others - radii[own]) < 2 * tolerance)) for own in (a, b)]
    for i, j in itertools.product(*like):
        turn = _proper_fit(ours[[a, b]], theirs[[i, j]])
        distances = scipy.spatial.distance.cdist(ours @ turn.T, theirs) + 1e3 * ~same
        image = scipy.optimize.linear_sum_assignment(distances)[1]
        if np.linalg.norm(ours @ _proper_fit(ours, theirs[image]).T - theirs[image], axis=1).max() < tolerance:
            return True
    return False


def _is_closed(images: np.ndarray) -> bool:
    known = {tuple(image) for image in images}
    return all(tuple(first[second]) in known for first in images for second in images)


def find(positions: np.ndarray, kinds: Sequence[object], tolerance: float) -> Group:
    """Operations that take each atom to within ``tolerance`` of one of its kind."""
    centre, labels = positions.mean(axis=0), np.unique([str(kind) for kind in kinds], return_inverse=True)[1]
    offsets = positions - centre
    if len(positions) == 1:
        return trivial(positions)
    tree, found = scipy.spatial.cKDTree(offsets), []
    for guess in _candidates(offsets, labels, tolerance):
        image = tree.query(offsets @ guess.T)[1]
        if len(set(image)) == len(image) and (labels[image] == labels).all():
            rotation = guess if axis_of(offsets, tolerance) is not None else _best_fit(offsets, image, guess)
            if np.linalg.norm(offsets @ rotation.T - offsets[image], axis=1).max() < tolerance:
                found.append((rotation, image))
    if not found:
        return trivial(positions)
    rotations, images = (np.array(part) for part in zip(*found, strict=True))
    hands = np.linalg.det(rotations) > 0
    if not _is_closed(images) or hands.sum() not in (len(hands), len(hands) / 2):  # some miss the tolerance narrowly
        return find(positions, kinds, tolerance / 2)
    for _ in range(SWEEPS):
        offsets = Group(rotations, images, offsets).symmetrised(offsets)
        rotations = np.array([_best_fit(offsets, *pair) for pair in zip(images, rotations, strict=True)])
    return Group(rotations, images, offsets + centre)
