"""The moments of atoms that state none, from quick runs with and without spin."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np
from ase import Atoms
from ase.data import covalent_radii, ground_state_magnetic_moments
from ase.neighborlist import neighbor_list
from pyscf.data import nist

from pyscf_cm.host import spin
from pyscf_cm.pbc.hosts.espresso import choices, program
from pyscf_cm.pbc.hosts.espresso.save import Save
from pyscf_cm.structure import bonding

MAGNETS = {*range(23, 29), *range(58, 71), *range(91, 104)}  # V to Ni, and the open f shells
ANTIFERROMAGNETS = {24, 25, 26}  # Cr, Mn and Fe, which may order so as metals
LEAST_MOMENT = 0.1  # on an atom, in Bohr magnetons
SITE = 0.3  # of the largest moment: an atom with less is only polarised by its neighbours
FLAT = 0.12  # the sum of f (1 - f) over a cell's bands. One half-filled level has 0.25, and graphite has 0.03.
SAME_ENERGY = 1e-4  # hartree: what a quick run cannot tell apart
MOST_SPECIES = 10  # of pw.x
ASK = "Give each atom's initial magnetic moment, or --moments; zeros switch spin off."


def are_stated(atoms: Atoms) -> bool:
    return bool(atoms.has("initial_magmoms"))


def is_in_doubt(atoms: Atoms) -> bool:
    """Whether the structure alone gives a reason to look for moments."""
    if MAGNETS & {*atoms.numbers}:
        return True
    pieces = bonding.pieces(atoms)
    if any(piece.dimension for piece in pieces):
        return bool(atoms.numbers.sum() % 2) and not choices.is_plainly_metallic(atoms)
    kinds = {atoms[piece.indices].get_chemical_formula(): piece.taken_from(atoms) for piece in pieces}
    return any(
        one.numbers.sum() % 2 or spin.is_in_doubt(one.numbers.tolist(), one.positions / nist.BOHR)
        for one in kinds.values()
    )


def has_flat_bands(run: Save, atoms: Atoms) -> bool:
    """Whether a smeared run with no spin has so many states at its Fermi level that spin may lower it."""
    shares = np.array([point.occupations for point in run.points[0]]) / 2
    return bool(run.weights @ (shares * (1 - shares)).sum(axis=1) > FLAT) and not choices.is_plainly_metallic(atoms)


def total(run: Save) -> float:
    """The cell's moment, in Bohr magnetons."""
    miller, values, _ = run.density
    return float(values[1, ~miller.any(axis=1)].real.sum() * run.lattice.volume) if len(values) > 1 else 0.0


def on_atoms(run: Save, atoms: Atoms) -> np.ndarray:
    """The magnetisation within each atom's covalent radius."""
    waves, moments = run.density.miller @ run.lattice.reciprocal, []
    lengths = np.maximum(np.linalg.norm(waves, axis=1), 1e-3)
    for position, radius in zip(run.positions, np.maximum(covalent_radii[atoms.numbers], 0.7) / nist.BOHR, strict=True):
        ball = 4 * np.pi * (np.sin(x := lengths * radius) - x * np.cos(x)) / lengths**3
        moments.append((run.density.values[1] * ball @ np.exp(1j * waves @ position)).real)
    return np.array(moments)


def _alternating(atoms: Atoms) -> np.ndarray:
    """Signs with which as many near neighbours as possible are opposed."""
    i, j, lengths = neighbor_list("ijd", atoms, 3.2)
    np.add.at(coupling := np.zeros((len(atoms),) * 2), (i, j), np.exp(-3 * lengths))
    return np.where(np.linalg.eigh(coupling)[1][:, 0] < 0, -1, 1)


def _free_energy(run: Save) -> float:
    return run.e_tot + run.e_entropy


def _rounded(moments: np.ndarray, atoms: Atoms) -> np.ndarray:
    """One start for all atoms of an element that point one way, which keeps the species few and the symmetry high."""
    signs = np.sign(moments) * (abs(moments) > max(LEAST_MOMENT, SITE * abs(moments).max()))
    groups = np.unique(np.column_stack([atoms.numbers, signs]), axis=0, return_inverse=True)[1].ravel()
    return np.asarray((np.bincount(groups, moments) / np.bincount(groups))[groups].round(1) * abs(signs) + 0.0)


