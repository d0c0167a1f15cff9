"""Refuses structures that no run could give a meaningful energy for. Lengths are in angstrom."""

from __future__ import annotations

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.neighborlist import neighbor_list

OVERLAP = 0.55  # of the sum of the covalent radii; a quadruple bond between chromiums has 0.65
WHOLE = 0.995  # an occupancy that counts as 1


def named(atoms: Atoms, index: int) -> str:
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
            f"The atoms {named(atoms, i[pair])} and {named(atoms, j[pair])} overlap: they are {lengths[pair]:.2f} "
            f"angstrom apart. {cure}"
        )


def structure(atoms: Atoms) -> None:
    """Refuse a structure that no run could give a meaningful energy for."""
    _check_numbers(atoms)
    overlaps(atoms)
