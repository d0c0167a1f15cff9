"""The occupied orbitals of each spin as the fluid needs them: active ones first, and localised where that is free."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from pyscf import gto

from pyscf_cm.core import linalg, modes
from pyscf_cm.molecular import frozen_core
from pyscf_cm.molecular.ground_state import GroundState
from pyscf_cm.molecular.integrals import grid

EQUAL_OCCUPATIONS = 1e-9
FEWEST_TO_LOCALISE = 8
PROBES = np.vstack([np.zeros(3), 0.7 * np.eye(3), -0.7 * np.eye(3)])  # bohr from each nucleus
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

    def gaps(self, x: np.ndarray) -> np.ndarray:
        """(e_j - e_i) x for x of shape (active i, frozen j, fields)."""
        active, frozen = self.fock[: self.active, : self.active], self.fock[self.active :, self.active :]
        return frozen @ x - np.tensordot(active, x, 1)


def _localiser(mol: gto.Mole, orbitals: np.ndarray) -> np.ndarray:
    """The rotation to selected columns of the density matrix (Damle, Lin and Ying, JCTC 11, 1463 (2015))."""
    values = grid.orbital_values(mol, [orbitals], (mol.atom_coords()[:, None] + PROBES).reshape(-1, 3), 0)[0][0]
    if values.shape[1] < len(values):
        return np.eye(len(values))
    return linalg.nearest_unitary(values[:, scipy.linalg.qr(values, mode="r", pivoting=True)[1][: len(values)]])


def _check_stable(mol: gto.Mole, spin: Occupied) -> None:
    """The f-sum of a uniform field, which is known before any work on the grid."""
    active, frozen = np.split(spin.coefficients, [spin.active], axis=1)
    x = np.moveaxis(active.T @ mol.intor_symmetric("int1e_r") @ frozen, 0, -1)
    x = x * np.sqrt(spin.weights[:, spin.active :, None])
    f_sum = spin.occupations[: spin.active].sum() / 2 * np.eye(3) - np.tensordot(x, spin.gaps(x), ((0, 1), (0, 1)))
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


def _through_inverse_root(overlap: np.ndarray, slope: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(overlap)
    roots = np.sqrt(values)
    return -vectors @ (vectors.T @ slope @ vectors / np.outer(roots, roots) / np.add.outer(roots, roots)) @ vectors.T


def through_orthonormaliser(overlap: np.ndarray, active: int, slope: np.ndarray) -> np.ndarray:
    """dE/dO from dE/dT."""
    frozen = orthonormaliser(overlap, active)[:, active:]
    rest = (np.eye(len(overlap)) - frozen @ frozen.T @ overlap)[:, :active]
    inner = rest.T @ overlap @ rest
    result = rest @ _through_inverse_root(inner, rest.T @ slope[:, :active]) @ rest.T
    result -= frozen @ frozen.T @ slope[:, :active] @ linalg.inverse_root(inner) @ rest.T
    result[active:, active:] += _through_inverse_root(overlap[active:, active:], slope[active:, active:])
    return (result + result.T) / 2
