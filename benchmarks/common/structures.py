"""The solids of the benchmarks on Quantum ESPRESSO, as ASE's atoms, and their runs."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.geometry import find_mic
from ase.neighborlist import natural_cutoffs, neighbor_list
from pyscf.data.nist import HARTREE2EV
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from benchmarks.common.mean_fields import CACHE, MAX_MEMORY, stored
from benchmarks.common.solids import GRAPHENE, HEXAGON
from pyscf_cm import espresso

COLUMNS = {0: (0, 0), 1: (1 / 3, 2 / 3), -1: (2 / 3, 1 / 3)}  # A, B and C


def hexagonal(a: float, height: float, sites: list[tuple[str, int, float]], periodic: bool = True) -> Atoms:
    """Each site is a symbol, its column, and its height."""
    places = [(*COLUMNS[column], z / height) for _, column, z in sites]
    cell = np.vstack([a * HEXAGON, [0, 0, height]])
    return Atoms([site[0] for site in sites], scaled_positions=places, cell=cell, pbc=(True, True, periodic))


def graphite(spacing: float) -> Atoms:
    return hexagonal(GRAPHENE, 2 * spacing, [("C", 0, 0), ("C", 1, 0), ("C", 0, spacing), ("C", -1, spacing)])


def graphene(height: float) -> Atoms:
    return hexagonal(GRAPHENE, height, [("C", 0, 0), ("C", 1, 0)], periodic=False)


def graphene_on_copper(layers: int, gap: float = 3.2) -> Atoms:
    """The copper is strained to the graphene, whose atoms lie on its top and fcc sites."""
    sites = [("Cu", (0, 1, -1)[layer % 3], -2.08 * layer) for layer in range(layers)] + [("C", 0, gap), ("C", -1, gap)]
    return hexagonal(GRAPHENE, 2 * (2.08 * (layers - 1) + gap + 4), sites, periodic=False)


def molecular(path: Path, name: str, part: str = "atoms") -> Atoms:
    """A crystal, or its ``molecule``, from a JSON list of entries with a name, a cell, and rows of symbol, x, y, z."""
    entry = next(entry for entry in json.loads(path.read_text()) if entry["name"] == name)
    atoms = Atoms([row[0] for row in entry[part]], [row[1:] for row in entry[part]])
    return Atoms(atoms, cell=entry["cell"], pbc=True) if part == "atoms" else atoms


def acene(path: Path, rings: int) -> Atoms:
    """A model crystal: naphthalene's packing, with more rings in each molecule, and a cell that is longer to suit."""
    crystal, molecules = molecular(path, "naphthalene"), []
    links = neighbor_list("ij", crystal, natural_cutoffs(crystal, 1.2))
    labels = connected_components(coo_array((np.ones(len(links[0])), links)))[1]
    for own in (crystal[labels == label] for label in range(2)):
        places = own.positions[0] + own.get_distances(0, range(len(own)), mic=True, vector=True)
        for _ in own:  # this makes it whole, from neighbour to neighbour
            places = places.mean(axis=0) + find_mic(places - places.mean(axis=0), crystal.cell)[0]
        centre = places.mean(axis=0)
        molecules.append((centre, np.linalg.eigh((places - centre).T @ (places - centre))[1].T[::-1]))
    short = np.array([[1, 0, 0], [0, 1, 1], [0, 0, 1]]) @ crystal.cell.array  # the molecules lie along its second
    cell = short * [[1], [1 + (rings - 2) * 2.5 / np.linalg.norm(short[1])], [1]]
    x = 1.22 * np.arange(-rings, rings + 1)
    half = [("C", at, 1.41 if step % 2 else 0.72) for step, at in enumerate(x)] + [("H", at, 2.5) for at in x[1::2]]
    half += [("H", sign * (x[-1] + 0.94), 1.26) for sign in (1, -1)]
    symbols, flat = 2 * [row[0] for row in half], np.array([(a, sign * b) for sign in (1, -1) for _, a, b in half])
    places = [centre @ np.linalg.solve(short, cell) + flat @ axes[:2] for centre, axes in molecules]
    return Atoms(2 * symbols, np.vstack(places), cell=cell, pbc=True)


def run(atoms: Atoms, **options: Any) -> espresso.PW:
    """Kept, so a second call only reads it."""
    return espresso.PW(atoms, folder=CACHE / "pw", max_memory=MAX_MEMORY, verbose=2, **options).run()


def energies(name: str, atoms: Atoms, settings: dict[str, Any], **options: Any) -> np.ndarray:
    """In meV per cell: the Feynman fluid's total at omega = 0.5, its long-range correlation, and PBE's total."""

    def compute() -> np.ndarray:
        mf = run(atoms, **settings)
        cm = mf.CMRPA(omega=0.5, **options)
        return 1e3 * HARTREE2EV * np.array([cm.e_tot, cm.e_corr_lr, mf.e_tot])

    chosen = {key: Path(value).name if key == "pseudos" else value for key, value in settings.items()}
    return stored("_".join(["pw", name, str(chosen), str(options)]), compute)
