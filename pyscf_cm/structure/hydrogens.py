"""The hydrogens of structures from diffraction, which X-rays miss or put too near their atoms."""

from __future__ import annotations

import numpy as np
from ase import Atoms
from ase.data import covalent_radii

from pyscf_cm.structure import bonding, checks

# X-ray files have 0.93 to 1.00, 0.86 to 0.91 and 0.82 to 0.85. A median below these marks one.
SHORT_BONDS = {"C": 1.02, "N": 0.96, "O": 0.92}
# The means of neutron diffraction, as the Cambridge Structural Database normalises them (Allen and Bruno, 2010).
NEUTRON_BONDS = {"C": 1.089, "N": 1.015, "O": 0.993}
# Pauling's bond order is exp((single - length) / DECAY), with a single bond as the sum of these radii.
RADII, DECAY = {6: 0.77, 7: 0.72, 8: 0.68}, 0.308
LEAST_VALENCE = {6: 3.5, 7: 2.4, 8: 1.3}  # a benzene with no hydrogens has 3.2
ORGANIC = (1, 6, 7, 8, 9, 16, 17, 35, 53)


def lacking(atoms: Atoms) -> list[int]:
    """The C, N and O of organic matter whose bonds are too few for them."""
    bonds = bonding.bonds(atoms)
    radii = np.array([RADII.get(number, covalent_radii[number]) for number in atoms.numbers])
    orders = np.exp((radii[bonds.first] + radii[bonds.second] - bonds.lengths) / DECAY)
    orders[atoms.numbers[bonds.second] == 1] = 1
    valences, counts = (np.bincount(bonds.first, weights, len(atoms)) for weights in (orders, None))
    ends = atoms.numbers[bonds.first], atoms.numbers[bonds.second]
    unusual = ~np.isin(ends[1], ORGANIC) | ((ends[0] == 8) & (ends[1] > 6))  # an N-oxide's one bond is enough
    inorganic = np.bincount(bonds.first, unusual, len(atoms)) > 0
    found = []
    for piece in bonding.connected(len(atoms), bonds):
        dimension = piece.dimension
        for atom in piece.indices:
            multiple = counts[atom] == 1 and valences[atom] > 1.9 and len(piece.indices) > 1  # as in CO and NO
            sheet = dimension > 1 and counts[atom] > 2  # which may be strained
            if valences[atom] < LEAST_VALENCE.get(atoms.numbers[atom], 0) and not (inorganic[atom] or sheet):
                found += [] if multiple and atoms.numbers[bonds.second[bonds.first == atom]] > 6 else [int(atom)]
    return found


def require(atoms: Atoms, cure: str = "give hydrogens='keep', or --hydrogens keep") -> None:
    """Refuse a structure that lacks hydrogens. A molecule must have none, and lack three, as it may be a radical."""
    is_small = not atoms.pbc.any()
    if atoms.get_initial_magnetic_moments().any() or len(atoms) == 1 or (is_small and 1 in atoms.numbers):
        return
    if len(found := lacking(atoms)) >= (3 if is_small else 1):
        raise ValueError(
            f"Hydrogens seem to be missing: {len(found)} atoms have too few bonds, such as "
            f"{checks.named(atoms, found[0])}. Add them, and relax their positions. If the structure is right, {cure}."
        )


def normalised(atoms: Atoms) -> tuple[Atoms, str | None]:
    """A copy with the neutron lengths in place of those from X-rays, and a sentence on any change."""
    result, (first, second, lengths, cells) = atoms.copy(), bonding.bonds(atoms)
    order = np.argsort(lengths, kind="stable")
    order = order[(atoms.numbers[first[order]] == 1) & (atoms.numbers[second[order]] > 1)]
    nearest = order[np.unique(first[order], return_index=True)[1]]
    groups = {symbol: own for symbol in SHORT_BONDS if len(own := nearest[(atoms.symbols == symbol)[second[nearest]]])}
    if not any(np.median(lengths[own]) < SHORT_BONDS[symbol] for symbol, own in groups.items()):
        return result, None
    changes = []
    for symbol, own in groups.items():
        if len(own := own[lengths[own] < NEUTRON_BONDS[symbol]]):
            arms = atoms.positions[first[own]] - atoms.positions[second[own]] - cells[own] @ atoms.cell.array
            result.positions[first[own]] += arms * (NEUTRON_BONDS[symbol] / lengths[own, None] - 1)
            changes.append(f"{symbol}-H from {np.median(lengths[own]):.2f} to {NEUTRON_BONDS[symbol]}")
    return result, (
        "The bonds to hydrogen are as short as X-rays give them, and are set to the neutron lengths: "
        f"{', '.join(changes)} angstrom. hydrogens='keep' leaves them as they are."
    )
