"""PySCF's GTH pseudopotentials as UPF files, with a free atom's orbitals and density for pw.x to start from."""

from __future__ import annotations

import functools

import numpy as np
import scipy.linalg
import scipy.special
from pyscf import gto

from pyscf_cm.pbc.hosts.espresso import radial, upf
from pyscf_cm.pbc.hosts.espresso.upf import Radial

FAMILIES = {"pbe": "gth-pbe", "pz": "gth-pade", "pw": "gth-pade", "blyp": "gth-blyp", "bp": "gth-bp"}
STEP = 0.0125
R = 2e-3 * np.exp(STEP * np.arange(761))  # up to 27 bohr


def _local(table: list) -> np.ndarray:
    x = R / table[1]
    polynomial = np.polynomial.polynomial.polyval(x**2, table[3] or [0])
    return np.asarray(-sum(table[0]) / R * scipy.special.erf(x / 2**0.5) + np.exp(-(x**2) / 2) * polynomial)


def _channel(angular: int, radius: float, count: int) -> np.ndarray:
    """(projector, r): r times the normalised projectors."""
    powers = angular + 2 * np.arange(count)[:, None]
    return np.asarray(
        (R / radius) ** (powers + 1)
        * np.exp(-((R / radius) ** 2) / 2)
        * np.sqrt(2 / radius / scipy.special.gamma(powers + 1.5))
    )


@functools.cache
def pseudo(element: str, xc: str) -> upf.Pseudo:
    """For a functional with no family of its own, that of PBE."""
    family = FAMILIES.get(xc, "gth-pbe")
    try:
        table = gto.basis.load_pseudo(family, element)
    except RuntimeError:
        raise ValueError(
            f"PySCF has no {family} potential for {element}. Give pseudos, a folder of UPF files."
        ) from None
    channels = [(angular, *entry) for angular, entry in enumerate(table[5:]) if entry[1]]
    betas = [Radial(angular, row) for angular, radius, count, _ in channels for row in _channel(angular, radius, count)]
    reach = int(np.searchsorted(R, 8 * max((channel[1] for channel in channels), default=1)))
    coupling = scipy.linalg.block_diag(*(channel[3] for channel in channels))
    header = {
        "generated": f"from the {family} parameters of Goedecker, Teter, Hutter and Krack",
        "element": element,
        "functional": xc.upper(),
    }
    text = radial.upf_text(radial.Tables(R, R * STEP, _local(table), betas, coupling, reach), table[0], header)
    return upf.parse(text, f"{family} of {element}")
