"""Refuses a large structure that cannot fit, from a lower bound on its memory that needs no search for symmetry."""

from __future__ import annotations

import numpy as np
import scipy.spatial
from ase import Atoms
from pyscf.data import nist

from pyscf_cm.methods.plane_waves.runs import Setup
from pyscf_cm.pbc.hosts.espresso import program
from pyscf_cm.pbc.reciprocal.plane_waves import Lattice
from pyscf_cm.runtime.resources import Resources

MOST_ATOMS = 2000  # of a job, even in a supercell that could run in its primitive cell
ROOM = 8.0  # cubic angstrom that an atom has at least, once any vacuum is rebuilt
PROBES, SAME_PLACE = 24, 0.012  # atoms that must meet their like after a translation, and within how many angstrom


def _copies(atoms: Atoms) -> int:
    """Return an upper bound on the number of primitive cells."""
    if atoms.cell.rank < 3:
        return 1
    scale = SAME_PLACE * atoms.cell.reciprocal().lengths()
    places = atoms.get_scaled_positions()[atoms.numbers == atoms.numbers[0]] % 1 % 1
    tree = scipy.spatial.cKDTree(places / scale, boxsize=1 / scale + 1e-9)
    moved = places[:, None] - places[0] + places[np.linspace(0, len(places) - 1, PROBES).astype(int)]
    return int((tree.query(moved % 1 % 1 / scale, p=np.inf, distance_upper_bound=1)[0] < 1).all(axis=1).sum())


def require(atoms: Atoms, setup: Setup, resources: Resources) -> None:
    """Raise ``MemoryError`` if pw.x cannot hold the bands of one k point, and ``ValueError`` beyond the limit."""
    cure = "take a smaller cell"
    if len(atoms) > MOST_ATOMS:
        raise ValueError(f"This structure has {len(atoms)} atoms, and a job takes up to {MOST_ATOMS}: {cure}.")
    copies = _copies(atoms)
    volume = min(atoms.cell.volume or np.inf, ROOM * len(atoms)) / copies / nist.BOHR**3
    bands = sum(setup.potentials[element].valence for element in atoms.symbols) / 2 / copies
    waves = Lattice(np.cbrt(volume) * np.eye(3)).sphere_size(setup.ke_cutoff)
    resources.require(16 * waves * bands * (1 + program.BUFFERS), f"Even one k point of {len(atoms)} atoms", cure)
