"""Exact exchange of the subbands, per electron.

    E_x = -(1/N) sum_ij int q dq / (2 pi)^3  O_ij(q) <phi_i phi_j| v_q |phi_i phi_j>

O_ij is the area that two Fermi discs share when their centres are q apart.
"""

from __future__ import annotations

import numpy as np

from pyscf_cm.jellium.coulomb import Fourier
from pyscf_cm.jellium.ground_state import GroundState
from pyscf_cm.jellium.splines import PARITIES, gauss

# A pair density's spectrum ends at 2 k_F, but for tails from the surfaces. This holds them to 1e-9 Ha.
SPECTRUM_MARGIN = 3.0
LEAST_Q = 1e-4  # below this, q dq has no weight
BLOCK = 2**21  # array elements at a time


def shared_area(q: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    def segment(own: np.ndarray, other: np.ndarray) -> np.ndarray:
        cosine = np.clip((q**2 + own**2 - other**2) / (2 * np.maximum(q, 1e-300) * own), -1, 1)
        return own**2 * (np.arccos(cosine) - cosine * np.sqrt(1 - cosine**2))

    return segment(first, second) + segment(second, first)


def exact_exchange(ground: GroundState, omega: float | None = None) -> float:
    """With 1/r, or with erf(omega r)/r."""
    slabs, radii = ground.slabs, ground.fermi_radii
    top = 2.5 * max(slabs.fermi_wavevector, radii.max()) + SPECTRUM_MARGIN
    kernel = Fourier(ground.quadrature, slabs.edges[1], omega, LEAST_Q, top)
    # Points crowd towards the ends of both intervals of q, where the area has its singularities.
    order = 14 + int(2 * np.sqrt(radii.max() * slabs.edges[1]) + (0 if omega is None else np.sqrt(radii.max() / omega)))
    angles, weights = gauss(np.array([0, np.pi]), order)
    nodes, weights = (1 - np.cos(angles)) / 2, weights * np.sin(angles) / 2
    orbitals = ground.orbitals(ground.quadrature.points)
    pairs = np.array(np.triu_indices(len(radii)))
    energy = 0.0
    for parity in PARITIES:
        i, j = pairs[:, ground.parities[pairs].prod(axis=0) == parity]
        spectra = kernel.project(orbitals[:, i] * orbitals[:, j], parity).T ** 2
        first, second = radii[i, None], radii[j, None]
        inside, across = abs(first - second), 2 * np.minimum(first, second)
        q = np.hstack([inside * nodes, inside + across * nodes])
        measure = np.hstack([inside * weights, across * weights]) * q * shared_area(q, first, second)
        measure *= np.where(i == j, 1, 2)[:, None]
        step = max(1, BLOCK // (q.shape[1] * len(kernel.k)))
        for start in range(0, len(i), step):
            part = slice(start, start + step)
            energy -= np.vdot(measure[part], kernel.strength(q[part]) @ spectra[part, :, None])
    return float(energy / (2 * np.pi) ** 3 / slabs.electrons)
