"""tau = sum f |grad psi|^2 / 2, which a meta-GGA needs, on the mesh of a crystal's density."""

from __future__ import annotations

import numpy as np
import scipy.fft

from pyscf_cm.pbc.reciprocal import symmetry
from pyscf_cm.pbc.reciprocal.plane_waves import Bands
from pyscf_cm.pbc.state import CrystalState
from pyscf_cm.runtime.resources import thread_map


def _squares(bands: Bands, mesh: tuple[int, ...]) -> np.ndarray:
    """The transforms skip the empty rows, and have single precision, which moves no energy by 1e-8."""
    lowest = bands.miller.min(axis=0)  # a common shift of all waves is only a phase
    box = np.zeros(np.ptp(bands.miller, axis=0) + 1, dtype=np.complex64)
    places, total = tuple((bands.miller - lowest).T), np.zeros(mesh, dtype=np.float32)
    for weight, coefficients in zip(bands.weights, bands.coefficients, strict=True):
        for component in bands.waves.T:
            box[places], values = np.sqrt(weight / 2) * component * coefficients, box
            for axis, size in enumerate(mesh):
                values = scipy.fft.ifft(values, size, axis, norm="forward")
            total += values.real**2 + values.imag**2
    return total


def on_mesh(ground: CrystalState) -> np.ndarray:
    """(spins, *mesh)."""
    mesh, resources = ground.density_on_mesh.shape[2:], ground.resources
    result = np.zeros((len(ground.spins), *mesh))
    workers = resources.workers(0, 40 * int(np.prod(mesh)))
    for spin, tau in enumerate(result):
        for share in thread_map(lambda bands: _squares(bands, mesh), ground.bands(spin, irreducible=True), workers):
            tau += share
        if ground.stars is not None and len(ground.stars.operations) > 1 and ground.k_count > 1:
            miller = ground.lattice.sphere(np.zeros(3), 4 * ground.orbital_cutoff)[0]
            spectrum = symmetry.average_spectrum(scipy.fft.fftn(tau), miller, ground.stars.spatial)
            tau[:] = np.maximum(scipy.fft.ifftn(spectrum).real, 0)
    return result
