"""The integral of a correlation energy over the in-plane wavevector q."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from pyscf_cm.jellium.ground_state import GroundState
from pyscf_cm.jellium.slabs import Slabs
from pyscf_cm.jellium.splines import Quadrature, gauss

LONG_RANGE_TOP = 6.0  # times omega: the integrand falls as exp(-q^2 / 2 omega^2)
LONG_RANGE_POINTS = 15
FULL_RANGE_TOP = 12.0  # times k_F; beyond it the energy is that of second order in a local gas
DRPA_POINTS = 4  # in each interval
DRPA_RATIO = 2.0  # at most, between an interval's ends
DRPA_FIRST = 0.02  # times the inverse extent of the system
# Fermi-surface kinks closer than this times k_F share an interval: with many subbands, each one is weak.
DRPA_NARROWEST = 0.02


def squared(top: float, count: int) -> Quadrature:
    """q = top t^2 on Gauss points, for an integrand that goes as powers of sqrt(q)."""
    t, weights = gauss(np.array([0.0, 1.0]), count)
    return Quadrature(top * t**2, 2 * top * t * weights)


def for_fluid(slabs: Slabs, omega: float | None) -> Quadrature:
    full = FULL_RANGE_TOP * slabs.fermi_wavevector
    top = full if omega is None else min(full, LONG_RANGE_TOP * omega)
    # The interaction across the system lives at q of about 1/extent, which needs its share of the points.
    reach = np.sqrt(top * 2 * slabs.edges[1])
    return squared(top, max(LONG_RANGE_POINTS, int(4 * reach), int(16 * np.sqrt(top / slabs.fermi_wavevector))))


def for_drpa(ground: GroundState) -> Quadrature:
    """Split at the kinks |k_i +- k_j|, and geometrically towards both ends."""
    slabs, radii = ground.slabs, ground.fermi_radii
    ends = [DRPA_FIRST / (2 * slabs.edges[1])]
    for kink in np.unique([abs(radii[:, None] - radii), radii[:, None] + radii]):
        if kink > ends[-1] + DRPA_NARROWEST * slabs.fermi_wavevector:
            ends.append(kink)
    ends.append(FULL_RANGE_TOP * slabs.fermi_wavevector)
    pieces = [
        np.geomspace(start, end, int(np.ceil(np.log(end / start) / np.log(DRPA_RATIO))) + 1)[:-1]
        for start, end in itertools.pairwise(ends)
    ]
    return gauss(np.concatenate([[0], *pieces, ends[-1:]]), DRPA_POINTS)


def per_electron(ground: GroundState, q: np.ndarray, weights: np.ndarray, energies: Sequence[float]) -> float:
    return float((q * weights) @ np.array(energies) / (2 * np.pi * ground.slabs.electrons))


def tail(ground: GroundState, omega: float | None) -> float:
    """What lies beyond the largest q at full range, and for an omega so large that it reaches there."""
    top = FULL_RANGE_TOP * ground.slabs.fermi_wavevector
    z, weights = ground.quadrature
    energy = -np.pi * (weights @ ground.density_at(z) ** 2) / (4 * top**3 * ground.slabs.electrons)
    if omega is None:
        return float(energy)
    # Each wavevector K adds exp(-K^2 / 2 omega^2) / K^6; outside the cylinder that is this share of the whole.
    t, measure = gauss(np.array([0.0, 1.0]), 24)
    share = measure * t**2 * np.sqrt(1 - t**2)
    return float(energy * (share @ np.exp(-((top / t) ** 2) / (2 * omega**2))) / share.sum())
