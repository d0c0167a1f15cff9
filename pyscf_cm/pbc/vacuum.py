"""Finds the vacuum in a ground state's density, and chooses the cut of the Coulomb kernel there."""

from __future__ import annotations

import numpy as np
import scipy.fft
import scipy.special

from pyscf_cm import kinds
from pyscf_cm.pbc.reciprocal.coulomb import Box, Cut, Sphere, Truncation, Wire
from pyscf_cm.pbc.reciprocal.supercell import Supercell
from pyscf_cm.pbc.state import CrystalState

VACUUM = 1e-3  # a plane's share of the mean density
NEARLY_EMPTY = 4e-3  # beside a vacuum, this is one too: a molecule's box may be narrower along one axis
# Electrons per square bohr outside the fullest half of the cell. Graphene in a cell of 8 angstrom has 8e-4.
MOST_STRAY = 2e-3
PERPENDICULAR = 1e-5
MOST_FAR = 1e-3  # of the pairs of a molecule's electrons, that lie beyond the cut
TOO_FAR = 0.06
MOST_FAR_IN_CHAIN = 3e-3
LEAST_PERIOD = 9.0  # bohr: lattice planes that are closer have no room for a vacuum
FAR_IMAGES = 1000  # cells along a chain, which leaves its neighbours across the vacuum as the nearest images
AS_CRYSTAL = "If the images are meant, as in a stack or a crystal, give coulomb='periodic'."


def thinnest_planes(ground: CrystalState) -> np.ndarray:
    """Along each axis, the least mean density of a plane over that of the cell."""
    return np.array([profile.min() / profile.mean() for profile in ground.profiles])


class TooLittleVacuum(ValueError):
    """Too many electrons reach beyond the cut of the Coulomb kernel. ``excess`` is their share over the limit."""

    def __init__(self, text: str, excess: float = 1.0) -> None:
        super().__init__(text)
        self.excess = excess


def empty_axes(ground: CrystalState) -> list[int]:
    """The axes that cross a vacuum: those that the ground state names, or else those that its density shows."""
    if ground.periodic is not None:
        return [axis for axis in range(3) if not ground.periodic[axis]]
    thinnest = thinnest_planes(ground)
    seen = np.flatnonzero(thinnest < (NEARLY_EMPTY if thinnest.min() < VACUUM else VACUUM)).tolist()
    if len(seen) < 3 and _has_empty_planes(ground, seen):
        raise ValueError(
            "This cell has a vacuum, but the slab or chain does not lie along its lattice vectors. Take a cell in "
            f"which it does, as the jobs of pyscf_cm.solids do by themselves. {AS_CRYSTAL}"
        )
    return seen


def _spectrum(ground: CrystalState, miller: np.ndarray) -> np.ndarray:
    """The density's Fourier coefficients at these Miller indices, over its mean; zero beyond its mesh."""
    spectrum = scipy.fft.fftn(ground.density_on_mesh[:, 0].sum(axis=0))
    inside = (2 * abs(miller) < spectrum.shape).all(axis=-1)
    return np.asarray(spectrum[tuple(np.moveaxis(miller % spectrum.shape, -1, 0))] * inside / spectrum[0, 0, 0])


def _has_empty_planes(ground: CrystalState, axes: list[int]) -> bool:
    """Whether any lattice planes hold no electrons, other than those that the vacuum along these axes explains."""
    miller = ground.lattice.sphere(np.zeros(3), (2 * np.pi / LEAST_PERIOD) ** 2 / 2)[0]
    normals = miller[(np.gcd.reduce(miller, axis=1) == 1) & np.delete(miller, axes, axis=1).any(axis=1)]
    if not len(normals):
        return False
    orders = np.arange(max(ground.density_on_mesh.shape[2:]))
    profiles = scipy.fft.irfft(_spectrum(ground, normals[:, None] * orders[:, None]), norm="forward")
    return bool(profiles.min() < VACUUM)


def _stray(ground: CrystalState, axis: int) -> float:
    profile, height = ground.profiles[axis], 2 * np.pi / np.linalg.norm(ground.lattice.reciprocal[axis])
    steps = np.arange(2 * len(profile) + 1)
    below = np.concatenate([[0], np.cumsum(np.tile(profile, 2))]) * height / len(profile)
    starts = steps[: len(profile)]
    return float((np.interp(starts + len(profile) / 2, steps, below) - below[starts]).min())


def _far_pairs(ground: CrystalState, cut: Sphere | Wire) -> float:
    """The share of the pairs of electrons that lie beyond the cut. It is negative where images reach into the cut."""
    lattice, radius = ground.lattice, cut.radius
    miller, waves = lattice.sphere(np.zeros(3), 6.0)
    x = np.maximum(np.linalg.norm(waves, axis=1) * radius, 1e-3)
    if isinstance(cut, Sphere):
        inside = 4 * np.pi * radius**3 * (np.sin(x) - x * np.cos(x)) / x**3
    else:
        length = np.linalg.norm(lattice.vectors[cut.axis])
        inside = 2 * np.pi * radius**2 * length * scipy.special.j1(x) / x * (miller[:, cut.axis] == 0)
    far = float(1 - abs(_spectrum(ground, miller)) ** 2 * np.exp(-((x / radius) ** 2)) @ inside / lattice.volume)
    ripples = 2 * min(thinnest_planes(ground).min(), VACUUM)  # which plane waves leave in a vacuum of any size
    return far - float(np.clip(far, 0, ripples))


