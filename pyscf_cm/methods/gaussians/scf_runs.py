"""Copies a recipe's mean field for other molecules, and runs it to a stable, converged state."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np
from pyscf import gto, lib, scf
from pyscf.lib import logger
from pyscf.scf.hf import SCF

from pyscf_cm.host import mean_field, private
from pyscf_cm.host.mean_field import spin_densities
from pyscf_cm.methods.gaussians import dense_steps, rough_steps, states
from pyscf_cm.molecular import starts
from pyscf_cm.molecular.exchange import on_mesh
from pyscf_cm.molecular.integrals import continuum
from pyscf_cm.molecular.integrals.shared_xc import SharedXC
from pyscf_cm.runtime import notices

SCF_OPTIONS = ("max_cycle", "conv_tol", "conv_tol_grad", "level_shift", "damp", "diis_space", "diis_start_cycle")
# In hartree. With long-range exact exchange even Ba has a gap of 0.19, and Sr in the excited state of its guess 0.08.
SUSPECT_GAP = 0.15
SUSPECT_SEMILOCAL_GAP = 0.04  # without exact exchange, gaps are about a quarter as wide
OPEN_D_OR_F = {*range(21, 30), *range(39, 48), *range(57, 80), *range(89, 104)}  # their s and d levels compete
NO_GAP = 1e-3


class SCFError(RuntimeError):
    """Its arguments are the cause, and settings that may cure it. Each front door says where those go."""

    def __init__(self, cause: str, settings: dict[str, float], where: str = "calc.mf.set({keywords})") -> None:
        super().__init__(cause, settings, where)

    def __str__(self) -> str:
        cause, settings, where = self.args
        keywords = ", ".join(f"{name}={value}" for name, value in settings.items())
        flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in settings.items())
        cure = where.format(keywords=keywords, settings=settings, flags=flags)
        return f"{cause} Check the charges and spins, or use {cure}."


@contextmanager
def settings_go_to(where: str) -> Iterator[None]:
    try:
        yield
    except SCFError as error:
        raise SCFError(error.args[0], error.args[1], where) from None


def copy_for(mf: SCF, mol: gto.Mole, unrestricted: bool) -> SCF:
    """With the settings and wrappers of ``mf``."""
    twin = mean_field.private_copy(mf)
    for layer in mean_field.layers(twin):
        layer.set(mo_coeff=None, mo_occ=None, mo_energy=None, converged=False)
    if unrestricted and not twin.istype("UHF"):
        if "get_occ" in vars(twin):
            raise NotImplementedError(
                "This needs an unrestricted mean field, but its get_occ was replaced for a restricted one. Set "
                "calc.mf = scf.addons.convert_to_uhf(calc.mf) before you replace it."
            )
        twin = scf.addons.convert_to_uhf(twin)
    mean_field.move_to(twin, mol)
    for layer in mean_field.layers(twin) if twin.istype("UHF") else ():
        layer.nelec = None
    if twin.istype("UHF") and mean_field.is_smeared(twin):
        twin.fix_spin = True  # or a fragment would lose its spin
    mean_field.keep_ghosts_out_of_the_cavity(twin)
    return twin


def leave_empty(mf: SCF) -> None:
    """The solution of a system with no electrons, such as a proton, which may still feel charges or a solvent."""
    shape = (2, mf.mol.nao) if mf.istype("UHF") else (mf.mol.nao,)
    mf.mo_occ, mf.mo_energy, mf.mo_coeff = np.zeros(shape), np.zeros(shape), np.zeros((*shape, mf.mol.nao))
    mf.e_tot = mf.energy_nuc() + mean_field.solvation_energy(mf, np.zeros((mf.mol.nao,) * 2))
    mf.converged = True


def _make_ready(mf: SCF) -> None:
    for layer in mean_field.layers(mf):
        mean_field.restart_diis(layer)
        if not layer.istype("_DFHF") or not layer.with_df or layer.only_dfj:
            layer.direct_scf = True  # density_fit() turns it off, and PySCF cannot then build K alone


def _quiet_occupations(mf: SCF) -> AbstractContextManager[object]:
    """PySCF warns of a closed gap in any cycle, that of the guess too, and between the levels of different spins."""
    occupy = mf.get_occ

    def get_occ(*arguments: object, **keywords: object) -> np.ndarray:
        with lib.temporary_env(mf, verbose=min(mf.verbose, logger.ERROR)):
            return occupy(*arguments, **keywords)

    return private.overriding(mf, get_occ=get_occ)


def _is_suspect(mf: SCF) -> bool:
    """Whether a closed shell may be in an excited state."""
    numbers = {gto.charge(mf.mol.atom_symbol(atom)) for atom in range(mf.mol.natm)}
    least = SUSPECT_GAP if mean_field.range_of_exchange(mf) else SUSPECT_SEMILOCAL_GAP
    return states.gap(mf) < least or bool(numbers & OPEN_D_OR_F)


@contextmanager
def _tuned(mf: SCF, shared: SharedXC | None) -> Iterator[on_mesh.Session]:
    numint = private.using_numint(mf, shared or private.numint(mf))
    with numint, dense_steps.used_by(mf), continuum.used_by(mf), on_mesh.session(mf) as own:
        yield own


def run_scf(mf: SCF, name: str, guess: np.ndarray | None, shared: SharedXC | None, lowest: bool = False) -> None:
    """``guess`` has both spins.

    With ``lowest`` an open shell goes on down to a stable state, as a suspect closed one does.
    """
    if not mf.mol.nelectron:
        leave_empty(mf)
        return
    logger.info(mf, "the mean field of %s", name)
    _make_ready(mf)
    unrestricted, known = mf.istype("UHF"), starts.current()
    start = known.density(mf.mol)
    guess, is_stable = (guess, False) if start is None else (start, known.near)
    if guess is None and mf.mo_coeff is not None and len(mean_field.layers(mf)) > 1:
        guess = spin_densities(mf)  # Newton's method would take the orbitals of another geometry as they are
    if guess is not None and not unrestricted:
        guess = guess.sum(axis=0)
    with _tuned(mf, shared) as exchange, _quiet_occupations(mf):
        rough_steps.solve(mf, guess, exchange, start is not None)
        if states.has_whole_occupations(mf):
            if unrestricted and not mf.converged:
                states.minimise(mf, mf.mo_coeff)
            exchange.finish()
            if not is_stable and (lowest if unrestricted else _is_suspect(mf)) and not states.descend(mf):
                raise SCFError(f"The SCF of {name} finds no stable state.", {"conv_tol": 1e-10, "max_cycle": 200})
        exchange.finish()
    if not mf.converged:
        cure = {"max_cycle": max(200, 2 * mf.max_cycle), "level_shift": 0.2}
        raise SCFError(f"The SCF of {name} did not converge in {mf.max_cycle} cycles.", cure)
    if abs((found := np.sum(mf.mo_occ)) - (wanted := sum(mean_field.electron_counts(mf)))) > mean_field.COUNT_ERROR:
        raise ValueError(
            f"The SCF of {name} has {found:.6g} electrons, and should have {wanted}. Leave out the smearing's mu0, or "
            "let your get_occ take the count from the mean field that it serves."
        )
    if states.has_whole_occupations(mf) and states.gap(mf) < NO_GAP:
        notices.warn(mf, f"The highest filled level of {name} meets the lowest empty one, so its state is in doubt.")
    known.remember(mf)


def guess_from(alone: SCF, rows: np.ndarray, size: int, shared: SharedXC | None = None) -> np.ndarray:
    """From a quick SCF in the fragment's own basis, which need not converge."""
    guess = np.zeros((2, size, size))
    _make_ready(alone)
    with _tuned(alone, shared):
        guess[:, rows[:, None], rows] = spin_densities(alone.run(conv_check=False, max_cycle=20, verbose=0))
    return guess


def release(mf: SCF) -> None:
    """Free the integrals."""
    if getattr(mf, "with_df", None):
        mf.with_df.reset()


@contextmanager
def releasing(mf: SCF, keep: bool = False) -> Iterator[None]:
    """``release`` at the end; with ``keep``, only after a failure."""
    try:
        yield
    except BaseException:
        keep = False
        raise
    finally:
        if not keep:
            release(mf)
