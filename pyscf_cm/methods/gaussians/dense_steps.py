"""The dense algebra of a large SCF, in NumPy's BLAS and on all threads. PySCF's own BLAS may use no vectors."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext

import numpy as np
import scipy.linalg
from pyscf import lib, scf
from pyscf.scf.hf import SCF

from pyscf_cm.host import mean_field, private
from pyscf_cm.molecular.exchange import on_mesh
from pyscf_cm.runtime.resources import serial_blas

NO_OFFSET = np.zeros(())
DEPENDENT = 1e-13  # added to the unit diagonal of the errors' overlaps


class DIIS(scf.diis.CDIIS):
    """Pulay's, with no file. When the ``offset`` of ``mf.get_veff`` changes, the earlier steps get the new one.

    Once it ``has_stalled``, they are dropped, and the later ones stay as they are.
    """

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        self._steps: list[tuple[np.ndarray, np.ndarray]] = []  # Fock matrices and their errors
        self._offset = NO_OFFSET

    def _error(self, s: np.ndarray, d: np.ndarray, f: np.ndarray) -> np.ndarray:
        x, focks = self.Corth, np.reshape(f, (-1, *s.shape))
        if (factors := mean_field.factors(d)) is None:
            halves = x.T @ s @ np.reshape(np.asarray(d), focks.shape) @ focks @ x
        else:
            halves = np.array([(x.T @ (s @ c)) @ (c.T @ fock @ x) for c, fock in zip(factors, focks, strict=True)])
        return np.asarray(lib.pack_tril(halves.swapaxes(1, 2) - halves).ravel())

    def update(self, s: np.ndarray, d: np.ndarray, f: np.ndarray, mf: SCF, *_: object, **__: object) -> np.ndarray:
        stalled = getattr(mf.get_veff, "has_stalled", False)
        last, self._offset = self._offset, NO_OFFSET if stalled else getattr(mf.get_veff, "offset", NO_OFFSET)
        if self._offset is not last and stalled:
            self._steps = []
        elif self._offset is not last and self._steps:
            change = self._error(s, d, shift := self._offset - last)
            for fock, error in self._steps:
                fock += shift
                error += change
        self._steps = [*self._steps, (np.array(f), self._error(s, d, f))][-self.space :]
        products = np.array([[one @ other for _, one in self._steps] for _, other in self._steps])
        norms = np.sqrt(products.diagonal()) + np.finfo(float).eps ** 2
        weights = np.linalg.solve(products / np.outer(norms, norms) + DEPENDENT * np.eye(len(norms)), 1 / norms) / norms
        return np.asarray(sum(w * fock for w, (fock, _) in zip(weights / weights.sum(), self._steps, strict=True)))


def _diagonalise(
    fock: np.ndarray, overlap: np.ndarray, overwrite: bool = False, x: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """By divide and conquer, which is twice as fast as SciPy's default. ``x`` is an orthonormal basis."""
    if x is None:
        return scipy.linalg.eigh(fock, overlap)
    levels, vectors = np.linalg.eigh(x.T @ fock @ x)
    return levels, x @ vectors


def used_by(mf: SCF) -> AbstractContextManager[object]:
    plain = mf.DIIS is scf.diis.CDIIS and not mf.diis_damp and not mf.diis_space_rollback
    if not on_mesh.is_large(mf) or not plain:
        return nullcontext()
    return private.overriding(mf, DIIS=DIIS, **private.eigensolver(mf, _diagonalise))


def takes_offsets(mf: SCF) -> bool:
    return mf.DIIS is DIIS and not isinstance(mf.diis, lib.diis.DIIS)


def threads(mf: SCF) -> AbstractContextManager[object]:
    """In a small SCF, NumPy's idle BLAS threads would spin against PySCF's OpenMP threads."""
    return nullcontext() if on_mesh.is_large(mf) else serial_blas()
