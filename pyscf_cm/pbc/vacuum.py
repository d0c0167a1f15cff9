"""Where a cell has vacuum, and whether that is enough to cut the Coulomb kernel there."""

from __future__ import annotations

import numpy as np

from pyscf_cm import kinds
from pyscf_cm.pbc.reciprocal.coulomb import Cut
from pyscf_cm.pbc.state import CrystalState

VACUUM = 1e-3  # a plane's share of the mean density
# Electrons per square bohr outside the fullest half of the cell. Graphene in a cell of 8 angstrom has a third of this.
MOST_STRAY = 1e-3
PERPENDICULAR = 1e-5


def _profile(ground: CrystalState, axis: int) -> np.ndarray:
    return np.asarray(np.moveaxis(ground.density_on_mesh[:, 0].sum(axis=0), axis, 0).mean(axis=(1, 2)))


def thinnest_planes(ground: CrystalState) -> np.ndarray:
    """Along each axis, the least mean density of a plane over that of the cell."""
    return np.array([profile.min() / profile.mean() for profile in (_profile(ground, axis) for axis in range(3))])


def slab_axis(ground: CrystalState) -> int | None:
    """The one axis that crosses a vacuum, if there is just one."""
    empty = np.flatnonzero(thinnest_planes(ground) < VACUUM)
    return int(empty[0]) if len(empty) == 1 else None


def _stray(ground: CrystalState, axis: int) -> float:
    profile, height = _profile(ground, axis), 2 * np.pi / np.linalg.norm(ground.lattice.reciprocal[axis])
    steps = np.arange(2 * len(profile) + 1)
    below = np.concatenate([[0], np.cumsum(np.tile(profile, 2))]) * height / len(profile)
    starts = steps[: len(profile)]
    return float((np.interp(starts + len(profile) / 2, steps, below) - below[starts]).min())


def choose(ground: CrystalState, coulomb: str | None, warn: kinds.Warn) -> Cut | None:
    """For the option ``coulomb``: 'periodic', 'cut', or None for a cut wherever it holds."""
    axis = int(thinnest_planes(ground).argmin()) if coulomb == "cut" else slab_axis(ground)
    if coulomb == "periodic" or axis is None:
        return None
    units = ground.lattice.vectors / np.linalg.norm(ground.lattice.vectors, axis=1)[:, None]
    if abs(np.delete(units, axis, 0) @ units[axis]).max() > PERPENDICULAR:
        cure = f"Make lattice vector {axis + 1} perpendicular to the other two"
        if coulomb == "cut":
            raise ValueError(f"coulomb='cut' needs an upright cell. {cure}.")
    elif _stray(ground, axis) > MOST_STRAY:
        cure = f"Add vacuum along lattice vector {axis + 1}, until the electrons fit in half of it"
    else:
        return Cut(ground.lattice, axis)
    if coulomb == "cut":
        warn(f"There is too little vacuum for the cut Coulomb kernel, which then cuts through the slab. {cure}.")
        return Cut(ground.lattice, axis)
    warn(
        f"This slab feels its periodic images, so its energy depends on the vacuum. {cure}. For a stack of layers give "
        "coulomb='periodic'."
    )
    return None
