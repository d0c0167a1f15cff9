"""Energies from PySCF's own integrals, as the mean field has them."""

from __future__ import annotations

import numpy as np
from pyscf import df as molecular_df
from pyscf import lib
from pyscf.pbc import df, tools
from pyscf.pbc.dft import multigrid

from pyscf_cm.host import fitting, private
from pyscf_cm.pbc.hosts.gaussian.state import GaussianState, density_matrices


def _trace(operators: np.ndarray, matrices: np.ndarray) -> float:
    return float(np.vdot(matrices, np.reshape(operators, matrices.shape)).real) / len(matrices)


def _numint(ground: GaussianState) -> lib.StreamObject:
    return private.numint(ground.mf) if ground.mf.istype("KohnShamDFT") else None


def _one_electron_energy(ground: GaussianState) -> float:
    """From the mean field's own ``get_hcore``, which may hold the user's potential, on its own k points."""
    core = np.reshape(ground.mf.get_hcore(), (-1, ground.cell.nao, ground.cell.nao))
    if isinstance(integrals := _numint(ground), multigrid.MultiGridNumInt2):
        core = core + integrals.get_pp(return_full=True) - integrals.get_pp()  # it keeps this part with J
    matrices = np.reshape(ground.mf.make_rdm1(), (-1, *core.shape)).sum(axis=0)
    weights = getattr(ground.mf.kpts, "weights_ibz", np.full(len(core), 1 / len(core)))
    return float(weights @ np.einsum("kij,kji->k", core, matrices).real)


def energy_without_xc(ground: GaussianState) -> float:
    total = np.sum([density_matrices(spin) for spin in ground.spins], axis=0)
    integrals = _numint(ground)  # multigrid is much faster than the FFT object that it stands in for
    if type(integrals) is not multigrid.MultiGridNumInt:
        integrals = ground.mf.with_df
    hartree = _trace(integrals.get_jk(total, kpts=ground.kpts, with_k=False)[0], total) / 2
    return _one_electron_energy(ground) + hartree + float(ground.mf.energy_nuc())


def _exchange_integrals(ground: GaussianState) -> df.FFTDF | df.GDF:
    """The mean field's own, unless they are fitted with a basis that is unfit for exchange."""
    with_df = ground.mf.with_df
    if type(with_df) in (df.GDF, df.RSDF) and with_df.auxbasis is not None:
        mol = ground.cell.to_mol()
        if fitting.flaws(mol, with_df.auxbasis)[1]:
            return df.GDF(ground.cell, ground.kpts).set(auxbasis=molecular_df.autoaux(mol), verbose=0)
    return with_df


def exchange(ground: GaussianState, omega: float | None, exxdiv: str = "ewald") -> float:
    """Exact exchange. PySCF reads the mesh from how the k points are written, so it gets a plain one."""
    mesh = ground.exchange_mesh()
    if exxdiv == "ewald":
        with_df, kpts = _exchange_integrals(ground), ground.kpts
        squares = sum(point.occupations @ point.occupations for spin in ground.spins for point in spin)
        shift = tools.madelung(ground.cell, ground.cell.make_kpts(mesh), omega or 0) * squares / len(kpts)
    else:
        scaled = np.array([point.k for point in ground.spins[0]])
        kpts = ground.cell.get_abs_kpts(scaled[0] + np.rint((scaled - scaled[0]) * mesh) % mesh / mesh)
        with_df, shift = df.FFTDF(ground.cell, kpts), 0.0
    for spin in ground.spins:
        matrices = density_matrices(spin)
        correction = None if exxdiv == "ewald" else exxdiv
        potentials = with_df.get_jk(matrices, kpts=kpts, with_j=False, omega=omega, exxdiv=correction)[1]
        shift += _trace(potentials, np.asarray(matrices))
    return float(-shift * len(ground.spins) / 4)
