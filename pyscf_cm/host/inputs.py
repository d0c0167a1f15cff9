"""Collects all that a PySCF object's results depend on, as plain values for a digest.

Every public attribute counts unless it is named here, so one that PySCF adds can cost a rerun, but no wrong number.
"""

from __future__ import annotations

import functools
import numbers
import types
import uuid
from collections.abc import Collection

import numpy as np
from pyscf import gto, lib
from pyscf.dft.numint import LibXCMixin

from pyscf_cm.host import addons, private

# What running leaves on a mean field, on its grids and fits, and on a solvent.
OUTPUTS = frozenset({
    "mo_coeff", "mo_occ", "mo_energy", "e_tot", "converged", "cycles", "scf_summary", "e_free", "e_zero", "entropy",
    "coords", "non0tab", "screen_index", "atm_idx", "quadrature_weights", "auxmol", "auxcell", "surface", "e", "v",
    "e_cds", "v_grids_n",
})  # fmt: skip
NO_EFFECT = frozenset(
    {"verbose", "stdout", "output", "max_memory", "chkfile", "callback", "diis", "diis_file", "direct_scf"}
)
# These steer an SCF, and change nothing that is computed from given orbitals.
CONTROLS = frozenset({
    "conv_tol", "conv_tol_grad", "conv_check", "max_cycle", "init_guess", "level_shift", "damp", "diis_space",
    "diis_start_cycle", "diis_damp",
})  # fmt: skip
PROCESS = uuid.uuid4().hex
PLAIN = (str, bytes, numbers.Number, np.generic, np.ndarray, range, type(None))


def of_molecule(mol: gto.MoleBase) -> list[object]:
    return [private.system(mol), mol.charge, mol.spin, mol.nelectron, float(mol.omega), mol.nucprop]


def _of_function(function: types.FunctionType) -> list[object]:
    """One that was made on the spot is known by its identity too, since it may read anything."""
    held = [cell.cell_contents for cell in function.__closure__ or ()]
    local = "<" in function.__qualname__ and not addons.is_addon(function)
    identity = (PROCESS, id(function)) if local else 0
    return [function.__qualname__, identity, [value for value in held if isinstance(value, PLAIN)]]


def of(value: object, ignored: Collection[str] = ()) -> object:
    """Of a mean field, say, with its molecule, wrappers and parts, but for the attributes that are ``ignored``."""
    seen: set[int] = set()

    def walk(entry: object) -> object:
        if isinstance(entry, PLAIN):
            return entry
        if isinstance(entry, list | tuple):
            return [walk(part) for part in entry]
        if isinstance(entry, dict):
            return {name: walk(part) for name, part in entry.items()}
        if isinstance(entry, gto.MoleBase):
            return of_molecule(entry)
        if isinstance(entry, types.MethodType | functools.partial):
            return walk(entry.__func__ if isinstance(entry, types.MethodType) else [entry.func, entry.args])
        if isinstance(entry, types.FunctionType):
            return _of_function(entry)
        if id(entry) in seen or not isinstance(entry, lib.StreamObject | LibXCMixin):
            return type(entry).__name__
        seen.add(id(entry))
        settings = {
            name: part
            for name, part in vars(entry).items()
            if name[0] != "_" and name not in OUTPUTS and name not in NO_EFFECT and name not in ignored
        }
        if getattr(entry, "frozen", False) is True:  # a solvent whose field is an input
            settings["v"] = entry.v
        if isinstance(settings.get("weights"), np.ndarray):  # a grid, which may have been made by hand
            settings["weights"] = float(settings["weights"].sum())
        return [type(entry).__name__, walk(settings), walk(private.hidden_settings(entry))]

    return walk(value)
