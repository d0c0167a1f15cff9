"""The lowest state of a mean field, and the states of an open-shell complex's fragments that match it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from pyscf import gto, lib
from pyscf.lib import logger
from pyscf.scf.hf import SCF
from pyscf.soscf import newton_ah

from pyscf_cm.core import linalg
from pyscf_cm.host import mean_field

MOST_DESCENTS = 8
# In hartree. A curvature above minus this belongs to a free rotation, such as that of an atom's hole about a bond.
FLAT = 1e-5
SOFTEST = 4  # rotations that start the search for the lowest curvature, each of which may have its own symmetry
DEPENDENT = 1e-9


def minimise(mf: SCF, orbitals: Sequence[np.ndarray] | np.ndarray) -> None:
    """Newton's method, which unlike DIIS follows a flat valley and is not drawn to a saddle."""
    second = mf.newton()
    second.kernel(orbitals, mf.mo_occ)
    mf.__dict__.update(mean_field.solution(second))


def _softest_rotation(mf: SCF) -> tuple[float, np.ndarray]:
    """The orbital Hessian's lowest eigenpair; NaN if it is not found.

    PySCF's stability() starts from the gradient, and keeps its symmetry.
    """
    hessian = newton_ah.gen_g_hop_uhf if mf.istype("UHF") else newton_ah.gen_g_hop_rhf
    _, product, diagonal = hessian(mf, mf.mo_coeff, mf.mo_occ, with_symmetry=False)
    if not diagonal.size:
        return 0.0, diagonal
    starts = np.zeros((min(SOFTEST, len(diagonal)), len(diagonal)))
    starts[np.arange(len(starts)), np.argsort(diagonal)[: len(starts)]] = 1
    starts += 0.1 * np.random.RandomState(0).normal(size=starts.shape) / np.sqrt(len(diagonal))
    roots = min(2, len(starts))
    done, values, vectors = lib.davidson1(
        lambda block: [product(x).real for x in block], list(starts), np.maximum(diagonal, 0.05),
        tol=FLAT / 10, tol_residual=3e-3, nroots=roots, max_space=30, verbose=0,
    )  # fmt: skip
    return float(values[0] if done[0] or values[0] <= -FLAT else np.nan), vectors[0]


def _by_spin(mf: SCF, values: np.ndarray) -> Sequence[np.ndarray]:
    return list(values) if mf.istype("UHF") else [values]


def has_whole_occupations(mf: SCF) -> bool:
    """And whether they stay so when the orbitals turn."""
    return not mean_field.is_smeared(mf) and bool(np.isin(mf.mo_occ, (0, 1 if mf.istype("UHF") else 2)).all())


def gap(mf: SCF) -> float:
    """The least between the filled and the empty levels of one spin."""
    pairs = zip(_by_spin(mf, mf.mo_energy), _by_spin(mf, mf.mo_occ), strict=True)
    return float(min(e[f == 0].min(initial=np.inf) - e[f > 0].max(initial=-np.inf) for e, f in pairs))


def _rotated(mf: SCF, step: np.ndarray) -> Sequence[np.ndarray] | np.ndarray:
    result = []
    for orbitals, occupations in zip(_by_spin(mf, mf.mo_coeff), _by_spin(mf, mf.mo_occ), strict=True):
        pairs = np.outer(occupations == 0, occupations > 0)
        generator = np.zeros(pairs.shape)
        generator[pairs], step = step[: pairs.sum()], step[pairs.sum() :]
        result.append(orbitals @ scipy.linalg.expm(generator - generator.T))
    return result if mf.istype("UHF") else result[0]


def descend(mf: SCF) -> bool:
    """Take a mean field, which has been run, down to a state that no rotation of its orbitals lowers.

    It returns False if that search does not end.
    """
    for _ in range(MOST_DESCENTS):
        if not mf.converged:
            return True
        curvature, direction = _softest_rotation(mf)
        if not curvature <= -FLAT:
            return not np.isnan(curvature)
        logger.info(mf, "The state at %.9f Ha is unstable (curvature %.2g); going on downhill", mf.e_tot, curvature)
        trials = [_rotated(mf, angle * direction) for angle in np.pi * np.array([1 / 16, 1 / 4, 1 / 2])]
        minimise(mf, min(trials, key=lambda orbitals: mf.energy_tot(mf.make_rdm1(orbitals, mf.mo_occ))))
    return False


def shares(mf: SCF, fragments: Sequence[gto.Mole], rows: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each fragment, both spins' density matrices of the complex's orbitals that lie most in its ``rows``."""
    overlap = mf.get_ovlp()
    result = np.zeros((len(fragments), 2, *overlap.shape))
    for spin in range(2):
        occupied = mf.mo_coeff[spin][:, mf.mo_occ[spin] > 0]
        projectors = []
        for functions in rows:
            within = (
                linalg.orthonormal_basis(overlap[np.ix_(functions, functions)], DEPENDENT).T
                @ overlap[functions]
                @ occupied
            )
            projectors.append(within.T @ within)
        for index, fragment in enumerate(fragments):
            vectors = np.linalg.eigh(np.sum(projectors, axis=0) - 2 * projectors[index])[1]
            orbitals = occupied @ vectors[:, : fragment.nelec[spin]]
            result[index, spin] = orbitals @ orbitals.T
    return list(result)
