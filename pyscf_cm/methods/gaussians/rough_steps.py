"""A large SCF takes its steps on a rough J and K, and builds the true ones only now and then (deferred correction).

With the offset O = V[D0] - V_rough[D0] at an anchor D0, the potential V_rough[D] + O is right but for a small share of
its change since then. So the SCF ends at the true solution, if the last anchor is near enough. If the anchors do not
close in, all further steps have the true potential.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from pyscf import gto, lib
from pyscf.lib import logger
from pyscf.scf.hf import SCF

from pyscf_cm.host import mean_field, private
from pyscf_cm.methods.gaussians import dense_steps
from pyscf_cm.molecular.exchange import on_mesh
from pyscf_cm.molecular.integrals.split_fit import RoughFit

# Distances are norms of a change in D, in an orthonormal basis.
SLOWED = 0.1  # a new anchor is due when a step is this share of the distance from the last
UNANCHORED = 0.03  # with no anchor, the distance counts as this share of D itself
STALLED = 0.5  # the largest ratio of the distance between two anchors to that between the two before


class _Potential:
    """It stands for ``mf.get_veff``."""

    def __init__(self, mf: SCF, true: Callable[..., lib.NPArrayWithTag], warm: bool) -> None:
        self._mf, self._true, self._overlap, self._warm = mf, true, mf.get_ovlp(), warm
        tolerance = mf.conv_tol_grad or np.sqrt(mf.conv_tol)
        self._near = mf.with_df.limits.anchor * tolerance * np.sqrt(mf.mol.nelectron)
        self._last: np.ndarray | None = None  # these two are D S
        self._anchor: np.ndarray | None = None
        self._stride = np.inf  # between the last two anchors
        self.offset, self._constant = dense_steps.NO_OFFSET, 0.0
        self.has_stalled = False
        self.excess = self.coulomb = 0.0  # the offset's energy and the rough Hartree energy, at the last density

    def _is_due(self, density: np.ndarray) -> bool:
        last, self._last = self._last, np.asarray(density) @ self._overlap
        if self.has_stalled:
            return True
        if last is None or mean_field.factors(density) is None:
            return self._warm and last is None
        distance = UNANCHORED * _norm(self._last) if self._anchor is None else _norm(self._last - self._anchor)
        return _norm(self._last - last) < SLOWED * distance and distance > self._near

    def _move_anchor(self) -> None:
        if self._anchor is not None and self._last is not None and not self.has_stalled:
            before, self._stride = self._stride, _norm(self._last - self._anchor)
            self.has_stalled = self._stride > STALLED * before
        self._anchor = self._last

    def __call__(self, mol: gto.Mole, density: np.ndarray, *_: object) -> np.ndarray:
        mf = self._mf
        with lib.temporary_env(mf, with_df=mf.with_df.rough()):
            rough = self._true(mol, density)
        if self._is_due(density):
            logger.info(mf, "This step has the true J and K")
            self._move_anchor()
            true = self._true(mol, density)
            self.offset = np.asarray(true) - np.asarray(rough)
            self._constant = true.ecoul + true.exc - rough.ecoul - rough.exc - np.vdot(self.offset, density)
        self.excess, self.coulomb = self._constant + (self.offset * np.asarray(density)).sum(), rough.ecoul
        return lib.tag_array(np.asarray(rough) + self.offset, **vars(rough) | {"exc": rough.exc + self.excess})


def _norm(product: np.ndarray) -> float:
    return float(np.sqrt(abs(np.vdot(product, product.swapaxes(-1, -2)))))


def _applies(mf: SCF) -> bool:
    plain = len(mean_field.layers(mf)) == 1 and "get_veff" not in vars(mf) and not isinstance(mf.with_df, RoughFit)
    return plain and on_mesh.applies(mf) and dense_steps.takes_offsets(mf) and not mf.direct_scf


def solve(mf: SCF, guess: np.ndarray | None, exchange: on_mesh.Session, warm: bool = False) -> None:
    """``mf.kernel``. Its energy then has the true J, and ``exchange`` knows which K it has.

    A ``warm`` guess is nearer to the solution than the rough steps alone would come, so it is the first anchor.
    """
    if not on_mesh.is_large(mf) or not _applies(mf):
        mf.kernel(dm0=guess)
        return
    potential = _Potential(mf, mf.get_veff, warm)
    with private.overriding(mf, get_veff=potential), exchange.roughly():
        mf.kernel(dm0=guess)
    density = np.reshape(mf.make_rdm1(), (-1, mf.mol.nao, mf.mol.nao)).sum(axis=0)
    hartree = mf.with_df.hartree()
    coulomb = (hartree.fit.coupling(hartree.traces(density[None])) ** 2).sum() / 2
    mf.e_tot += coulomb - potential.coulomb - potential.excess
