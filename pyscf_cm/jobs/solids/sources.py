"""Turns whatever a user has into ASE's atoms: a PySCF cell or molecule, a file, or a run of pw.x."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TypeAlias

import numpy as np
from ase import Atoms
from pyscf import gto
from pyscf.data import nist
from pyscf.pbc.gto import Cell

from pyscf_cm.pbc.hosts.espresso import pw, schema
from pyscf_cm.pbc.hosts.espresso.mean_field import Run
from pyscf_cm.pbc.hosts.espresso.save import Save, locate
from pyscf_cm.pbc.hosts.espresso.save import read as read_run
from pyscf_cm.runtime.resources import Resources
from pyscf_cm.structure import files

Source: TypeAlias = Atoms | gto.MoleBase | Run | str | os.PathLike[str]


def is_run(source: object) -> bool:
    if not isinstance(source, str | os.PathLike):
        return isinstance(source, Run)
    path = Path(source).expanduser()
    return path.is_dir() or path.name == schema.NAME or path.suffix == ".save"


def of_run(run: Save, with_spin: bool = True) -> Atoms:
    elements = [run.pseudos[label].element for label in run.labels]
    starts = [run.keywords.get(f"starting_magnetization({[*run.pseudos].index(label) + 1})", 0) for label in run.labels]
    moments = np.array(starts, dtype=float) * [run.pseudos[label].valence for label in run.labels]
    if with_spin and len(run.points) > 1 and not moments.any():
        raise ValueError(f"{run.folder} has spin. Give its structure as ASE's atoms, with initial magnetic moments.")
    return Atoms(elements, run.positions * nist.BOHR, cell=run.lattice.vectors * nist.BOHR, pbc=True, magmoms=moments)


def read(source: Source) -> Atoms:
    """Read a structure as the jobs for solids do.

    Parameters
    ----------
    source : ase.Atoms, pyscf.pbc.gto.Cell, pyscf.gto.Mole, espresso.Run or path
        A path is that of a structure file, or of a folder ``prefix.save``.

    Returns
    -------
    ase.Atoms
        A copy in angstrom, with no constraints and no calculator.
    """
    if isinstance(source, Run):
        atoms = of_run(source.save)
    elif isinstance(source, str | os.PathLike):
        atoms = of_run(read_run(locate(source), Resources.default())) if is_run(source) else files.read(source)
    elif isinstance(source, Cell):
        atoms = pw.as_atoms(source)
    elif isinstance(source, gto.Mole):
        moments, charges = (np.full(source.natm, total / source.natm) for total in (source.spin, source.charge))
        atoms = Atoms(source.elements, source.atom_coords() * nist.BOHR, magmoms=moments, charges=charges)
    elif isinstance(source, Atoms):
        atoms = source
    else:
        raise TypeError(f"A structure is ASE's atoms, a PySCF Cell, or a file's name; this is {source!r}.")
    atoms = atoms.copy()
    atoms.constraints = []
    return atoms
