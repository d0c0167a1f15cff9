"""One mean field of a recipe: its copies for other molecules, and its run."""

from __future__ import annotations

import numpy as np
from pyscf import gto, scf
from pyscf.lib import logger
from pyscf.scf.hf import SCF

from pyscf_cm.host import mean_field, private
from pyscf_cm.molecular.integrals.shared_xc import SharedXC
from pyscf_cm.recipes import states

SCF_OPTIONS = ("max_cycle", "conv_tol", "conv_tol_grad", "level_shift", "damp", "diis_space", "diis_start_cycle")


def copy_for(mf: SCF, mol: gto.Mole, unrestricted: bool) -> SCF:
    """With the settings and wrappers of ``mf``."""
    twin = mean_field.private_copy(mf).set(mo_coeff=None, mo_occ=None, mo_energy=None, converged=False)
    if unrestricted and not twin.istype("UHF"):
        twin = scf.addons.convert_to_uhf(twin)
    mean_field.move_to(twin, mol)
    if twin.istype("UHF"):
        twin.nelec = None
    mean_field.keep_ghosts_out_of_the_cavity(twin)
    return twin


def leave_empty(mf: SCF) -> None:
    """The solution of a system with no electrons, such as a proton, which may still feel charges or a solvent."""
    shape = (2, mf.mol.nao) if mf.istype("UHF") else (mf.mol.nao,)
    mf.mo_occ, mf.mo_energy, mf.mo_coeff = np.zeros(shape), np.zeros(shape), np.zeros((*shape, mf.mol.nao))
    mf.e_tot = mf.energy_nuc() + mean_field.solvation_energy(mf, np.zeros((mf.mol.nao,) * 2))
    mf.converged = True


def run_scf(mf: SCF, name: str, guess: np.ndarray | None, shared: SharedXC | None, lowest: bool = False) -> None:
    """``guess`` has both spins. With ``lowest``, an open shell goes on down to a stable state."""
    if not mf.mol.nelectron:
        leave_empty(mf)
        return
    logger.info(mf, "the mean field of %s", name)
    unrestricted = mf.istype("UHF")
    if guess is not None and not unrestricted:
        guess = guess.sum(axis=0)
    with private.using_numint(mf, shared or private.numint(mf)):
        mf.kernel(dm0=guess)
        if unrestricted and np.isin(mf.mo_occ, (0, 1)).all():
            if not mf.converged:
                states.minimise(mf, mf.mo_coeff)
            if lowest:
                states.descend(mf)
    if not mf.converged:
        raise RuntimeError(
            f"The SCF of {name} did not converge in {mf.max_cycle} cycles. Check the charges and spins, or give the "
            "mean field settings such as scf_options={'max_cycle': 200, 'level_shift': 0.2}."
        )


def spin_densities(mf: SCF) -> np.ndarray:
    density = np.asarray(mf.make_rdm1())
    return density if density.ndim == 3 else np.array([density / 2] * 2)


def guess_from(alone: SCF, rows: np.ndarray, size: int) -> np.ndarray:
    """From a quick SCF in the fragment's own basis, which need not converge."""
    guess = np.zeros((2, size, size))
    guess[:, rows[:, None], rows] = spin_densities(alone.run(conv_check=False, max_cycle=20, verbose=0))
    return guess


def release(mf: SCF) -> None:
    """Free the integrals."""
    if getattr(mf, "with_df", None):
        mf.with_df.reset()
