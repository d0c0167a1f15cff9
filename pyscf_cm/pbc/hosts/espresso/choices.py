"""The automatic choices of ``PW``: the box, the potentials, the cutoff, the k mesh and the smearing."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.neighborlist import neighbor_list
from pyscf.data import nist

from pyscf_cm.pbc.hosts.espresso import gth, schema, upf
from pyscf_cm.pbc.reciprocal.plane_waves import Lattice, Mesh
from pyscf_cm.pbc.reciprocal.zone import Grid
from pyscf_cm.structure import bonding, lattices

Pseudos = str | os.PathLike[str] | Mapping[str, str | os.PathLike[str]] | None

NON_METALS = {1, 2, *range(5, 11), *range(14, 19), *range(32, 37), *range(52, 55), 85, 86}
LEAST_CUTOFF, FILE_CUTOFF = 20.0, 30.0  # hartree: with GTH, and with a file, as SG15 and PseudoDojo are made for
SMEARING = 0.01  # hartree
MAGNET_SMEARING = 0.005  # twice that is above the Stoner temperature of nickel
MOLECULE_SMEARING = 0.002  # for a level that is degenerate, and so converges only when it is shared
# A quick run, which looks for a gap or for moments, has this share of the cutoff, and k points that reach so far.
PROBE_CUTOFF, PROBE_REACH = 0.6, 12.0
NOT_MADE_FOR = "The potentials of {} were not made for the functional {}. Give pseudos that were."
# 1/bohr between k points, at most.
METAL_STEP, INSULATOR_STEP, MOLECULAR_STEP = 0.15, 0.18, 0.3
# Angstrom of electrons, on both sides together: beyond a slab's outermost nuclei, and a molecule's covalent radii.
SLAB_TAILS, MOLECULE_TAILS = 4.5, 1.7
LEAST_BOX = 9.5
FILE_MARGIN = 1.3  # on a free atom's cutoff: at 30 Ha a box puts noise of 0.8 kJ/mol on water, and at 40 under 0.1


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


def _file(folder: Path, element: str) -> Path:
    """As SG15 and PseudoDojo name them. Of several versions of one, the last."""
    named = [path for path in folder.iterdir() if re.fullmatch(rf"{element}([._-].*)?\.upf", path.name, re.IGNORECASE)]
    found = sorted(path for path in named if not re.search(r"[._-](fr|rel)[._-]", path.name, re.IGNORECASE)) or named
    if not found:
        raise FileNotFoundError(
            f"{folder} has no UPF file for {element}, such as {element}.upf or {element}_ONCV_PBE-1.2.upf."
        )
    if len({re.sub(r"-[\d.]+upf$", "", path.name.lower()) for path in found}) > 1:
        names = ", ".join(path.name for path in found)
        raise ValueError(
            f"{folder} has several potentials for {element}: {names}. Give pseudos as a dictionary of files."
        )
    return found[-1]


def pseudo(given: Pseudos, element: str, xc: str) -> upf.Pseudo:
    if given is None:
        return gth.pseudo(element, xc)
    if isinstance(given, Mapping) and element not in given:
        raise ValueError(f"pseudos has no file for {element}. Give one for each element.")
    path = Path(given[element]).expanduser() if isinstance(given, Mapping) else _file(Path(given).expanduser(), element)
    found = upf.parse(path.read_bytes(), str(path))
    if found.element != element:
        raise ValueError(f"{path} is a potential for {found.element}, and not for {element}. Check pseudos.")
    return found


def is_made_for(potential: upf.Pseudo, xc: str) -> bool:
    """The parametrisations of the LDA count as one."""
    try:
        return (own := schema.functional(potential.functional)[0]) == xc or {own, xc} <= {"pz", "pw", "vwn"}
    except NotImplementedError:
        return False


def cutoff(potentials: list[upf.Pseudo], from_files: bool) -> float:
    needs = [
        max(potential.suggested_cutoff, potential.atom_cutoff * (FILE_MARGIN if from_files else 1))
        for potential in potentials
    ]
    return float(5 * np.ceil(max(FILE_CUTOFF if from_files else LEAST_CUTOFF, *needs) / 5))


def is_plainly_metallic(atoms: Atoms) -> bool:
    """Whether it has metal atoms alone, or a metal atom with only its like for neighbours."""
    metal = ~np.isin(atoms.numbers, list(NON_METALS))
    if metal.all() or not metal.any():
        return bool(metal.all() and atoms.pbc.any())
    i, j = neighbor_list("ij", atoms, 1.15 * covalent_radii[atoms.numbers])
    return any(metal[j[i == atom]].all() and (i == atom).sum() >= 6 for atom in np.flatnonzero(metal))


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
    return all(map(grid.is_kept_by, lattices.rotations(atoms.cell.array, np.ones(3, dtype=bool), 1e-5)))


def kmesh(atoms: Atoms, smeared: bool) -> Mesh:
    """Even along each periodic axis, so that the fluid needs no new bands."""
    step = METAL_STEP if smeared else MOLECULAR_STEP if bonding.is_molecular(atoms, margin=0) else INSULATOR_STEP
    lengths = np.linalg.norm(Lattice(atoms.cell.array / nist.BOHR).reciprocal, axis=1)
    a, b, c = (
        2 * int(np.ceil(length / step / 2)) if flag else 1 for length, flag in zip(lengths, atoms.pbc, strict=True)
    )
    return a, b, c
