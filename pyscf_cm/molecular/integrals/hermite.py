"""Hermite Gaussians, the derivatives of a spherical one by its centre, in which McMurchie and Davidson expand all."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
from pyscf import gto

from pyscf_cm.core import harmonics


@functools.cache
def tables(highest: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The indices (t, u, v) by degree, their inverse, and where each degree starts."""
    powers = np.array([power for degree in range(highest + 1) for power in harmonics.monomials(degree)])
    place = np.zeros((highest + 1,) * 3, dtype=np.int64)
    place[tuple(powers.T)] = np.arange(len(powers))
    return powers, place, np.searchsorted(powers.sum(axis=1), np.arange(highest + 2))


def coefficients(mol: gto.Mole, shell: int) -> np.ndarray:
    """(primitives, contractions), with the primitives' norms."""
    return np.asarray(mol.bas_ctr_coeff(shell) * gto.gto_norm(mol.bas_angular(shell), mol.bas_exp(shell))[:, None])


def _lowered(angular: int, degree: int) -> np.ndarray:
    """The Hermite Gaussians of ``degree`` in the monomials of ``angular``, at the exponent 1/2."""

    def share(a: int, t: int) -> float:
        return math.comb(a, t) * math.prod(range(a - t - 1, 0, -2)) * ((a - t) % 2 == 0)

    return np.array(
        [[math.prod(map(share, a, t)) for a in harmonics.monomials(angular)] for t in harmonics.monomials(degree)],
        dtype=float,
    )


class FittingPrimitive(NamedTuple):
    """The part of one degree of a primitive in a fitting shell, with the constants of its Coulomb integrals."""

    shell: int
    degree: int
    exponent: float
    mixing: np.ndarray  # (the rows of ``forms(...)[degree]``, the shell's functions)


def forms(auxmol: gto.Mole) -> list[np.ndarray]:
    """For each degree, the combinations of Hermite Gaussians that this basis needs."""
    highest = max(map(auxmol.bas_angular, range(auxmol.nbas)))
    return [
        np.eye(len(harmonics.monomials(n))) if auxmol.cart else harmonics.shell_forms(n, False)
        for n in range(highest + 1)
    ]


def sources(auxmol: gto.Mole) -> list[FittingPrimitive]:
    found = []
    for shell in range(auxmol.nbas):
        angular = auxmol.bas_angular(shell)
        for degree in range(angular, -1 if auxmol.cart else angular - 1, -2):
            mixing = (
                _lowered(angular, degree) @ harmonics.shell_forms(angular, True).T
                if auxmol.cart
                else np.eye(2 * degree + 1)
            )
            for q, row in zip(auxmol.bas_exp(shell), coefficients(auxmol, shell), strict=True):
                factor = (-1) ** degree * 2 * np.pi / q**1.5 / (2 * q) ** ((angular + degree) / 2)
                found.append(FittingPrimitive(shell, degree, q, np.kron(factor * row, mixing)))
    return found
