"""Semicore bands: those of closed shells that a pseudopotential leaves below the valence, as sodium's 2s and 2p."""

from __future__ import annotations

import numpy as np

from pyscf_cm import kinds
from pyscf_cm.pbc.state import CrystalState

# The electrons in closed shells below the valence, from each atomic number on: a noble gas's, and full d and f shells.
CORES = ((87, 86), (81, 78), (72, 68), (55, 54), (49, 46), (37, 36), (31, 28), (19, 18), (11, 10), (3, 2), (0, 0))
APART = 0.02  # hartree: the least gap between frozen and active bands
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


def settle(ground: CrystalState, frozen: int, warn: kinds.Warn) -> int:
    """The number of bands to freeze. ``set_frozen()`` stops below a shell that overlaps the valence."""
    if not frozen:
        return 0
    most = int(ground.electrons / 2 - FULL)
    possible = [count for count in range(min(frozen, most) + 1) if _is_apart(ground, count)]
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