def _of_molecule(run: Save, atoms: Atoms) -> np.ndarray:
    """Moments that add up to the whole number of unpaired electrons."""
    odd, moments = atoms.numbers.sum() % 2, abs(on_atoms(run, atoms))
    unpaired = odd + 2 * round((max(abs(total(run)), odd) - odd) / 2)
    shares = abs(_rounded(moments / max(moments.max(), 1e-9), atoms))
    return np.asarray(unpaired * (shares / shares.sum() if shares.any() else np.full(len(atoms), 1 / len(atoms))))


def _refuse_several_sites(atoms: Atoms, moments: np.ndarray) -> None:
    molecules = [piece.indices for piece in bonding.pieces(atoms) if not piece.dimension]
    alone = sorted({*np.flatnonzero(moments).tolist()} - {atom for molecule in molecules for atom in molecule})
    if (sites := len(alone) + sum(moments[molecule].any() for molecule in molecules)) > 1:
        raise ValueError(
            f"{atoms.get_chemical_formula('metal')} is magnetic, with moments of up to {abs(moments).max():.1f} on "
            f"{sites} sites, and their order is ambiguous. {ASK}"
        )


def find(atoms: Atoms, quick: Callable[[np.ndarray], Save]) -> np.ndarray:
    """The starting moments of the lowest state, in Bohr magnetons. ``quick`` runs the atoms from given moments.

    A metal may be a ferromagnet, or an antiferromagnet of two sites. Any other order among several sites is refused.
    """
    hund = np.nan_to_num(ground_state_magnetic_moments[atoms.numbers], nan=3.0)
    if len(atoms) == 1 and not atoms.pbc.any():
        return np.asarray(hund)
    magnets = np.isin(atoms.numbers, list(MAGNETS))
    start = np.where(magnets, np.minimum(hund + 0.5, 7), 0.0) if magnets.any() else np.maximum(hund / 2, 0.3)
    parallel = quick(start)
    if not atoms.pbc.any():
        _refuse_several_sites(atoms, found := _of_molecule(parallel, atoms))
        return found
    states, is_metal = [parallel], choices.is_plainly_metallic(atoms)
    if is_metal and ANTIFERROMAGNETS & {*atoms.numbers} and np.ptp(signs := _alternating(atoms[magnets])):
        start[magnets] *= signs
        with contextlib.suppress(program.NoConvergence):
            states.append(quick(start))
    lowest = min(states, key=lambda run: _free_energy(run) - SAME_ENERGY * (run is parallel))
    moments = _rounded(on_atoms(lowest, atoms), atoms)
    if not moments.any() or _free_energy(quick(0 * start)) < _free_energy(lowest):
        return 0 * start
    if not is_metal or (lowest is not parallel and magnets.sum() > 2):
        _refuse_several_sites(atoms, moments)
    return moments


def as_start(atoms: Atoms) -> np.ndarray:
    """Return the moments as pw.x takes them: in few species, and in a molecule with a sum that is not negative.

    The nearest moments of an element are replaced by their mean until the species are few enough, which keeps the sum.
    """
    moments = atoms.get_initial_magnetic_moments().astype(float)
    if len({*atoms.numbers}) > MOST_SPECIES:
        raise ValueError(f"pw.x takes up to {MOST_SPECIES} elements, and this structure has more. Take one with fewer.")
    while len(kinds := np.unique(np.column_stack([atoms.numbers, moments.round(4)]), axis=0)) > MOST_SPECIES:
        opposed = np.sign(kinds[1:, 1]) != np.sign(kinds[:-1, 1])
        first = (np.diff(kinds[:, 1]) + 1e3 * opposed + 1e6 * np.diff(kinds[:, 0])).argmin()
        merged = (atoms.numbers == kinds[first, 0]) & np.isin(moments.round(4), kinds[first : first + 2, 1])
        moments[merged] = moments[merged].mean()
    return np.asarray(-moments if not atoms.pbc.any() and moments.sum() < -0.5 else moments)
