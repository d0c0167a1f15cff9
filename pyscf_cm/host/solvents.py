"""PySCF's solvents: their names, and which of them are a plain polarisable continuum."""

from __future__ import annotations

import copy
import difflib

import numpy as np
from pyscf import gto
from pyscf.dft import gen_grid
from pyscf.scf.hf import SCF
from pyscf.solvent import pcm, smd

from pyscf_cm.host import atoms
from pyscf_cm.host.mean_field import GHOST_RADIUS, cavity_radii


def is_pcm(mf: SCF) -> bool:
    return type(getattr(mf, "with_solvent", None)) is pcm.PCM and not mf.with_solvent.frozen


def resolved(name: object, mol: gto.Mole) -> str:
    """As PySCF's table spells it."""
    try:
        if isinstance(name, str) and (found := pcm.PCM(mol, name).solvent):
            return str(found)
    except RuntimeError:
        pass
    known = {entry.lower(): entry for entry in smd.solvent_db if entry}
    nearest = ", ".join(known[entry] for entry in difflib.get_close_matches(str(name).lower(), known, 5, 0.0))
    raise ValueError(f"The solvent {name!r} is unknown. The nearest names are {nearest}.")


def name(mf: SCF) -> str | None:
    """Such as 'C-PCM for water, eps = 78.36'."""
    if (solvent := getattr(mf, "with_solvent", None)) is None:
        return None
    text = str(getattr(solvent, "method", type(solvent).__name__))
    text += f" for {solvent.solvent}" if getattr(solvent, "solvent", "") else ""
    return f"{text}, eps = {solvent.eps:.4g}" if getattr(solvent, "eps", None) else text


def without_ghosts(solvent: pcm.PCM, mol: gto.Mole) -> tuple[pcm.PCM, np.ndarray]:
    """A copy that is not built, and its atoms. It lacks the ghosts whose spheres have been shrunk to points."""
    real = np.flatnonzero(mol.atom_charges())
    if len(real) < mol.natm and isinstance(radii := cavity_radii(solvent), np.ndarray) and radii[0] == GHOST_RADIUS:
        return copy.copy(solvent).reset(atoms.select(mol, real.tolist(), mol.charge, mol.spin, False)), real
    return copy.copy(solvent).reset(mol), np.arange(mol.natm)


def count_points(solvent: pcm.PCM) -> int:
    each, radii = gen_grid.LEBEDEV_ORDER[solvent.lebedev_order], cavity_radii(solvent)
    return len(pcm.gen_surface(solvent.mol, each, radii, solvent.surface_discretization_method)["weights"])
