"""The non-local part of GTH pseudopotentials, V_nl = sum |beta> h <beta|, in real and reciprocal space.

A projector is a normalised S_lm(r) r^(2n) exp(-r^2 / 2 r_l^2), with a real solid harmonic S_lm. PySCF has no call
for a projector's values or gradients, so they are built on its Gaussian shells.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.special
from pyscf import gto
from pyscf.gto import ft_ao

from pyscf_cm.host import private

REACH = 6.0  # a projector ends at this times r_l in space, and at this over r_l in wavevector


@functools.cache
def _gaussian(angular: int, radius: float) -> gto.Mole:
    """The normalised shell S_lm exp(-r^2 / 2 r_l^2), at the origin."""
    return gto.M(atom="X 0 0 0", basis={"X": [[angular, [0.5 / radius**2, 1.0]]]}, verbose=0, parse_arg=False)


def _norm(angular: int, n: int, radius: float) -> float:
    """Of r^(2n) times that shell."""
    return float(scipy.special.poch(angular + 1.5, 2 * n) ** -0.5 / radius ** (2 * n))


@dataclass(frozen=True)
class Projectors:
    """Those of one atom, ordered by l, then n, then m."""

    position: np.ndarray
    shells: list[tuple[int, int, float]]  # l, n, r_l
    coupling: np.ndarray  # h

    @property
    def radii(self) -> list[float]:
        return [radius for _, _, radius in self.shells]

    @property
    def width(self) -> float:
        return max(self.radii)

    @property
    def radius(self) -> float:
        return REACH * max(self.radii)

    @property
    def top_wave(self) -> float:
        return REACH / min(self.radii)

    def values(self, x: np.ndarray) -> np.ndarray:
        return self.in_space(x)[:, 0]

    def in_space(self, x: np.ndarray) -> np.ndarray:
        """(projector, 4, points): values and gradients at the offsets x from the atom."""
        square = (x**2).sum(axis=1)
        rows = []
        for angular, n, radius in self.shells:
            shell = _gaussian(angular, radius).eval_gto("GTOval_sph_deriv1", x).transpose(2, 0, 1)
            values = shell * square**n
            values[:, 1:] += shell[:, :1] * (2 * n * square ** max(n - 1, 0) * x.T)
            rows.append(_norm(angular, n, radius) * values)
        return np.concatenate(rows)

    def transform(self, waves: np.ndarray) -> np.ndarray:
        """(projector, K): int beta exp(-iK.r)."""
        return self.transform_at_origin(waves) * np.exp(-1j * (waves @ self.position))

    def transform_at_origin(self, waves: np.ndarray) -> np.ndarray:
        rows = []
        for angular, n, radius in self.shells:
            laguerre = scipy.special.eval_genlaguerre(n, angular + 0.5, (waves**2).sum(axis=1) * radius**2 / 2)
            scale = _norm(angular, n, radius) * (2 * radius**2) ** n * scipy.special.factorial(n)
            rows.append(ft_ao.ft_ao(_gaussian(angular, radius), waves).T * (scale * laguerre))
        return np.concatenate(rows)


def overlaps(atoms: list[Projectors], waves: np.ndarray, coefficients: np.ndarray) -> Iterator[np.ndarray]:
    """For each atom, (projector, function): <beta|f>, where f = sum_K c exp(iK.r)."""
    shared: dict[tuple, np.ndarray] = {}
    for atom in atoms:
        if (name := tuple(atom.shells)) not in shared:
            shared[name] = atom.transform_at_origin(waves).conj()
        yield shared[name] * np.exp(1j * (waves @ atom.position)) @ coefficients.T


def projectors(cell: gto.MoleBase) -> list[Projectors]:
    """Of each atom that has any."""
    result = []
    for atom in range(cell.natm):
        table = private.pseudo_table(cell).get(cell.atom_symbol(atom), [])
        channels = [(angular, entry) for angular, entry in enumerate(table[5:]) if entry[1]]
        if channels and cell.atom_charge(atom):
            shells = [(angular, n, entry[0]) for angular, entry in channels for n in range(entry[1])]
            blocks = [np.kron(entry[2], np.eye(2 * angular + 1)) for angular, entry in channels]
            result.append(Projectors(cell.atom_coord(atom), shells, scipy.linalg.block_diag(*blocks)))
    return result
