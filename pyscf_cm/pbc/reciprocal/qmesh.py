"""The shifted q mesh, reduced by the symmetry that the ground state really has."""

from __future__ import annotations

import numpy as np
import scipy.fft

from pyscf_cm.pbc.reciprocal import plane_waves, symmetry
from pyscf_cm.pbc.reciprocal.plane_waves import Lattice, Mesh, codes
from pyscf_cm.pbc.state import CrystalState

SPACING = 0.42  # 1/bohr between q points, at most: 3x3x3 for silicon, within 0.1% of denser meshes
# The SCF's own mesh breaks the symmetry of the density by less than this, relative to its mean.
DENSITY_ERROR = 2e-4
DENSITY_CUTOFF = 10.0  # hartree: the waves on which the density is compared


def automatic(lattice: Lattice, spacing: float = SPACING) -> Mesh:
    a, b, c = (int(np.ceil(length / spacing)) for length in np.linalg.norm(lattice.reciprocal, axis=1))
    return a, b, c


def true_rotations(ground: CrystalState) -> list[np.ndarray]:
    """The crystal's rotations, acting as q @ R, that also keep the k points and each spin's density."""
    lattice = ground.lattice
    spectra = scipy.fft.fftn(ground.density_on_mesh[:, 0], axes=plane_waves.AXES, norm="forward")
    miller = lattice.sphere(np.zeros(3), min(DENSITY_CUTOFF, ground.orbital_cutoff))[0]
    points = np.array([point.k for point in ground.spins[0]])
    sampled = np.unique(codes(np.vstack([points, -points])))

    def density(indices: np.ndarray) -> np.ndarray:
        return spectra[(slice(None), *indices.T)]

    kept: dict[bytes, np.ndarray] = {}
    given = ground.stars.spatial if ground.stars else []  # on rounded positions, a host may have found more than spglib
    for operation in (*given, *symmetry.space_group(lattice, ground.atoms.labels, ground.atoms.positions)):
        rotation = operation.rotation
        if rotation.tobytes() not in kept and np.isin(codes(points @ rotation), sampled).all():
            change = density(miller @ rotation) - density(miller) * operation.phases(miller)
            if abs(change).max() < DENSITY_ERROR * spectra[:, 0, 0, 0].real.sum():
                kept[rotation.tobytes()] = rotation
    return list(kept.values())


def shifted(mesh: Mesh, rotations: list[np.ndarray], flat: tuple[int, ...] = ()) -> tuple[np.ndarray, np.ndarray]:
    """The independent points of q = (j + 1/2)/n and their weights, which add up to 1. q and -q are always merged.

    Along the axes ``flat`` they are j/n.
    """
    return independent(plane_waves.fractions(mesh) + 0.5 / np.array(mesh) * ~np.isin(range(3), flat), rotations)


def independent(qs: np.ndarray, rotations: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Of any points with equal weights: the independent ones, and their weights."""
    qs, turns = qs % 1, np.array([np.eye(3), *rotations])
    images, own = codes(qs @ np.concatenate([turns, -turns])), codes(qs)
    chosen, owners = [], np.full(len(qs), -1)
    while (free := owners < 0).any():
        chosen.append(first := int(free.argmax()))
        owners[free & np.isin(own, images[:, first])] = len(chosen) - 1
    return qs[chosen] - (qs[chosen] > 0.5), np.bincount(owners) / len(qs)
