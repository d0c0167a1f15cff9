"""A large mean field's long-range exchange: on a mesh in its SCF, and on one at least as fine in its energy."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
from pyscf.scf.hf import SCF

from pyscf_cm.host import mean_field
from pyscf_cm.molecular.exchange import empty, fock
from pyscf_cm.molecular.exchange.mesh import Mesh
from pyscf_cm.molecular.exchange.pairs import Exchange
from pyscf_cm.molecular.integrals.split_fit import SplitFit


def is_large(mf: SCF) -> bool:
    return isinstance(fit := getattr(mf, "with_df", None), SplitFit) and fit.is_large


def applies(mf: SCF) -> bool:
    """Smearing leaves orbitals that are nearly empty, and those need the integrals."""
    return is_large(mf) and not mf.only_dfj and not mean_field.is_smeared(mf)


def mesh(mf: SCF, omega: float, final: bool) -> Mesh:
    limits = mf.with_df.limits
    return mf.with_df.mesh(omega, limits.energy if final else limits.scf)


def _factors(mf: SCF) -> list[np.ndarray]:
    return mean_field.factors(mf.make_rdm1()) or []


def _energy(mesh: Mesh, local: list[np.ndarray]) -> float:
    return -sum(Exchange(mesh, c, slopes=False).energy for c in local if c.size) * len(local) / 4


def _counted(builder: fock.Builder, factors: list[np.ndarray]) -> float:
    return -sum(spin.energy for spin in builder.spins_of(factors) if spin) * len(factors) / 4


def _localised(mesh: Mesh, factors: list[np.ndarray]) -> list[np.ndarray]:
    return [c @ fock.localiser(mesh, c) if c.size else c for c in factors]


def energy(mf: SCF, omega: float) -> float | None:
    """None if it needs the integrals."""
    if not applies(mf) or not fock.can_serve(fine := mesh(mf, omega, final=True), factors := _factors(mf)):
        return None
    return _energy(fine, _localised(fine, factors))


class Session:
    """While it is open, ``mf.get_k`` answers from the mesh."""

    def __init__(self, mf: SCF, builder: fock.Builder | None) -> None:
        self._mf, self._builder = mf, builder
        self._finished: np.ndarray | None = None
        self._rough: tuple[np.ndarray, float] | None = None  # orbitals from rough steps, and their rough exchange

    @contextmanager
    def roughly(self) -> Iterator[None]:
        """For an SCF whose energy has the K of ``mf.with_df.rough()``."""
        mf, fine = self._mf, self._builder
        if fine is None or fine.mesh.rough is None:
            yield
            return
        builder = fock.Builder(fine.mesh.rough, len(fine.spins), False)
        with mf.with_df.rough().exchange_from(builder):
            yield
        self._rough = (mf.mo_coeff, _counted(builder, _factors(mf))) if any(builder.spins) else None

    def finish(self) -> None:
        """Give a solution the exchange among its empty orbitals, and its energy the fine mesh."""
        mf, builder = self._mf, self._builder
        before = self._rough[1] if self._rough and self._rough[0] is mf.mo_coeff else None
        if builder is None or not mf.converged or mf.mo_coeff is self._finished:
            return
        if before is None and not any(builder.spins):
            return
        factors, coarse = _factors(mf), builder.mesh
        before = _counted(builder, factors) if before is None else before
        local = _localised(coarse, factors)
        mf.e_tot += _energy(mesh(mf, coarse.omega, final=True), local) - before
        orbitals, levels = np.array(mf.mo_coeff), np.array(mf.mo_energy)
        by_spin = orbitals.reshape(len(local), coarse.mol.nao, -1), levels.reshape(len(local), -1)
        for own, c, e, filling in zip(local, *by_spin, np.atleast_2d(mf.mo_occ), strict=True):
            if own.size and mf.mol.nelectron > 1:  # one electron has the levels of the core Hamiltonian
                vacant = c[:, filling == 0]
                exchange = vacant.T @ empty.matrix(coarse, own) @ vacant * len(local) / 2
                e[filling == 0], rotation = np.linalg.eigh(np.diag(e[filling == 0]) - exchange)
                c[:, filling == 0] = vacant @ rotation
        mf.mo_coeff, mf.mo_energy, self._finished = orbitals, levels, orbitals


@contextmanager
def session(mf: SCF, complete: bool = False) -> Iterator[Session]:
    """It does nothing for a small mean field, or for one with no exchange. ``complete`` is that of ``fock.Builder``."""
    builder = None
    with ExitStack() as stack:
        if applies(mf) and (omega := mean_field.range_of_exchange(mf)):
            builder = fock.Builder(mesh(mf, omega, final=False), 2 if mf.istype("UHF") else 1, complete)
            for layer in mean_field.layers(mf):
                stack.enter_context(layer.with_df.exchange_from(builder))
                if np.any(layer.level_shift):  # a last cycle takes the shift out of the levels
                    layer.conv_check = True
        yield Session(mf, builder)
