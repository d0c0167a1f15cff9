"""What can be wrong with a structure, told before any run. Lengths are in angstrom."""

from __future__ import annotations

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.neighborlist import neighbor_list
from pyscf.lib import logger

from pyscf_cm.jobs.solids.cif import WHOLE
from pyscf_cm.pbc import bonding

OVERLAP = 0.55  # of the sum of the covalent radii; a quadruple bond between chromiums has 0.65
# X-ray files have 0.93 to 1.00, 0.86 to 0.91 and 0.82 to 0.85, and the nuclei are 1.08, 1.01 and 0.97 apart.
SHORT_BONDS = {"C": 1.02, "N": 0.96, "O": 0.92}
# Pauling's bond order is exp((single - length) / DECAY), with a single bond as the sum of these radii.
RADII, DECAY = {6: 0.77, 7: 0.72, 8: 0.68}, 0.308
LEAST_VALENCE = {6: 3.5, 7: 2.4, 8: 1.3}  # a benzene with no hydrogens has 3.2
ORGANIC = (1, 6, 7, 8, 9, 16, 17, 35, 53)


def _named(atoms: Atoms, index: int) -> str:
    return f"{index} ({atoms.symbols[index]})"


def _check_numbers(atoms: Atoms) -> None:
    if not len(atoms) or not atoms.numbers.all():
        raise ValueError("This structure has no atoms, or has dummy atoms. Give its real atoms alone.")
    if not (np.isfinite(atoms.positions).all() and np.isfinite(atoms.cell.array).all()):
        raise ValueError("A position or a lattice vector of this structure is not a finite number.")
    vectors = atoms.cell.array[atoms.pbc]
    if len(vectors) and np.linalg.det(vectors @ vectors.T) < 1e-3:
        raise ValueError("This structure is periodic, but its lattice vectors are missing or parallel. Set its cell.")
    if atoms.get_initial_magnetic_moments().ndim > 1:
        raise NotImplementedError("CMRPA cannot use non-collinear spin. Give each atom one number for its moment.")
    if abs(atoms.get_initial_charges().sum()) > 1e-3:
        raise NotImplementedError("These atoms' charges do not add up to zero. Take a neutral cell.")
    shares = [share for site in atoms.info.get("occupancy", {}).values() for share in site.values()]
    if any(isinstance(share, float) and share < WHOLE for share in (*shares, *atoms.arrays.get("occupancy", ()))):
        raise ValueError(
            "This structure has partial occupancies. An energy needs one ordered structure: keep one part of the "
            "disorder, in a supercell if need be."
        )


def overlaps(
    atoms: Atoms, cure: str = "Look for a site that is listed twice, for disorder, or for a wrong unit."
) -> None:
    i, j, lengths = neighbor_list("ijd", atoms, OVERLAP * covalent_radii[atoms.numbers].clip(0.46))
    if len(lengths):
        pair = lengths.argmin()
        raise ValueError(
            f"The atoms {_named(atoms, i[pair])} and {_named(atoms, j[pair])} overlap: they are {lengths[pair]:.2f} "
            f"angstrom apart. {cure}"
        )


def _lacking_hydrogen(atoms: Atoms, bonds: bonding.Bonds) -> list[int]:
    """The C, N and O of organic matter whose bonds are too few for them."""
    radii = np.array([RADII.get(number, covalent_radii[number]) for number in atoms.numbers])
    orders = np.exp((radii[bonds.first] + radii[bonds.second] - bonds.lengths) / DECAY)
    orders[atoms.numbers[bonds.second] == 1] = 1
    valences, counts = (np.bincount(bonds.first, weights, len(atoms)) for weights in (orders, None))
    ends = atoms.numbers[bonds.first], atoms.numbers[bonds.second]
    unusual = ~np.isin(ends[1], ORGANIC) | ((ends[0] == 8) & (ends[1] > 6))  # an N-oxide's one bond is enough
    inorganic = np.bincount(bonds.first, unusual, len(atoms)) > 0
    lacking = []
    for piece in bonding.pieces(atoms):
        for atom in piece.indices:
            multiple = counts[atom] == 1 and valences[atom] > 1.9 and len(piece.indices) > 1  # as in CO and NO
            sheet = piece.dimension > 1 and counts[atom] > 2  # which may be strained
            if valences[atom] < LEAST_VALENCE.get(atoms.numbers[atom], 0) and not (inorganic[atom] or sheet):
                lacking += [] if multiple and atoms.numbers[bonds.second[bonds.first == atom]] > 6 else [int(atom)]
    return lacking


def structure(atoms: Atoms, log: logger.Logger) -> None:
    _check_numbers(atoms)
    overlaps(atoms)
    bonds = bonding.bonds(atoms)
    if len(atoms) > 1 and (lacking := _lacking_hydrogen(atoms, bonds)):
        first = _named(atoms, lacking[0])
        text = f"Hydrogens seem to be missing: {len(lacking)} atoms have too few bonds, such as {first}."
        if atoms.info.get("from_cif"):
            raise ValueError(
                f"{text} Add them, and relax their positions. If the structure is right, save it in another format."
            )
        if not atoms.get_initial_magnetic_moments().any():
            log.warn("%s", text)
    for element, least in SHORT_BONDS.items():
        lengths = bonds.lengths[(atoms.symbols == element)[bonds.first] & (atoms.numbers[bonds.second] == 1)]
        if (lengths < least).any():
            log.warn(
                "This structure has %s-H bonds as short as %.2f angstrom, as X-ray files have them. That can put the "
                "energy off by tens of kJ/mol. Relax the hydrogens first, such as with PBE-D3 in pw.x.",
                element, lengths.min(),
            )  # fmt: skip
