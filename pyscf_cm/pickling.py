"""Pickles of PySCF objects whose classes are made at run time, as those of density_fit() and as_scanner() are."""

from __future__ import annotations

import io
import pickle
from typing import Any

from pyscf import lib


class _Pickler(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, type) and lib.misc._registered_classes.get((obj.__name__, obj.__bases__)) is obj:
            return lib.make_class, (obj.__bases__, obj.__name__)
        return NotImplemented


def dumps(obj: Any) -> bytes:
    stream = io.BytesIO()
    _Pickler(stream).dump(obj)
    return stream.getvalue()
