"""A mean field's Fock matrix as a sum of terms that can be differentiated, and the mean fields that have none."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from pyscf import df
from pyscf.scf.hf import SCF

from pyscf_cm.host import private, solvents
from pyscf_cm.molecular.exchange.mesh import Mesh
from pyscf_cm.molecular.grad import quadrature, xc
from pyscf_cm.xc.functionals import Functional, Term

# The modules of the mean fields and wrappers whose energy is known here.
KNOWN = (
    "builtins", "pyscf.lib.misc", "pyscf.scf.hf", "pyscf.scf.uhf", "pyscf.scf.hf_symm", "pyscf.scf.uhf_symm",
    "pyscf.dft.rks", "pyscf.dft.uks", "pyscf.dft.rks_symm", "pyscf.dft.uks_symm", "pyscf.df.df_jk", "pyscf.x2c.x2c",
    "pyscf.x2c.sfx2c1e", "pyscf.qmmm.itrf", "pyscf.solvent._attach_solvent",
)  # fmt: skip
PARTS = ("get_hcore", "get_ovlp", "get_veff", "get_fock", "get_jk", "get_j", "get_k", "energy_nuc", "energy_elec")


class Exchange(NamedTuple):
    weight: float
    omega: float  # as PySCF has it: 0 for 1/r, and negative for the short range
    fit: df.DF | Mesh | None


def exchange_fit(mf: SCF) -> df.DF | None:
    return None if getattr(mf, "only_dfj", False) else getattr(mf, "with_df", None)


def exchange(mf: SCF) -> list[Exchange]:
    """Split by range as PySCF's ``get_veff`` does, since fitted parts do not add up exactly."""
    omega, far, near = private.numint(mf).rsh_and_hybrid_coeff(mf.xc) if mf.istype("KohnShamDFT") else (0, 1, 1)
    parts = [(near, 0)] if not omega else [(near, -omega)] if not far else [(near, 0), (far - near, omega)]
    return [Exchange(float(weight), float(own), exchange_fit(mf)) for weight, own in parts if weight]


def functional(mf: SCF) -> xc.OnGrid | None:
    if not mf.istype("KohnShamDFT") or private.numint(mf).libxc.xc_type(mf.xc) == "HF":
        return None
    if mf.grids.coords is None:
        mf.grids.build()
    return xc.OnGrid(Functional([Term(1.0, mf.xc)], library=private.numint(mf)), mf.grids)


def obstacle(mf: SCF) -> str | None:
    """What stands in the way of analytic forces, if anything does. ``mf`` need not have been run."""
    mf = mf.remove_soscf()
    if hasattr(mf, "with_solvent") and not solvents.is_pcm(mf):
        return "a solvent that is frozen, or other than PCM"
    if mf.istype("ROHF") or (mf.mol.spin and not mf.istype("UHF")):
        return "a restricted open shell"
    if mf.mo_occ is not None and not np.isin(mf.mo_occ, (0, 1 if mf.istype("UHF") else 2)).all():
        return "fractional occupations"
    for cls in type(mf).__mro__:
        if cls.__module__ not in KNOWN and not private.is_made_at_run_time(cls):
            return f"a mean field of the class {cls.__name__}"
    if changed := [name for name in PARTS if name in vars(mf)]:
        return f"a mean field with its own {changed[0]}"
    if (with_x2c := getattr(mf, "with_x2c", None)) and (
        hasattr(mf, "mm_mol") or with_x2c.approx.upper() != "1E" or mf.mol.has_ecp()
    ):
        return "X2C that is approximate, or beside point charges or core potentials"
    finite = any(private.nuclear_exponent(mf.mol, atom) for atom in range(mf.mol.natm))
    if private.pseudo_table(mf.mol) or finite or mf.mol.omega:
        return "GTH pseudopotentials, finite nuclei or mol.omega"
    if not mf.istype("KohnShamDFT"):
        return None
    return "a non-local functional" if mf.do_nlc() else quadrature.obstacle(mf.grids)
