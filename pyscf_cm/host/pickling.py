"""Pickles of PySCF objects whose classes are made at run time, as those of density_fit() and as_scanner() are.

cloudpickle would store such a class by value. Its copy would then be missing from PySCF's registry of classes, and
differ from the one that the same wrapper makes afterwards. Here it is made again by PySCF's own function.
"""

from __future__ import annotations

import importlib
import io
import marshal
import pickle
import sys
import types
from typing import Any

from pyscf import gto, lib
from pyscf.pbc.dft import multigrid

from pyscf_cm.host import addons, mean_field, private

UNPICKLED = ("stdout", "output", "_ctx_lock")


def _blank(cls: type) -> object:
    return cls() if issubclass(cls, gto.MoleBase) else object.__new__(cls)


def _fill(obj: object, state: dict[str, object]) -> None:
    vars(obj).update(state, stdout=sys.stdout)


def _blank_function(code: bytes, module: str) -> types.FunctionType:
    body = marshal.loads(code)
    cells = tuple(types.CellType() for _ in body.co_freevars)
    return types.FunctionType(body, vars(importlib.import_module(module)), closure=cells)


def _fill_function(function: types.FunctionType, state: tuple[str, tuple | None, list[object]]) -> None:
    function.__qualname__, function.__defaults__, values = state
    for cell, value in zip(function.__closure__ or (), values, strict=True):
        cell.cell_contents = value


class _Pickler(pickle.Pickler):
    def reducer_override(self, obj: object) -> Any:
        if isinstance(obj, type) and private.is_made_at_run_time(obj):
            return lib.make_class, (obj.__bases__, obj.__name__)
        if isinstance(obj, gto.MoleBase):  # its own pickle is JSON, which loses the shapes and types of arrays
            state = {name: value for name, value in vars(obj).items() if name not in UNPICKLED}
            return _blank, (type(obj),), state, None, None, _fill
        if isinstance(obj, multigrid.MultiGridNumInt):  # its cache holds C pointers
            return _blank, (type(obj),), {**vars(obj.copy().reset()), "stdout": None}, None, None, _fill
        if isinstance(obj, types.FunctionType) and addons.is_addon(obj):
            held = obj.__qualname__, obj.__defaults__, [cell.cell_contents for cell in obj.__closure__ or ()]
            return _blank_function, (marshal.dumps(obj.__code__), obj.__module__), held, None, None, _fill_function
        if isinstance(obj, lib.diis.DIIS):
            return _blank, (type(obj),), {**vars(mean_field.fresh_diis(obj)), "stdout": None}, None, None, _fill
        return NotImplemented


def dumps(obj: object) -> bytes:
    stream = io.BytesIO()
    _Pickler(stream).dump(obj)
    return stream.getvalue()
