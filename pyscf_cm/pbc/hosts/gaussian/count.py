"""Checks a periodic mean field's number of electrons, which PySCF miscounts if that times the k points is odd."""

from __future__ import annotations

import numpy as np
import scipy.optimize
from pyscf import lib
from pyscf.scf.hf import SCF

from pyscf_cm.host import mean_field, private
from pyscf_cm.pbc.state import Smearing
from pyscf_cm.runtime.resources import Resources


def smearing(mf: SCF) -> Smearing | None:
    method, width = getattr(mf, "smearing_method", None), getattr(mf, "sigma", 0)
    return Smearing(float(width), "fermi" if method.lower() == "fermi" else "gaussian") if method and width else None


def _weights(mf: SCF) -> np.ndarray:
    if not mf.istype("KSCF"):
        return np.ones(1)
    return np.asarray(mf.kpts.weights_ibz if hasattr(mf.kpts, "weights_ibz") else np.ones(len(mf.kpts)) / len(mf.kpts))


def _counts(mf: SCF) -> tuple[float, float]:
    """Per cell: what it holds, and what it should."""
    unrestricted, weights = mf.istype("UHF") or mf.istype("KUHF"), _weights(mf)
    size = getattr(mf.kpts, "nkpts", len(weights))
    spins = [spin if mf.istype("KSCF") else [spin] for spin in (mf.mo_occ if unrestricted else [mf.mo_occ])]
    if len(spins[0]) != len(weights):
        raise RuntimeError("The mean field's k points changed after its SCF. Run it again.")
    held = sum(weights @ [np.sum(point) for point in spin] for spin in spins)
    return float(held), (sum(mf.nelec) if unrestricted else mf.cell.tot_electrons(size)) / size


def _converge_again(mf: SCF, smeared: Smearing, wanted: float) -> None:
    occupy, weights = mf.get_occ, _weights(mf)

    def get_occ(levels: np.ndarray, orbitals: np.ndarray | None = None) -> np.ndarray:
        def excess(mu: float) -> float:
            return float(2 * weights @ [smeared.shares(np.asarray(row) - mu).sum() for row in levels] - wanted)

        with lib.temporary_env(mf, mu0=scipy.optimize.brentq(excess, -100, 100, xtol=1e-14)):
            return occupy(levels, orbitals)

    with private.overriding(mf, get_occ=get_occ):
        mf.kernel(mf.make_rdm1())
    mean_field.check_converged(mf)


def put_right(mf: SCF, resources: Resources) -> None:
    """For a private copy. One that smearing has given half a pair too many is converged again."""
    held, wanted = _counts(mf)
    if abs(held - wanted) < mean_field.COUNT_ERROR:
        return
    cause = f"The mean field holds {held:.6g} electrons per cell, and should hold {wanted:.6g}"
    cure = "Use an even number of k points, or KUKS with cell.spin = 1"
    if (smeared := smearing(mf)) is None or mf.mu0 is not None or not mf.istype("KRHF") or "get_occ" in vars(mf):
        raise ValueError(f"{cause}. {cure}; and leave out a smearing's mu0.")
    resources.log.warn(
        "%s, so its own energy is wrong. A copy is converged again with the right count, which takes time. %s.",
        cause,
        cure,
    )
    _converge_again(mf, smeared, wanted)
