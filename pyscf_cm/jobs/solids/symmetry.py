"""Symmetry that holds within a file's digits, made exact and put in the frame where pw.x finds it."""

from __future__ import annotations

import warnings

import numpy as np
import spglib
from ase import Atoms
from ase.spacegroup.symmetrize import refine_symmetry
from pyscf.lib import logger

TOLERANCE = 5e-3  # angstrom: four decimals of a cell of 50
EXACT = 1e-6


def _kinds(atoms: Atoms, marks: np.ndarray | None) -> np.ndarray:
    """Atoms with different moments or marks are different."""
    columns = [atoms.numbers, atoms.get_initial_magnetic_moments().round(2), *([] if marks is None else [marks])]
    return np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel() + 1


def dataset(atoms: Atoms, tolerance: float = 1e-5, marks: np.ndarray | None = None) -> spglib.SpglibDataset:
    crystal = atoms.cell.array.tolist(), atoms.get_scaled_positions().tolist(), _kinds(atoms, marks).tolist()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # spglib announces a change in how it fails
        found = spglib.get_symmetry_dataset(crystal, symprec=tolerance)
    if found is None:
        raise ValueError("spglib cannot find this cell's symmetry. Check its lattice vectors and positions.")
    return found


def rotations(atoms: Atoms) -> np.ndarray:
    """They take k to k @ R, and mix no periodic axis with a vacuum."""
    mixes = atoms.pbc[:, None] != atoms.pbc
    return np.array([rotation for rotation in np.unique(dataset(atoms).rotations, axis=0) if not rotation[mixes].any()])


def is_polar(slab: Atoms) -> bool:
    """Whether it is a slab that no operation turns over."""
    axis = slab.pbc.argmin()
    return bool(slab.pbc.sum() == 2 and (rotations(slab)[:, axis, axis] > 0).all())


def in_standard_frame(atoms: Atoms) -> Atoms:
    """Turned and moved as a whole. pw.x knows rotations about a few Cartesian axes only, and simple translations."""
    found, moved = dataset(atoms), atoms.copy()
    places = atoms.get_scaled_positions(wrap=False) + np.linalg.solve(found.transformation_matrix, found.origin_shift)
    moved.cell = atoms.cell.array @ found.std_rotation_matrix.T
    moved.set_scaled_positions(places)
    return moved


def symmetrised(atoms: Atoms, log: logger.Logger, marks: np.ndarray | None = None) -> Atoms:
    """The same cell, with its atoms in the same order."""
    proxy = Atoms(np.minimum(_kinds(atoms, marks), 118), atoms.positions, cell=atoms.cell, pbc=True)
    if _kinds(atoms, marks).max() > proxy.numbers.max():  # more kinds than ASE has elements: no symmetry is likely
        return atoms.copy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        refine_symmetry(proxy, TOLERANCE)
    exact = atoms.copy()
    exact.cell, exact.positions = proxy.cell, proxy.positions
    steps = (exact.get_scaled_positions(wrap=False) - atoms.get_scaled_positions(wrap=False) + 0.5) % 1 - 0.5
    change = max(np.linalg.norm(rows, axis=1).max() for rows in (steps @ atoms.cell.array, exact.cell - atoms.cell))
    if change > EXACT:
        log.note(
            "The cell is symmetrised to %s, which moves no atom or lattice vector by more than %.2g angstrom.",
            dataset(exact, marks=marks).international, change,
        )  # fmt: skip
    return in_standard_frame(exact)


def primitive(atoms: Atoms) -> Atoms:
    """Of a crystal with exact symmetry. Its axes are the standard ones, along which a k mesh keeps the symmetry."""
    kinds = _kinds(atoms, None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        crystal = atoms.cell.array.tolist(), atoms.get_scaled_positions().tolist(), kinds.tolist()
        found = spglib.standardize_cell(crystal, to_primitive=True, symprec=1e-5)
    if found is None:
        return atoms
    cell, places, kept = found
    originals = np.unique(kinds, return_index=True)[1][np.array(kept) - 1]
    moments = atoms.get_initial_magnetic_moments()[originals]
    return Atoms(atoms.numbers[originals], scaled_positions=places, cell=cell, pbc=True, magmoms=moments)