def _around_molecule(ground: CrystalState, radius: float | None, warn: kinds.Warn) -> Sphere:
    """A small box moves the fluid's energy by a third of what it moves the mean field's, or less."""
    sphere = Sphere(radius or Supercell(ground.lattice, (1, 1, 1)).shortest / 2)
    far, cure = abs(_far_pairs(ground, sphere)), "Make it twice as long as the molecule with 2.5 angstrom added."
    if radius and far > MOST_FAR:
        raise TooLittleVacuum(
            f"coulomb={radius:g} is less than the molecule's size, or reaches its images. Along each axis the box "
            "must hold the molecule and that radius.",
            far / MOST_FAR,
        )
    if far > TOO_FAR:
        raise TooLittleVacuum(f"The box is too small to keep this molecule from its images. {cure} {AS_CRYSTAL}")
    if far > MOST_FAR:
        warn(f"The box is too small for the mean field, and so this energy, to be converged in its size. {cure}")
    return sphere


def _in_box(ground: CrystalState) -> Box:
    """A pair of electrons must lie within half the box along each axis, with the range of the interaction's blur."""
    far = 0.0
    for axis, profile in enumerate(ground.profiles):
        _require_upright(ground, axis)
        steps, length = np.arange(len(profile)) / len(profile), np.linalg.norm(ground.lattice.vectors[axis])
        places = (steps - np.angle(-profile @ np.exp(2j * np.pi * steps)) / (2 * np.pi)) % 1 * length
        shares = (profile - profile.min()) / profile.sum()
        far += shares @ scipy.special.erfc((length / 2 - abs(places[:, None] - places)) / 2) @ shares / 2
    if far > MOST_FAR:
        raise TooLittleVacuum(
            "This box is too small for coulomb='box'. Make each edge twice as long as the molecule is along it, with "
            "its covalent radii and 1.7 angstrom added.",
            far / MOST_FAR,
        )
    return Box(ground.lattice)


def _require_upright(ground: CrystalState, axis: int) -> None:
    units = ground.lattice.vectors / np.linalg.norm(ground.lattice.vectors, axis=1)[:, None]
    if abs(np.delete(units, axis, 0) @ units[axis]).max() > PERPENDICULAR:
        raise ValueError(
            "In this cell the Coulomb kernel cannot be cut off in the vacuum, so the energy would depend on it. Make "
            f"lattice vector {axis + 1} perpendicular to the other two. {AS_CRYSTAL}"
        )


def _across_slab(ground: CrystalState, axis: int) -> Cut:
    _require_upright(ground, axis)
    if (stray := _stray(ground, axis)) > MOST_STRAY:
        raise TooLittleVacuum(
            f"There is too little vacuum to keep this slab from its images. Add vacuum along lattice vector "
            f"{axis + 1}, until the electrons fit in half of it. {AS_CRYSTAL}",
            stray / MOST_STRAY,
        )
    return Cut(ground.lattice, axis)


def _around_chain(ground: CrystalState, axis: int) -> Wire:
    _require_upright(ground, axis)
    a, b, c = np.where(np.arange(3) == axis, FAR_IMAGES, 1).tolist()
    wire = Wire(ground.lattice, axis, Supercell(ground.lattice, (a, b, c)).shortest / 2)
    if _far_pairs(ground, wire) > MOST_FAR_IN_CHAIN:
        raise TooLittleVacuum(
            "There is too little vacuum to keep this chain from its images. Across it, make the cell twice as wide as "
            f"the chain with 4.5 angstrom added. {AS_CRYSTAL}"
        )
    return wire


def choose(ground: CrystalState, coulomb: str | float | None, warn: kinds.Warn) -> Truncation | None:
    """The cut for ``coulomb``: 'periodic', 'cut', 'box', a sphere's radius, or None for any that is needed."""
    if coulomb == "periodic":
        return None
    at_gamma = ground.k_count == 1 and not ground.points[0][0].k.any()
    radius = coulomb if isinstance(coulomb, float) else None
    empty = [0, 1, 2] if radius or coulomb == "box" else empty_axes(ground)
    if coulomb == "cut" and not empty:
        empty = [int(thinnest_planes(ground).argmin())]
    if len(empty) == 3:
        if at_gamma:
            return _in_box(ground) if coulomb == "box" else _around_molecule(ground, radius, warn)
        if coulomb is None and ground.periodic is None:  # with k points, molecules in a box are a crystal of them
            return None
        raise ValueError(f"A molecule in a box is run at Gamma alone, and this one has other k points. {AS_CRYSTAL}")
    if len(empty) == 2:
        return _around_chain(ground, 3 - sum(empty))
    return _across_slab(ground, empty[0]) if empty else None
