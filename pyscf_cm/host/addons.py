"""Moves the functions that PySCF's addons, such as frac_occ, put on a mean field over to its copy."""

from __future__ import annotations

import types

from pyscf import gto
from pyscf.scf.hf import SCF


def is_addon(value: object) -> bool:
    return isinstance(value, types.FunctionType) and value.__module__.startswith("pyscf.") and bool(value.__closure__)


def _followed(value: object, mf: SCF, old: gto.MoleBase) -> object:
    """As a nested function it would hold itself, and so keep the mean field and its integrals in memory."""
    if value is old or isinstance(value, SCF):
        return mf.mol if value is old else mf
    if isinstance(value, types.MethodType) and isinstance(value.__self__, SCF):
        same = isinstance(mf, type(value.__self__))
        return types.MethodType(value.__func__ if same else getattr(type(mf), value.__name__), mf)
    if isinstance(value, types.FunctionType) and is_addon(value):
        cells = tuple(types.CellType(_followed(cell.cell_contents, mf, old)) for cell in value.__closure__ or ())
        twin = types.FunctionType(value.__code__, value.__globals__, value.__name__, value.__defaults__, cells)
        twin.__qualname__ = value.__qualname__
        return twin
    return value


def rebind(mf: SCF, old: gto.MoleBase) -> None:
    """Make those of a copy, or of a mean field that has left the molecule ``old``, work on it as it is now."""
    vars(mf).update({name: _followed(value, mf, old) for name, value in vars(mf).items() if is_addon(value)})
