"""Builds the recipe's mean field, with the grids, fits and thresholds that make it fast."""

from __future__ import annotations

import numpy as np
from pyscf import dft, gto
from pyscf.scf.hf import SCF

from pyscf_cm.host import mean_field
from pyscf_cm.methods.gaussians import memory
from pyscf_cm.methods.gaussians.counterpoise import Tuning
from pyscf_cm.methods.gaussians.rsh import RSH
from pyscf_cm.methods.gaussians.scf_runs import copy_for
from pyscf_cm.methods.recipe import OMEGA_CM, Recipe
from pyscf_cm.molecular.exchange import on_mesh
from pyscf_cm.molecular.integrals import cells, grid
from pyscf_cm.molecular.integrals.shared_xc import SharedXC
from pyscf_cm.molecular.integrals.split_fit import RoughFit, SplitFit

# The SCF only has to find the density, so it has a coarse grid. The energy is then taken on a fine one.
SCF_LEVEL, FINAL_LEVEL = 0, 2
SCF_SETTINGS = {"conv_tol": 1e-7, "conv_check": False}
NEGLIGIBLE = 1e-12  # squared norm left out of a basis function on a block of the SCF's grid
LEAST_ROUGH = 150  # functions of a large complex's fragment, from which the rough J and K give its guess sooner


def without_symmetry(mol: gto.Mole) -> gto.Mole:
    """The fragments, and the lowest state of an open shell, may have less of it."""
    return mol.copy().set(symmetry=False) if mol.symmetry else mol


def new(mol: gto.Mole, recipe: Recipe = OMEGA_CM) -> SCF:
    mol = without_symmetry(mol)
    mf = RSH(mol).set(xc=recipe.xc, with_df=SplitFit(mol), chkfile=None, **SCF_SETTINGS)
    mf.grids.level = SCF_LEVEL
    return mf


def for_recipe(mf: SCF, recipe: Recipe) -> SCF:
    """A copy with the same settings and wrappers, and the other recipe's functional."""
    twin = copy_for(mf, mf.mol, mf.istype("UHF"))
    for layer in mean_field.layers(twin):
        layer.xc = recipe.xc
    return twin


def check(mf: object, mol: gto.Mole, recipe: Recipe = OMEGA_CM) -> None:
    if not isinstance(mf, dft.rks.KohnShamDFT) or not (mf.istype("RKS") or mf.istype("UKS")) or mf.istype("ROHF"):
        raise TypeError(f"WCM's mean field must be an RKS or UKS, not {type(mf).__name__}. Wrap the one that it has.")
    if (
        mf.xc != recipe.xc
        or mean_field.range_of_exchange(mf) != recipe.omega * recipe.is_hybrid
        or mf.do_disp()
        or mf.do_nlc()
        or mol.omega
    ):
        raise ValueError(
            "WCM's coefficients hold for its own functional, so its mean field's xc, omega, nlc and disp, and "
            "mol.omega, must stay as they are. For another, use mf.CMRPA(fluids='feynman', omega=...)."
        )


def prepare(mf: SCF) -> SharedXC | None:
    """Build what all mean fields in this basis share, the largest last, so that memory goes where it helps most."""
    if mf.grids.coords is None:
        if isinstance(sizes := mf.grids.atom_grid, dict):  # PySCF looks an atom up by its label alone
            labels = {mf.mol.atom_symbol(atom): grid.element(mf.mol, atom) for atom in range(mf.mol.natm)}
            mf.grids.atom_grid = {label: sizes[symbol] for label, symbol in labels.items() if symbol in sizes} | sizes
        cells.build(mf.grids, with_non0tab=True)
    if not mf.mol.nelectron:
        return None
    build = SharedXC.as_far_as_it_fits if on_mesh.is_large(mf) else SharedXC.if_it_fits
    shared = build(mf, NEGLIGIBLE, memory.of_mean_field(mf).memory)
    with_df = getattr(mf, "with_df", None)
    if isinstance(with_df, SplitFit):
        with_df.max_memory = mf.max_memory
        if (omega := mean_field.range_of_exchange(mf)) and not on_mesh.applies(mf):
            with_df.integrals(omega)
        with_df.hartree()
    return shared


def final_grid(mf: SCF, level: int | None) -> dft.Grids:
    """A grid that the user has given the mean field holds for the energy too."""
    ours = dft.Grids(mf.mol).set(level=SCF_LEVEL)
    changed = any(not np.array_equal(getattr(mf.grids, name), getattr(ours, name)) for name in grid.SETTINGS)
    if level is None and changed:
        return mf.grids
    return grid.of_level(mf.mol, FINAL_LEVEL if level is None else level)


def alone(mf: SCF, mol: gto.Mole) -> SCF:
    """A rough copy for a fragment in its own basis, whose density is only a guess."""
    twin = copy_for(mf, mol, mol.spin != 0).set(conv_tol=1e-5, conv_tol_grad=None)
    fit = RoughFit if on_mesh.is_large(mf) and mol.nao >= LEAST_ROUGH else SplitFit
    twin.with_df, twin.grids = fit(mol), dft.Grids(mol).set(level=0, verbose=0)
    return twin


TUNING = Tuning(prepare, alone)
