"""Cells with as much vacuum as the cut Coulomb kernels need. Lengths are in angstrom."""

from __future__ import annotations

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from pyscf.lib import logger

from pyscf_cm.pbc import bonding
from pyscf_cm.pbc.hosts.espresso.choices import LEAST_BOX, MOLECULE_TAILS, SLAB_TAILS

VACUUM = 6.5  # between two planes of nuclei: a wider gap is no part of a crystal


def _unwrapped(atoms: Atoms, axis: int) -> tuple[np.ndarray, float]:
    """The lattice steps that put the atoms on one side of the widest gap along an axis, and that gap's width."""
    places = atoms.cell.scaled_positions(atoms.positions)[:, axis]
    order = np.sort(places % 1)
    gaps = np.diff(order, append=order[0] + 1)
    start = order[gaps.argmax()] + gaps.max() / 2
    return -np.floor(places - start), float(gaps.max() / np.linalg.norm(atoms.cell.reciprocal()[axis]))


def opened(atoms: Atoms, log: logger.Logger) -> Atoms:
    """With ``pbc`` False across each vacuum, since most files cannot say so, and with its atoms in one piece there."""
    result = atoms.copy()
    if atoms.cell.rank < 3:
        return result
    for axis in range(3):
        steps, gap = _unwrapped(atoms, axis)
        if gap > VACUUM and atoms.pbc[axis]:
            log.note("Lattice vector %d crosses a gap of %.1f angstrom, which is taken for a vacuum.", axis + 1, gap)
        inside = np.ptp(atoms.cell.scaled_positions(atoms.positions)[:, axis]) < 1
        if gap > VACUUM and (atoms.pbc[axis] or inside):
            result.positions += steps[:, None] * atoms.cell[axis]
            result.pbc[axis] = False
    return result


def held_together(atoms: Atoms) -> int | None:
    """The dimension of its pieces, if it is a crystal of molecules, or a stack of chains or layers."""
    if not len(atoms) or atoms.cell.rank < atoms.pbc.sum() or not np.isfinite(atoms.positions).all():
        return None
    whole = opened(atoms, logger.Logger(verbose=logger.QUIET))
    dimension, *others = (piece.dimension for piece in bonding.pieces(whole))
    if dimension == 3 or {*others} - {dimension}:
        return None
    return dimension if whole.pbc.all() or (dimension and others) else None


def across(atoms: Atoms) -> np.ndarray:
    """Orthonormal rows that are perpendicular to the periodic axes."""
    vectors = atoms.cell.array[atoms.pbc]
    if len(vectors) == 2:
        normal = np.cross(*vectors)
        return np.asarray(normal[None] / np.linalg.norm(normal))
    return np.linalg.svd(vectors)[2][len(vectors) :] if len(vectors) else np.eye(3)


def thickness(atoms: Atoms) -> float:
    """The greatest distance between nuclei, across the periodic axes."""
    places = atoms.positions @ across(atoms).T
    return float(np.linalg.norm(places[:, None] - places, axis=2).max())


def in_vacuum(atoms: Atoms, extra: float, least_thickness: float = 0, like: np.ndarray | None = None) -> Atoms:
    """A slab or a chain, in the middle of a cell that is twice as wide as its electrons.

    Around a chain the cell takes its axes from those of ``like``, which may keep its symmetry.
    """
    result, directions = atoms.copy(), across(atoms)
    if like is not None:
        directions = like[~atoms.pbc] @ directions.T @ directions
        directions /= np.linalg.norm(directions, axis=1)[:, None]
        if len(directions) == 2 and abs(directions[0] @ directions[1]) > 0.51:
            directions = across(atoms)
    cell = atoms.cell.array.copy()
    cell[~atoms.pbc] = directions * 2 * (max(thickness(atoms), least_thickness) + SLAB_TAILS + extra)
    result.cell = cell
    places = result.get_scaled_positions(wrap=False)
    middle = (places.min(axis=0) + places.max(axis=0)) / 2 if atoms.pbc.sum() == 2 else places.mean(axis=0)
    result.positions += (0.5 - middle) * ~atoms.pbc @ cell
    return result


def in_box(molecule: Atoms, extra: float) -> tuple[Atoms, float]:
    """With the radius of its Coulomb kernel. Along each principal axis, the box holds the molecule and that radius."""
    centred, radii = molecule.positions - molecule.positions.mean(axis=0), covalent_radii[molecule.numbers]
    places = centred @ np.linalg.eigh(centred.T @ centred)[1]
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    radius = max(LEAST_BOX / 2, (distances + radii + radii[:, None]).max() + MOLECULE_TAILS) + extra
    low, high = (places - radii[:, None]).min(axis=0), (places + radii[:, None]).max(axis=0)
    edges = radius + np.maximum(high - low + MOLECULE_TAILS, LEAST_BOX / 2) + extra
    moments = molecule.get_initial_magnetic_moments()
    return Atoms(molecule.numbers, places + (edges - low - high) / 2, cell=edges, magmoms=moments), float(radius)


def strained(atoms: Atoms, matrix: np.ndarray, rigid: list[bonding.Piece]) -> Atoms:
    """All is multiplied by ``matrix`` from the right, but the pieces ``rigid`` move with their centres."""
    result = atoms.copy()
    result.cell, result.positions = atoms.cell.array @ matrix, atoms.positions @ matrix
    for piece in rigid:
        whole = piece.taken_from(atoms).positions
        centre = whole.mean(axis=0)
        result.positions[piece.indices] = whole - centre + centre @ matrix - piece.cells @ result.cell.array
    return result
