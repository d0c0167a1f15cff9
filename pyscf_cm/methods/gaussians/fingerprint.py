"""The key of a calculation's stored steps. It is the same in every process, and must stay so in every release."""

from __future__ import annotations

from pyscf import gto
from pyscf.scf.hf import SCF

from pyscf_cm.host import atoms, inputs, private
from pyscf_cm.methods.gaussians import hybrid, scf_runs
from pyscf_cm.methods.recipe import Recipe
from pyscf_cm.runtime.digest import digest

# These may change between a killed job and its rerun. They steer an SCF, and do not move its solution.
STEERING = inputs.CONTROLS - {"conv_tol", "conv_tol_grad", "init_guess"}


def _rounded(value: object) -> object:
    if isinstance(value, list | tuple):
        return [_rounded(part) for part in value]
    return f"{value:.9g}" if isinstance(value, float) else value


def kinds(mol: gto.Mole) -> list[str]:
    """For each atom, a digest of its nucleus, basis and core. PySCF's own tables have no fixed order."""
    pseudo = private.pseudo_table(mol) or {}
    contents = (
        [mol.elements[a], mol.atom_charge(a), atoms.shells(mol, a), private.core_potential(mol, a),
         pseudo.get(mol.atom_symbol(a), pseudo.get(mol.elements[a])), private.nuclear_exponent(mol, a)]
        for a in range(mol.natm)
    )  # fmt: skip
    return [digest(_rounded(content)) for content in contents]


def _changes(given: object, default: object) -> object:
    """None if there are none. So an option that a later version adds, at its default, leaves the key alone."""
    if digest(given) == digest(default):
        return None
    if isinstance(given, dict) and isinstance(default, dict):
        changed = {name: _changes(given.get(name), default.get(name)) for name in given | default}
        return {name: change for name, change in changed.items() if change is not None}
    if isinstance(given, list) and isinstance(default, list) and len(given) == len(default):
        return list(map(_changes, given, default))
    return [given]


def of(mf: SCF, recipe: Recipe, grid_level: int | None) -> str:
    mol = mf.mol
    clean = scf_runs.copy_for(mf, mol, False), scf_runs.copy_for(hybrid.new(mol, recipe), mol, False)
    settings = _changes(*(inputs.of(each, STEERING) for each in clean))
    electrons = mf.nelec if mf.istype("UHF") else mol.nelec
    numbers = *recipe.identity, grid_level
    return digest(kinds(mol), mol.atom_coords().round(8) + 0.0, electrons, bool(mol.cart), numbers, settings)
