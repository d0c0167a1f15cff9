"""The way down from a saddle that symmetry has led an optimisation to.

No force breaks a symmetry, so the curvature along such moves is never seen. Lanczos's method finds its lowest value
from a few displaced gradients. Each also gives those of its images, so all symmetry species are searched at once.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg

from pyscf_cm.structure.point_group import Group

STEP = 0.02  # bohr
MOST_GRADIENTS = 12
FLAT = 5e-5  # Ha/bohr^2: a curvature above minus this may be noise. For a proton it is a mode at 36i/cm.
SOFTEST = 3e-3  # Ha/bohr^2, added to the model's Hessian
NEGLIGIBLE = 1e-3
# The search ends early once its lowest value, over the model's, is above STIFF and has stopped falling.
STIFF, SETTLED = 0.1, 0.1


def _matrices(group: Group) -> np.ndarray:
    """The operations on all Cartesian displacements."""
    eye = np.eye(group.images.shape[1])
    return np.array([np.kron(eye[:, image], turn) for image, turn in zip(group.images, group.rotations, strict=True)])


def _rigid(positions: np.ndarray) -> np.ndarray:
    offsets = positions - positions.mean(axis=0)
    moves = [np.broadcast_to(axis, offsets.shape) for axis in np.eye(3)] + [np.cross(a, offsets) for a in np.eye(3)]
    return np.reshape(moves, (6, -1))


def downhill(
    group: Group, change: Callable[[np.ndarray], np.ndarray], model: np.ndarray, forbidden: np.ndarray, images: bool
) -> np.ndarray | None:
    """A direction that breaks the symmetry and has a negative curvature; None if there is none.

    ``change`` gives the gradient's change for a displacement. ``model`` is a rough Hessian, and the rows of
    ``forbidden`` are moves that are not allowed. With ``images``, the energy has all the symmetry of ``group``.
    """
    operations = _matrices(group)
    free = scipy.linalg.null_space(np.vstack([operations.mean(axis=0), _rigid(group.positions), forbidden]), 1e-4)
    if not free.size:
        return None
    model = np.mean([operation @ model @ operation.T for operation in operations], axis=0)
    values, vectors = np.linalg.eigh(free.T @ model @ free)
    scaled = free @ (vectors / np.sqrt(values + SOFTEST)) @ vectors.T  # in these coordinates the model is the identity
    turns = free.T @ operations @ free if images else np.eye(len(values))[None]
    trial, lowest = np.random.RandomState(0).normal(size=len(model)) @ free, []
    tried, answers = np.zeros((2, 0, len(values)))
    for _ in range(MOST_GRADIENTS):
        length = np.linalg.norm(move := scaled @ trial)
        answer = change((STEP / length * move).reshape(-1, 3)).ravel() @ scaled * length / STEP
        size = np.linalg.norm(trial)
        tried, answers = np.vstack([tried, turns @ trial / size]), np.vstack([answers, turns @ answer / size])
        left, weights, basis = np.linalg.svd(tried, full_matrices=False)
        known = weights > 0.05 * weights.max() / np.sqrt(len(turns))
        basis, products = basis[known], (left[:, known] / weights[known]).T @ answers
        levels, states = np.linalg.eigh((products @ basis.T + basis @ products.T) / 2)
        direction = scaled @ (states[:, 0] @ basis)
        if levels[0] < -FLAT * direction @ direction:
            return np.asarray(direction.reshape(-1, 3))
        lowest.append(levels[0])
        if len(basis) == len(values) or (len(lowest) > 3 and lowest[-1] > max(STIFF, (1 - SETTLED) * lowest[-3])):
            break
        trial = answer / np.linalg.norm(answer) + NEGLIGIBLE * np.random.RandomState(len(lowest)).normal(
            size=len(answer)
        )
        trial -= basis.T @ (basis @ trial)
    return None
