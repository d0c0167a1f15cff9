"""The dense algebra of a large SCF, in NumPy's BLAS and on all threads. PySCF's own BLAS may use no vectors."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext

import numpy as np
from pyscf import lib, scf
from pyscf.scf.hf import SCF

from pyscf_cm.host import mean_field, private
from pyscf_cm.molecular.exchange import on_mesh
from pyscf_cm.runtime.resources import serial_blas


class DIIS(scf.diis.CDIIS):
    """PySCF's, with no file, and with the error formed from the occupied orbitals."""

    def update(self, s: np.ndarray, d: np.ndarray, f: np.ndarray, *args: object, **kwargs: object) -> np.ndarray:
        self.incore = True
        if (factors := mean_field.factors(d)) is None or self.damp or self.rollback:
            return super().update(s, d, f, *args, **kwargs)
        x, focks = self.Corth, np.reshape(f, (-1, *s.shape))
        halves = np.array([(x.T @ (s @ c)) @ (c.T @ fock @ x) for c, fock in zip(factors, focks, strict=True)])
        return lib.diis.DIIS.update(self, f, xerr=(halves.swapaxes(1, 2) - halves).ravel())


def used_by(mf: SCF) -> AbstractContextManager[object]:
    return private.overriding(mf, DIIS=DIIS) if on_mesh.is_large(mf) and mf.DIIS is scf.diis.CDIIS else nullcontext()


def threads(mf: SCF) -> AbstractContextManager[object]:
    """In a small SCF, NumPy's idle BLAS threads would spin against PySCF's OpenMP threads."""
    return nullcontext() if on_mesh.is_large(mf) else serial_blas()
