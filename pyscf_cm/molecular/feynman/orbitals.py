"""The occupied orbitals of each spin as the fluid needs them: active ones first, and localised where that is free."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from pyscf import gto

from pyscf_cm.core import linalg, modes
from pyscf_cm.molecular import frozen_core
from pyscf_cm.molecular.ground_state import GroundState
from pyscf_cm.molecular.integrals import local_orbitals

EQUAL_OCCUPATIONS = 1e-9
FEWEST_TO_LOCALISE, FEWEST_FOR_BOYS = 8, 40
CURE = "Freeze only orbitals that lie below the active ones; set_frozen() takes the core."


@dataclass(frozen=True)
class Occupied:
    coefficients: np.ndarray
    occupations: np.ndarray
    fock: np.ndarray  # within the active and within the frozen orbitals
    active: int
    spin: int = 0

    @property
    def counts(self) -> tuple[int, int]:
        return self.active, len(self.occupations)

    @property
    def weights(self) -> np.ndarray:
        """min(f_i, f_j) for active i."""
        return np.minimum.outer(self.occupations[: self.active], self.occupations)

    def runs(self, first: np.ndarray, second: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
        """For pairs of an active and a frozen orbital: those that share one, their others, and those levels' sign."""
        for shared, others, sign in ((first, second, 1), (second, first, -1)):
            for orbital in np.unique(shared):
                rows = np.flatnonzero(shared == orbital)
                yield rows, others[rows], sign

    def gaps_of(self, x: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return (e_j - e_i) x for pairs of an active orbital i and a frozen one j, with one pair in each row."""
        result = np.zeros_like(x)
        for rows, others, sign in self.runs(first, second):
            result[rows] += sign * self.fock[np.ix_(others, others)] @ x[rows]
        return result


def _localiser(mol: gto.Mole, orbitals: np.ndarray) -> np.ndarray:
    if orbitals.shape[1] < FEWEST_FOR_BOYS:
        return local_orbitals.selected_columns(mol, orbitals)
    return local_orbitals.compact(mol, orbitals, mol.intor_symmetric("int1e_r"))


def _check_stable(mol: gto.Mole, spin: Occupied) -> None:
    """The f-sum of a uniform field, which is known before any work on the grid."""
    active, frozen = np.split(spin.coefficients, [spin.active], axis=1)
    x = np.moveaxis(active.T @ mol.intor_symmetric("int1e_r") @ frozen, 0, -1)
    x = x * np.sqrt(spin.weights[:, spin.active :, None])
    gaps = spin.fock[spin.active :, spin.active :] @ x - np.tensordot(spin.fock[: spin.active, : spin.active], x, 1)
    f_sum = spin.occupations[: spin.active].sum() / 2 * np.eye(3) - np.tensordot(x, gaps, ((0, 1), (0, 1)))
    modes.require_stable(np.linalg.eigvalsh(f_sum), "an f-sum", CURE)


def occupied(ground: GroundState, frozen: frozen_core.Frozen) -> list[Occupied]:
    """Of each spin that has an active orbital."""
    canonical = ground.canonical_orbitals()
    masks = frozen_core.masks(ground, frozen, [spin.indices for _, spin in canonical])
    result = []
    for index, ((energies, spin), mask) in enumerate(zip(canonical, masks, strict=True)):
        if mask.all():
            continue
        order = np.argsort(mask, kind="stable")
        free = all(np.ptp(spin.occupations[group]) < EQUAL_OCCUPATIONS for group in (mask, ~mask) if group.any())
        rotation = scipy.linalg.block_diag(
            *(
                _localiser(ground.mol, c) if free and c.shape[1] >= FEWEST_TO_LOCALISE else np.eye(c.shape[1])
                for c in (spin.coefficients[:, ~mask], spin.coefficients[:, mask])
            )
        )
        fock = rotation.T @ (energies[order, None] * rotation)
        coefficients = spin.coefficients[:, order] @ rotation
        result.append(Occupied(coefficients, spin.occupations[order], fock, (~mask).sum(), index))
        if mask.any() and energies[mask].max() > energies[~mask].min():
            _check_stable(ground.mol, result[-1])
    return result


def orthonormaliser(overlap: np.ndarray, active: int) -> np.ndarray:
    """T with T^T O T = 1: Loewdin's among the frozen orbitals, then among the active ones with those taken out."""
    frozen = np.eye(len(overlap))[:, active:] @ linalg.inverse_root(overlap[active:, active:])
    rest = (np.eye(len(overlap)) - frozen @ frozen.T @ overlap)[:, :active]
    return np.hstack([rest @ linalg.inverse_root(rest.T @ overlap @ rest), frozen])


def through_orthonormaliser(overlap: np.ndarray, active: int, slope: np.ndarray) -> np.ndarray:
    """dE/dO from dE/dT."""
    frozen = orthonormaliser(overlap, active)[:, active:]
    rest = (np.eye(len(overlap)) - frozen @ frozen.T @ overlap)[:, :active]
    inner = rest.T @ overlap @ rest
    result = rest @ linalg.through_inverse_root(inner, rest.T @ slope[:, :active]) @ rest.T
    result -= frozen @ frozen.T @ slope[:, :active] @ linalg.inverse_root(inner) @ rest.T
    result[active:, active:] += linalg.through_inverse_root(overlap[active:, active:], slope[active:, active:])
    return (result + result.T) / 2
