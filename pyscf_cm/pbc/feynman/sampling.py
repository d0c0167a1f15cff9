"""The bands on a uniform k mesh, in their host's basis: the ground state's own, or new ones in its potential."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize

from pyscf_cm.pbc.reciprocal import zone as zones
from pyscf_cm.pbc.reciprocal.zone import Grid, Zone
from pyscf_cm.pbc.state import BandSolver, CrystalState, KPoint

LEAST_OCCUPATION = 1e-7
NO_LEVEL = 1e5  # hartree: PySCF pads the levels of a nearly dependent basis with huge ones
TOUCHING = 1e-4  # hartree: a gap that is no gap


@dataclass(frozen=True)
class Sample:
    """One spin's bands at the first k of each star, by its index."""

    zone: Zone
    points: dict[int, KPoint]


def own_grid(ground: CrystalState) -> Grid | None:
    return None if ground.kmesh is None else Grid(ground.kmesh, tuple(ground.spins[0][0].k))


def is_at_hand(ground: CrystalState, grid: Grid) -> bool:
    given = own_grid(ground)
    return given is not None and given.mesh == grid.mesh and given.holds(np.array(grid.origin))


def smearing(ground: CrystalState) -> float:
    """Its width; 0 if there is none."""
    return ground.smearing.width if ground.smearing else 0.0


def widest_window(ground: CrystalState) -> float:
    """How far above the Fermi level the mean field has all bands."""
    half, widths = 1 / len(ground.spins), []
    for spin in range(len(ground.spins)):
        points = ground.all_bands(spin)
        filled = max(point.energies[point.occupations > half].max(initial=-np.inf) for point in points)
        widths.append(min(point.energies[point.energies < NO_LEVEL].max() for point in points) - filled)
    return float(min(widths))


def _occupy(ground: CrystalState, spin: int, levels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """As the mean field would, with its number of electrons of this spin. ``levels`` is (k, band)."""
    full, smeared = 2 / len(ground.spins), ground.smearing
    bands = sum(point.occupations.sum() for point in ground.spins[spin]) / ground.k_count / full
    whole = np.broadcast_to(np.arange(levels.shape[1]) < round(bands), levels.shape)
    if smeared is None or not TOUCHING**2 < bands < levels.shape[1] - TOUCHING**2:
        if levels[~whole].min(initial=np.inf) < levels[whole].max(initial=-np.inf) + TOUCHING:
            raise NotImplementedError(
                "The bands overlap or touch between the mean field's k points, so this is a metal or a semimetal. "
                "Run the mean field with smearing, such as mf.smearing(0.01)."
            )
        return full * whole

    def shares(fermi_level: float) -> np.ndarray:
        return smeared.shares(levels - fermi_level)

    lowest, highest = levels.min() - 40 * smeared.width, levels[levels < NO_LEVEL].max() + 40 * smeared.width
    return full * shares(scipy.optimize.brentq(lambda mu: weights @ shares(mu).sum(axis=1) - bands, lowest, highest))


def _select(zone: Zone, points: dict[int, KPoint], window: float) -> Sample:
    """The occupied bands, and the empty ones that a transition within the window reaches."""
    filled = {index: point.occupations > LEAST_OCCUPATION for index, point in points.items()}
    top = max(point.energies[filled[index]].max(initial=-np.inf) for index, point in points.items())
    kept = {}
    for index, point in points.items():
        keep = filled[index] | (point.energies < top + window) if window else filled[index]
        kept[index] = replace(point, occupations=point.occupations * filled[index]).select(keep)
    return Sample(zone, kept)


def from_mean_field(ground: CrystalState, grid: Grid, window: float) -> list[Sample]:
    samples = []
    for spin in range(len(ground.spins)):
        given = ground.all_bands(spin)
        points = dict(zip(grid.index(np.array([point.k for point in given])).tolist(), given, strict=True))
        zone = zones.of(grid, ground.stars)
        mirrored = ((points[index], points[grid.number(-points[index].k)]) for index in zone.counts)
        if not grid.is_kept_by(-np.eye(3)) or not all(ground.basis.are_reverses(*pair) for pair in mirrored):
            zone = zones.of(grid, ground.stars, time_reversal=False)
        samples.append(_select(zone, {index: points[index] for index in zone.counts}, window))
    return samples


def from_potential(new_bands: BandSolver, grid: Grid, window: float) -> list[Sample]:
    ground, zone = new_bands.ground, zones.of(grid, new_bands.ground.stars)
    ks, weights = grid.points[list(zone.counts)], np.array(list(zone.counts.values())) / grid.size
    samples = []
    for spin, empty in enumerate(new_bands.points(ks)):
        occupations = _occupy(ground, spin, np.array([point.energies for point in empty]), weights)
        points = [replace(point, occupations=row) for point, row in zip(empty, occupations, strict=True)]
        samples.append(_select(zone, dict(zip(zone.counts, points, strict=True)), window))
    return samples
