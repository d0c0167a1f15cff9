"""Where a cell has vacuum, and whether that is enough to cut the Coulomb kernel there."""

from __future__ import annotations

import numpy as np
import scipy.fft

from pyscf_cm import kinds
from pyscf_cm.pbc.reciprocal.coulomb import Cut, Sphere, Truncation
from pyscf_cm.pbc.reciprocal.supercell import Supercell
from pyscf_cm.pbc.state import CrystalState

VACUUM = 1e-3  # a plane's share of the mean density
# Electrons per square bohr outside the fullest half of the cell. Graphene in a cell of 8 angstrom has 8e-4.
MOST_STRAY = 2e-3
PERPENDICULAR = 1e-5
MOST_FAR = 1e-3  # of the pairs of a molecule's electrons, that lie beyond the cut


def thinnest_planes(ground: CrystalState) -> np.ndarray:
    """Along each axis, the least mean density of a plane over that of the cell."""
    return np.array([profile.min() / profile.mean() for profile in ground.profiles])


def slab_axis(ground: CrystalState) -> int | None:
    """The one axis that crosses a vacuum, if there is just one."""
    empty = np.flatnonzero(thinnest_planes(ground) < VACUUM)
    return int(empty[0]) if len(empty) == 1 else None


def _stray(ground: CrystalState, axis: int) -> float:
    profile, height = ground.profiles[axis], 2 * np.pi / np.linalg.norm(ground.lattice.reciprocal[axis])
    steps = np.arange(2 * len(profile) + 1)
    below = np.concatenate([[0], np.cumsum(np.tile(profile, 2))]) * height / len(profile)
    starts = steps[: len(profile)]
    return float((np.interp(starts + len(profile) / 2, steps, below) - below[starts]).min())


def _far_pairs(ground: CrystalState, radius: float) -> float:
    """The share of the pairs of electrons whose distance is beyond ``radius``, which has no image within it."""
    miller, waves = ground.lattice.sphere(np.zeros(3), 6.0)
    spectrum = scipy.fft.rfftn(ground.density_on_mesh[:, 0].sum(axis=0), norm="forward")
    squares = abs(spectrum[tuple(np.where(miller[:, 2:] < 0, -miller, miller).T)] / spectrum[0, 0, 0]) ** 2
    x = np.maximum(np.linalg.norm(waves, axis=1) * radius, 1e-3)
    ball = 4 * np.pi * radius**3 * (np.sin(x) - x * np.cos(x)) / x**3
    return float(1 - squares * np.exp(-((x / radius) ** 2)) @ ball / ground.lattice.volume)


def _around_molecule(ground: CrystalState, warn: kinds.Warn, radius: float | None = None) -> Sphere:
    sphere = Sphere(radius or Supercell(ground.lattice, (1, 1, 1)).shortest / 2)
    if radius and abs(_far_pairs(ground, radius)) > MOST_FAR:  # it is negative where images reach into the sphere
        warn(
            f"coulomb={radius:g} is less than the molecule's size, or reaches its images. Along each axis the box "
            "must hold the molecule and that radius."
        )
    elif _far_pairs(ground, sphere.radius) > MOST_FAR:
        warn(
            "The box is too small for this molecule's energy to be free of it. Along every axis, make it twice as "
            "long as the molecule with 2.5 angstrom added."
        )
    return sphere


def choose(ground: CrystalState, coulomb: str | float | None, warn: kinds.Warn) -> Truncation | None:
    """For the option ``coulomb``: 'periodic', 'cut', a sphere's radius, or None for a cut wherever it holds."""
    if coulomb == "periodic":
        return None
    seen = np.flatnonzero(thinnest_planes(ground) < VACUUM).tolist()
    empty = seen if ground.periodic is None else [axis for axis in range(3) if not ground.periodic[axis]]
    at_gamma = ground.k_count == 1 and not ground.points[0][0].k.any()
    if isinstance(coulomb, float):
        if not at_gamma:
            raise ValueError("A radius for coulomb needs a molecule in a box, at Gamma. Use 'cut' or 'periodic'.")
        return _around_molecule(ground, warn, coulomb)
    if len(empty) == 3 and at_gamma:
        return _around_molecule(ground, warn)
    if coulomb == "cut" and len(empty) != 1:
        empty = [int(thinnest_planes(ground).argmin())]
    if len(empty) != 1:
        if ground.periodic is not None and (empty or len(seen) == 1 or (len(seen) == 3 and at_gamma)):
            warn(
                "This cell has vacuum, but its Coulomb kernel stays periodic, so its energy depends on the vacuum. "
                "Set pbc to False across a slab, or along all axes for a molecule at Gamma; or give "
                "coulomb='periodic'."
            )
        return None
    (axis,) = empty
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
