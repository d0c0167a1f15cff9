"""The automatic choices of ``PW``: the box, the k mesh and the smearing."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.neighborlist import neighbor_list
from pyscf.data import nist

from pyscf_cm.pbc.reciprocal.plane_waves import Lattice, Mesh
from pyscf_cm.pbc.reciprocal.zone import Grid
from pyscf_cm.structure import bonding, lattices

NON_METALS = {1, 2, *range(5, 11), *range(14, 19), *range(32, 37), *range(52, 55), 85, 86}
LIGHT = {*range(1, 21), 35, 36, 37, 38, 53, 54, 55, 56}  # up to calcium, and the heavier ions of salts
D_ROWS = (19, 28), (37, 46), (55, 58), (71, 78)  # from where d bands lie low, to where they are full
LOW_WORK_FUNCTION = 3, 11, 19, 20, 37, 38, 55, 56  # their slabs have low bands in the vacuum too
SMEARING = 0.01  # hartree
MAGNET_SMEARING = 0.005  # twice that is above the Stoner temperature of nickel
MOLECULE_SMEARING = 0.002  # for a level that is degenerate, and so converges only when it is shared
# A quick run, which looks for a gap or for moments, has this share of the cutoff, and k points that reach so far.
PROBE_CUTOFF, PROBE_REACH = 0.6, 12.0
# 1/bohr between k points, at most.
METAL_STEP, INSULATOR_STEP, MOLECULAR_STEP = 0.15, 0.18, 0.3
# Angstrom of electrons, on both sides together: beyond a slab's outermost nuclei, and a molecule's covalent radii.
SLAB_TAILS, MOLECULE_TAILS = 4.5, 1.7
LEAST_BOX = 9.5


def with_box(atoms: Atoms) -> Atoms:
    """A missing lattice vector across a vacuum becomes twice as long as the electrons reach."""
    atoms, missing = atoms.copy(), atoms.cell.lengths() < 1e-6
    if (missing & atoms.pbc).any():
        raise ValueError(
            "These atoms are periodic along an axis that has no lattice vector. Set their cell or their pbc."
        )
    vectors = np.array(atoms.cell.complete())
    for axis in np.flatnonzero(missing):
        if atoms.pbc.any():
            vectors[axis] *= 2 * (np.ptp(atoms.positions @ vectors[axis]) + SLAB_TAILS)
        else:
            radii = covalent_radii[atoms.numbers]
            vectors[axis] *= max(
                LEAST_BOX, 2 * ((atoms.get_all_distances() + radii + radii[:, None]).max() + MOLECULE_TAILS)
            )
    atoms.cell = vectors
    if len(close := neighbor_list("d", atoms, 0.5)):
        raise ValueError(f"Two atoms are {close.min():.2f} angstrom apart. Check the positions, and the cell's faces.")
    return atoms


def is_plainly_metallic(atoms: Atoms) -> bool:
    """Whether it has metal atoms alone, or a metal atom with only its like for neighbours."""
    metal = ~np.isin(atoms.numbers, list(NON_METALS))
    if metal.all() or not metal.any():
        return bool(metal.all() and atoms.pbc.any())
    i, j = neighbor_list("ij", atoms, 1.15 * covalent_radii[atoms.numbers])
    return any(metal[j[i == atom]].all() and (i == atom).sum() >= 6 for atom in np.flatnonzero(metal))


def is_plainly_insulating(atoms: Atoms) -> bool:
    """Whether it has light atoms alone, and no boron or carbon with fewer than four bonds, as graphite has."""
    if not {*atoms.numbers} <= LIGHT or not atoms.pbc.all() or bonding.is_molecular(atoms):
        return False
    bonds = np.bincount(neighbor_list("i", atoms, 1.8), minlength=len(atoms))
    return bool((bonds[np.isin(atoms.numbers, (5, 6))] >= 4).all())


def smeared_bands(filled: int) -> int:
    """Return the bands that pw.x takes by itself in a smeared run with so many filled ones."""
    return max(round(1.2 * filled), filled + 4)


def low_empty_bands(atoms: Atoms) -> int:
    """Estimate the most bands that any k point has within about 0.15 Ha above a metal's Fermi level."""
    holes = sum(max(end - z, 0) for z in atoms.numbers for start, end in D_ROWS if start <= z)
    in_vacuum = 0 if atoms.pbc.all() else np.isin(atoms.numbers, LOW_WORK_FUNCTION).sum()
    return round(2 + np.where(np.isin(atoms.numbers, list(NON_METALS)), 0.3, 1.4).sum() + 0.3 * holes + in_vacuum)


def probe_mesh(atoms: Atoms) -> Mesh:
    """That of a quick run. It holds the corners of the zone, where a semimetal's bands touch."""
    sizes = 2 * np.ceil(PROBE_REACH / 2 / atoms.cell.lengths()).astype(int)
    turns = lattices.rotations(atoms.cell.array, atoms.pbc)
    sixfold = [turn for turn in turns if np.trace(turn) == 2 and np.linalg.det(turn) > 0]
    # The zone of a hexagonal plane, or of a tube, has them at thirds.
    thirds = (sixfold[0] != np.eye(3)).any(axis=1) if sixfold else atoms.pbc.sum() == 1
    a, b, c = map(int, np.where(atoms.pbc, np.where(thirds & (sizes > 2), 6 * -(-sizes // 6), sizes), 1))
    return a, b, c


def keeps_symmetry(atoms: Atoms, mesh: Mesh, shift: Sequence[int]) -> bool:
    """Whether the lattice's rotations keep a k mesh. If not, pw.x adds its images, unless it is given nosym."""
    grid = Grid(mesh, tuple(np.divide(shift, mesh) / 2))
    return grid.is_kept_by(lattices.rotations(atoms.cell.array, np.ones(3, dtype=bool), 1e-5))


def kmesh(atoms: Atoms, smeared: bool) -> Mesh:
    """Even along each periodic axis, so that the fluid needs no new bands."""
    step = METAL_STEP if smeared else MOLECULAR_STEP if bonding.is_molecular(atoms, margin=0) else INSULATOR_STEP
    lengths = np.linalg.norm(Lattice(atoms.cell.array / nist.BOHR).reciprocal, axis=1)
    a, b, c = (
        2 * int(np.ceil(length / step / 2)) if flag else 1 for length, flag in zip(lengths, atoms.pbc, strict=True)
    )
    return a, b, c
