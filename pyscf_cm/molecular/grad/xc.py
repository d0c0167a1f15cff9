"""Density functionals as functions of the occupied orbitals C, with their derivatives.

A second density matrix is always Z = C Y^T + Y C^T, so no step needs more than functions times orbitals at a point.
A density is (spins, 5, points): n, its gradient, and tau.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pyscf import dft, gto

from pyscf_cm.host import atoms
from pyscf_cm.molecular.grad import quadrature
from pyscf_cm.molecular.integrals import grid
from pyscf_cm.runtime.resources import Resources, thread_map
from pyscf_cm.xc.functionals import Functional
from pyscf_cm.xc.powers import Corrected

Orbitals = Sequence[np.ndarray]  # (AO, occupied) for each spin; a single one holds two electrons in each


class OnGrid(NamedTuple):
    """A functional, and the grid on which it is integrated."""

    functional: Functional | Corrected
    grids: dft.Grids


def _on_points(orbitals: Orbitals, alive: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
    return [c[alive].T @ values[:4] for c in orbitals]


def _density(first: Orbitals, second: Orbitals) -> np.ndarray:
    """That of the symmetric part of C Y^T, from the values (4, orbitals, points) of both."""
    rho = np.empty((len(first), 5, first[0].shape[2]))
    for spin, psi, chi in zip(rho, first, second, strict=True):
        spin[:4] = np.einsum("ig,aig->ag", psi[0], chi)
        spin[1:4] += spin[1:4] if psi is chi else np.einsum("ig,aig->ag", chi[0], psi[1:])
        spin[4] = np.einsum("aig,aig->g", psi[1:], chi[1:]) / 2
    return rho


def _acting(potential: np.ndarray, psi: np.ndarray) -> np.ndarray:
    """The derivative of potential . _density(psi, chi) by chi."""
    result = potential[:4, None] * psi[0]
    result[0] += np.einsum("ag,aig->ig", potential[1:4], psi[1:])
    if potential[4].any():
        result[1:] += potential[4] / 2 * psi[1:]
    return result


def _matrix_elements(size: int, alive: np.ndarray, values: np.ndarray, acted: np.ndarray) -> np.ndarray:
    result = np.zeros((size, acted.shape[1]))
    result[alive] = (values[:4] @ acted.swapaxes(1, 2)).sum(axis=0)
    return result


def _workers(mol: gto.Mole, resources: Resources) -> int:
    return resources.workers(0, 8 * 24 * grid.SMALL_BLOCK * mol.nao)


def slope(
    mol: gto.Mole, on_grid: OnGrid, orbitals: Orbitals, resources: Resources, single: bool = False
) -> tuple[np.ndarray, list[np.ndarray]]:
    """dE/dR at fixed coefficients, and V C for each spin. ``single`` is the precision of the matrix products."""
    filling, centres, motion = 2 / len(orbitals), atoms.owners(mol, mol), quadrature.Motion(on_grid.grids)
    real = np.float32 if single else np.float64
    orbitals = [c.astype(real) for c in orbitals]
    stacked = np.hstack(orbitals)

    def on_block(block: quadrature.Block) -> tuple[np.ndarray, np.ndarray]:
        alive, values = grid.living_values(mol, block.points, 2)
        values = values.astype(real, copy=False)
        psi = _on_points(orbitals, alive, values)
        energy, potential = on_grid.functional.derivatives(filling * _density(psi, psi), 1)
        acted = np.concatenate(list(map(_acting, (potential * block.weights).astype(real), psi)), axis=1)
        gradient = motion.of_functions(block.owner, centres[alive], values, 2 * filling * stacked[alive] @ acted)
        gradient += motion.of_weights(block.owner, block.points, energy * block.weights)
        return gradient, _matrix_elements(mol.nao, alive, values, acted)

    gradient, applied = np.zeros((mol.natm, 3)), np.zeros(stacked.shape)
    blocks = quadrature.blocks(on_grid.grids)
    for share, elements in resources.map(on_block, blocks, _workers(mol, resources), "functional's forces, blocks"):
        gradient += share
        applied += elements
    return gradient, np.split(applied, [orbitals[0].shape[1]], axis=1)[: len(orbitals)]


class _Prepared(NamedTuple):
    block: quadrature.Block
    potential: np.ndarray  # these two hold the weights
    kernel: np.ndarray
    basis: tuple[np.ndarray, np.ndarray, list[np.ndarray]] | None  # if it fits: functions alive, their values, and psi


class Kernel:
    """The mean field's own functional, to second order about its density."""

    def __init__(self, mol: gto.Mole, on_grid: OnGrid, orbitals: Orbitals, resources: Resources) -> None:
        self._mol, self._orbitals, self._resources = mol, orbitals, resources
        self._filling, self._motion = 2 / len(orbitals), quadrature.Motion(on_grid.grids)
        size = 32 * on_grid.grids.size * (mol.nao + sum(c.shape[1] for c in orbitals))
        keep, self._workers = resources.count(0, size, 2) == 2, _workers(mol, resources)

        def prepare(block: quadrature.Block) -> _Prepared:
            basis = self._basis(block, 1)
            _, potential, kernel = on_grid.functional.derivatives(self._filling * _density(basis[2], basis[2]), 2)
            return _Prepared(block, potential * block.weights, kernel * block.weights, basis if keep else None)

        self._parts = list(resources.map(prepare, quadrature.blocks(on_grid.grids), self._workers, "kernel, blocks"))

    def _basis(self, block: quadrature.Block, derivatives: int) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        alive, values = grid.living_values(self._mol, block.points, derivatives)
        return alive, values, _on_points(self._orbitals, alive, values)

    def apply(self, partners: Orbitals | None, columns: Orbitals | None = None) -> list[np.ndarray]:
        """The change of V C under Z; or V C itself, with None. ``columns`` take the place of that last C."""

        def on_block(part: _Prepared) -> np.ndarray:
            alive, values, psi = part.basis or self._basis(part.block, 1)
            potential = part.potential
            if partners is not None:
                potential = np.einsum(
                    "satbg,tbg->sag", part.kernel, 2 * _density(psi, _on_points(partners, alive, values))
                )
            targets = psi if columns is None else _on_points(columns, alive, values)
            acted = np.concatenate(list(map(_acting, potential, targets)), axis=1)
            return _matrix_elements(self._mol.nao, alive, values, acted)

        total = sum(thread_map(on_block, self._parts, self._workers))
        return np.split(total, [self._orbitals[0].shape[1]], axis=1)[: len(self._orbitals)]

    def gradient(self, partners: Orbitals) -> np.ndarray:
        """That of Tr Z V, at fixed coefficients."""
        centres, stacked = atoms.owners(self._mol, self._mol), np.hstack([*self._orbitals, *partners])

        def on_block(part: _Prepared) -> np.ndarray:
            block = part.block
            alive, values, psi = self._basis(block, 2)
            chi = _on_points(partners, alive, values)
            rho = 2 * _density(psi, chi)
            change = self._filling * np.einsum("satbg,tbg->sag", part.kernel, rho)
            by_psi = map(np.add, map(_acting, part.potential, chi), map(_acting, change, psi))
            acted = np.concatenate([*by_psi, *map(_acting, part.potential, psi)], axis=1)
            gradient = self._motion.of_functions(block.owner, centres[alive], values, 2 * stacked[alive] @ acted)
            return gradient + self._motion.of_weights(
                block.owner, block.points, (part.potential * rho).sum(axis=(0, 1))
            )

        return np.sum(
            list(self._resources.map(on_block, self._parts, self._workers, "kernel's forces, blocks")), axis=0
        )
