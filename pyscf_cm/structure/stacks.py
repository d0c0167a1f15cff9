"""The layers or chains of a structure: the lattice vectors along them, and their spacing."""

from __future__ import annotations

import itertools

import numpy as np
from ase import Atoms
from ase.build import make_supercell

from pyscf_cm.structure import bonding, lattices
from pyscf_cm.structure.vacuum import lie_along

SHAPES = ("molecules", "chains", "layers", "a network")
JOBS = ("lattice_energy", "bundle_binding", "layer_binding", "equation_of_state")  # for each of those
SEARCH = 6  # lattice steps along each axis, among which a new cell is sought


def span(atoms: Atoms, dimension: int) -> np.ndarray:
    """Return lattice vectors along the layers or chains. A structure that is not made of such is refused."""
    pieces = bonding.pieces(atoms)
    periods, found = np.vstack([piece.periods for piece in pieces]), sorted({piece.dimension for piece in pieces})
    if found != [dimension] or np.linalg.matrix_rank(periods) != dimension:
        made = " and ".join(SHAPES[size] for size in found) + " that cross" * (found == [dimension])
        other = JOBS[found[-1]] if len(found) == 1 else "adsorption_energy"
        raise ValueError(
            f"No {SHAPES[dimension]} can be found that make up this structure: its bonds make {made}. Try "
            f"{other}, or check the lengths, which are in angstrom."
        )
    if atoms.pbc.sum() == dimension and len(pieces) < 2:
        raise ValueError(f"This is one of the {SHAPES[dimension]} alone, with nothing to bind to. Give the crystal.")
    return periods


def _with_cell(atoms: Atoms, steps: np.ndarray) -> Atoms:
    return make_supercell(atoms, steps if np.linalg.det(steps) > 0 else -steps)


def aligned(atoms: Atoms, dimension: int, keep_cell: bool) -> tuple[Atoms, np.ndarray]:
    """Return the stack in a cell that has lattice vectors along its pieces, and which vectors those are.

    If need be the cell is doubled or tripled, so that a k mesh that is denser along them keeps the symmetry.
    """

    def suits(rows: np.ndarray, along: np.ndarray) -> bool:
        coarse = rows * np.where(along, 6, 1)[:, None]
        images = np.linalg.inv(coarse.T) @ np.array(turns) @ coarse.T
        return bool(abs(images - images.round()).max() < 1e-6)

    periods = span(atoms, dimension)
    along, turns = lie_along(np.eye(3), periods), list(lattices.rotations(atoms.cell.array, atoms.pbc))
    turns = [turn for turn in turns if lie_along(periods @ turn.T, periods).all()]
    if along.sum() == dimension and (keep_cell or suits(np.eye(3), along)):
        return atoms, along
    if keep_cell:
        raise ValueError(
            f"The {SHAPES[dimension]} do not lie along the lattice vectors. Take a cell in which they do, or give a "
            "crystal with no kmesh."
        )
    steps = np.indices((2 * SEARCH + 1,) * 3).reshape(3, -1).T - SEARCH
    steps = steps[np.argsort(np.linalg.norm(steps @ atoms.cell.array, axis=1).round(6), kind="stable")][1:]
    inner, outer = steps[lie_along(steps, periods)], steps[~lie_along(steps, periods)]
    base = next(np.array(s) for s in itertools.combinations(inner, dimension) if np.linalg.matrix_rank(s) == dimension)
    trials = [
        np.vstack([base, rest])
        for rest in itertools.combinations(outer[: 400 if dimension == 2 else 40], 3 - dimension)
    ]
    along, first = np.arange(3) < dimension, None
    for size in (1, 2, 3):
        for cell in (cell for cell in trials if abs(round(np.linalg.det(cell))) == size):
            first = cell if first is None else first
            if suits(cell, along):
                return _with_cell(atoms, cell), along
    assert first is not None
    return _with_cell(atoms, first), along


def spacing(atoms: Atoms, pieces: list[bonding.Piece], normals: np.ndarray) -> float:
    """Return the mean distance between the centres of layers, or the least between the axes of chains."""
    centres = np.array([piece.taken_from(atoms).positions.mean(axis=0) for piece in pieces]) @ normals.T
    vectors = atoms.cell.array[atoms.pbc] @ normals.T
    if len(normals) == 1:
        return float(abs(vectors).max() / len(pieces) if atoms.pbc.all() else np.ptp(centres) / (len(pieces) - 1))
    images = np.array(list(itertools.product(range(-3, 4), repeat=len(vectors)))) @ vectors
    lengths = np.linalg.norm(centres[:, None, None] - centres[:, None] + images, axis=3)
    return float(lengths[lengths > 1e-3].min(initial=np.inf))
