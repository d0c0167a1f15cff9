"""Starting magnetic moments from what files say of spin. All are in Bohr magnetons."""

from __future__ import annotations

import numpy as np

ONLY_A_START = "moments_are_a_start"  # a key of ASE's info: their sum is not the number of unpaired electrons
LEAST = 0.05  # a run's moment below this is noise
OFF_AXIS = 0.02  # of the largest moment


def collinear(vectors: np.ndarray) -> np.ndarray:
    """Return the moments along the one axis that they share, with the first of the largest pointing up."""
    lengths = np.linalg.norm(vectors, axis=1)
    if not lengths.any():
        return np.asarray(lengths)
    axis = vectors[lengths.round(6).argmax()] / lengths.max()
    if np.linalg.norm(np.cross(vectors, axis), axis=1).max() > OFF_AXIS * lengths.max():
        raise ValueError("Its moments are not collinear, and only collinear spin is supported. Put them on one axis.")
    return np.asarray((vectors @ axis).round(4) + 0.0)


def with_total(start: np.ndarray, total: float) -> np.ndarray:
    """Return moments that add up to ``total``. Parallel ones are scaled, and opposed ones keep their order."""
    if not start.any():
        return np.full(len(start), total / len(start))
    if start.min() >= 0 or start.max() <= 0:
        return np.asarray(start * total / start.sum() + 0.0)
    return np.asarray(start + abs(start) * (total - start.sum()) / abs(start).sum())


def of_run(on_atoms: np.ndarray, total: float | None) -> np.ndarray:
    """Return a start from a run's moments within spheres, rounded so that equivalent atoms are alike."""
    rounded = on_atoms.round(1) + 0.0
    if total is None or (abs(total) < LEAST and (abs(rounded.sum()) < LEAST)):
        return rounded
    return with_total(rounded, round(total, 2))
