"""tau = sum f |grad psi|^2 / 2, which a meta-GGA needs, on the mesh of a crystal's density."""

from __future__ import annotations

import numpy as np
import scipy.fft

from pyscf_cm.pbc.reciprocal import band_mesh, symmetry
from pyscf_cm.pbc.state import CrystalState


def on_mesh(ground: CrystalState) -> np.ndarray:
    """(spins, *mesh). The transforms have single precision, which moves no energy by 1e-8."""
    mesh = ground.density_on_mesh.shape[2:]
    result = np.zeros((len(ground.spins), *mesh))
    for spin, tau in enumerate(result):
        parts = [
            ground.on_plane_waves(point, count / ground.k_count) for point, count in ground.irreducible_points(spin)
        ]
        tau += band_mesh.sum_of_squares(parts, mesh, ground.resources, single=True, gradients=True) / 2
        if ground.stars is not None and len(ground.stars.operations) > 1 and ground.k_count > 1:
            miller = ground.lattice.sphere(np.zeros(3), 4 * ground.orbital_cutoff)[0]
            spectrum = symmetry.average_spectrum(scipy.fft.fftn(tau), miller, ground.stars.spatial)
            tau[:] = np.maximum(scipy.fft.ifftn(spectrum).real, 0)
    return result
