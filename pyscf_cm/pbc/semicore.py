"""Semicore bands: those of closed shells that a pseudopotential leaves below the valence, as sodium's 2s and 2p."""

from __future__ import annotations

import numpy as np

from pyscf_cm import kinds
from pyscf_cm.pbc.reciprocal import plane_waves
from pyscf_cm.pbc.reciprocal.supercell import Supercell
from pyscf_cm.pbc.state import CrystalState

# The electrons in closed shells below the valence, from each atomic number on: a noble gas's, and full d and f shells.
CORES = ((87, 86), (81, 78), (72, 68), (55, 54), (49, 46), (37, 36), (31, 28), (19, 18), (11, 10), (3, 2), (0, 0))
APART = 0.02  # hartree: the least gap between frozen and active bands
TAILS = 0.03  # of a semicore band, that may lie nearer to other atoms
FULL = 1e-3  # of a band, that may be missing


def bands(number: int, charge: float) -> int:
    """Of an atom with this atomic number, whose pseudopotential has this charge."""
    core = next(electrons for first, electrons in CORES if number >= first)
    return max(0, round(charge - (number - core)) // 2)


def _is_apart(ground: CrystalState, count: int) -> bool:
    """Whether so many of the lowest bands are full, and lie below all others."""
    highest, lowest, full = -np.inf, np.inf, 2 / len(ground.points)
    for point in (point for spin in ground.points for point in spin):
        order = np.argsort(point.energies)
        if len(order) < count or point.occupations[order[:count]].min(initial=full) < full * (1 - FULL):
            return False
        highest = max(highest, point.energies[order[:count]].max(initial=-np.inf))
        lowest = min(lowest, point.energies[order[count:]].min(initial=np.inf))
    return bool(lowest - highest > APART)


def _foreign_shares(ground: CrystalState, count: int) -> np.ndarray:
    """For each of the lowest bands at one k point, its share in the Voronoi cells of atoms that have no semicore."""
    atoms, lattice, point = ground.atoms, ground.lattice, ground.points[0][0]
    if all(atoms.cores):
        return np.zeros(count)
    mesh, cell = lattice.mesh(2 * np.sqrt(2 * ground.orbital_cutoff)), Supercell(lattice, (1, 1, 1))
    places = plane_waves.fractions(mesh) @ lattice.vectors
    nearest, foreign = np.full(len(places), np.inf), np.zeros(len(places), dtype=bool)
    for position, core in zip(atoms.positions, atoms.cores, strict=True):
        distances = cell.nearest_distance(places - position)
        foreign[distances < nearest], nearest = not core, np.minimum(distances, nearest)
    lowest = ground.on_plane_waves(point.select(np.argsort(point.energies)[:count]))
    squares = (abs(plane_waves.periodic_part(lowest.miller, band, mesh)) ** 2 for band in lowest.coefficients)
    return np.array([square[foreign].sum() / square.sum() for square in squares])


def settle(ground: CrystalState, frozen: int, warn: kinds.Warn) -> int:
    """The number of bands to freeze. ``set_frozen()`` stops below any band of the valence, as an anion's s is."""
    if not frozen:
        return 0
    most = int(ground.electrons / 2 - FULL)
    possible = [count for count in range(min(frozen, most) + 1) if _is_apart(ground, count)]
    if isinstance(frozen, kinds.ChemicalCore):
        foreign = np.cumsum([0, *_foreign_shares(ground, possible[-1])])
        possible = [count for count in possible if foreign[count] < 0.5 + TAILS * count]
    if frozen == possible[-1]:
        return frozen
    if not isinstance(frozen, kinds.ChemicalCore):
        raise ValueError(
            f"frozen={frozen} leaves no active electron, or cuts through bands that touch or are not full. Freeze "
            f"whole shells, as frozen={possible[-1]} or set_frozen() does."
        )
    warn(
        f"Of {frozen} semicore bands only the lowest {possible[-1]} lie apart from the valence, so only those are "
        "frozen. In an energy difference, freeze the same shells on both sides."
    )
    return possible[-1]
