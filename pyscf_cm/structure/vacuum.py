"""Whether a cell holds a crystal, a slab, a chain or a molecule, whichever lattice vectors describe it.

Atoms that are near each other are in contact. The structure is periodic along the lattice vectors by which contacts
lead from an atom to its own image, and has a vacuum across all others. Lengths are in angstrom.
"""

from __future__ import annotations

import itertools

import numpy as np
from ase import Atoms
from ase.data import vdw_alvarez
from ase.geometry import find_mic, minkowski_reduce
from ase.neighborlist import primitive_neighbor_list
from pyscf.lib import logger

from pyscf_cm.structure import bonding

VACUUM = 6.5  # between nuclei: a wider gap is no part of a crystal
BEYOND_RADII = 3.0  # for large atoms, that gap is the sum of their van der Waals radii and this
# A box whose gaps are all about as wide as VACUUM would be a crystal along some axes alone. So where a vacuum is less
# than this much wider, only atoms that nearly touch, within their radii and TOUCHING, are in contact.
MARGINAL, TOUCHING = 1.35, 2.0
SHAPES = ("a molecule", "a chain", "a slab", "a crystal")


def _contacts(atoms: Atoms, reach: np.ndarray) -> tuple[list[bonding.Piece], np.ndarray]:
    """The pieces that spheres with these radii make, and all their periods."""
    cell, change = minkowski_reduce(atoms.cell.complete(), atoms.pbc)
    i, j, lengths, cells = primitive_neighbor_list("ijdS", atoms.pbc, np.array(cell), atoms.positions, reach)
    pieces = bonding.connected(len(atoms), bonding.Bonds(i, j, lengths, cells @ change))
    return pieces, np.unique(np.vstack([piece.periods for piece in pieces]), axis=0)


def _rank(periods: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(periods)) if len(periods) else 0


def _pieces(atoms: Atoms) -> tuple[list[bonding.Piece], np.ndarray]:
    radii = np.nan_to_num(np.pad(vdw_alvarez.vdw_radii, (0, 30), mode="edge")[atoms.numbers], nan=2.5)
    near = _contacts(atoms, radii + TOUCHING / 2)
    if _rank(near[1]) == atoms.pbc.sum():
        return near
    wide = _contacts(atoms, reach := np.maximum(VACUUM, 2 * radii + BEYOND_RADII) / 2)
    is_marginal = _rank(wide[1]) < atoms.pbc.sum() and _rank(_contacts(atoms, MARGINAL * reach)[1]) > _rank(wide[1])
    return near if is_marginal else wide


def lie_along(vectors: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """For each of the vectors, whether it is a combination of the periods."""
    across = np.linalg.svd(periods)[2][_rank(periods) :] if len(periods) else np.eye(3)
    return np.asarray(abs(vectors @ across.T).max(axis=1, initial=0) < 1e-8)


def _aligned(atoms: Atoms, periods: np.ndarray) -> np.ndarray:
    """The integer rows of a cell of the same lattice, whose first periodic vectors lie along the periods."""
    change, dimension, count = minkowski_reduce(atoms.cell.complete(), atoms.pbc)[1], _rank(periods), atoms.pbc.sum()
    steps = np.array(list(itertools.product(*(range(-2, 3) if flag else [0] for flag in atoms.pbc)))) @ change
    steps = np.unique(np.vstack([steps, periods // np.gcd.reduce(periods, axis=1)[:, None]]), axis=0)
    steps = steps[np.argsort(np.linalg.norm(steps @ atoms.cell.array, axis=1).round(6), kind="stable")][1:]
    inner, outer, rows = steps[lie_along(steps, periods)], steps[~lie_along(steps, periods)], np.eye(3, dtype=int)
    for along in itertools.combinations(inner[:12], dimension):
        for across in (
            itertools.combinations(outer[:60], count - dimension) if _rank(np.array(along)) == dimension else ()
        ):
            rows[atoms.pbc] = [*along, *across]
            if round(np.linalg.det(rows)) == 1:
                return rows
    raise ValueError("No cell can be found that lies along this slab or chain. Give it in one that does.")


def _widest_gap(atoms: Atoms, axis: int) -> tuple[np.ndarray, float]:
    """The lattice steps that put the atoms on one side of the widest gap along an axis, and that gap's width."""
    places = atoms.cell.scaled_positions(atoms.positions)[:, axis]
    order = np.sort(places % 1)
    gaps = np.diff(order, append=order[0] + 1)
    start = order[gaps.argmax()] + gaps.max() / 2
    return -np.floor(places - start), float(gaps.max() / np.linalg.norm(atoms.cell.reciprocal()[axis]))


def _gather(atoms: Atoms, pieces: list[bonding.Piece], cell: np.ndarray, periodic: np.ndarray) -> None:
    """Make each piece whole across the vacuum, and bring it beside the first. ``cell`` is that of the pieces."""
    empty, centre = periodic & ~atoms.pbc, None
    for piece in pieces:
        steps = atoms.cell.scaled_positions(piece.cells @ cell).round() * empty
        places = atoms.positions[piece.indices] + steps @ atoms.cell.array
        centre = places.mean(axis=0) if centre is None else centre
        offset = places.mean(axis=0) - centre
        steps = atoms.cell.scaled_positions(find_mic(offset, cell, periodic)[0] - offset).round() * empty
        atoms.positions[piece.indices] = places + steps @ atoms.cell.array


def opened(atoms: Atoms, log: logger.Logger | None = None) -> Atoms:
    """A copy with ``pbc`` False across each vacuum, since most files cannot say so, and in one piece there.

    It keeps its cell if its periodic directions lie along lattice vectors. Otherwise it gets a cell in which they do.
    """
    result = atoms.copy()
    for axis in np.flatnonzero(~atoms.pbc).tolist() if atoms.cell.rank == 3 else ():
        steps, gap = _widest_gap(atoms, axis)
        if gap > VACUUM and np.ptp(atoms.cell.scaled_positions(atoms.positions)[:, axis]) < 1:
            result.positions += steps[:, None] * atoms.cell[axis]
    if not atoms.pbc.any():
        return result
    pieces, periods = _pieces(result)
    if (dimension := _rank(periods)) == atoms.pbc.sum():
        return result
    if log is not None:
        log.note("This cell has a vacuum, and what it holds is taken for %s.", SHAPES[dimension])
    cell = np.array(atoms.cell.complete())
    if (along := lie_along(np.eye(3), periods)).sum() != dimension:
        rows = _aligned(atoms, periods)
        result.cell, along = rows @ atoms.cell.array, lie_along(rows, periods)
    result.pbc = along
    if dimension == 2:
        axis = int(along.argmin())
        result.positions += _widest_gap(result, axis)[0][:, None] * result.cell[axis]
    else:
        _gather(result, pieces, cell, atoms.pbc)
    return result
