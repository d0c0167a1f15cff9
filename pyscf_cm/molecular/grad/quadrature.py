"""How a sum over the grid changes as the atoms move: with the functions, the points and their weights."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from pyscf import dft
from pyscf.dft import gen_grid, radi

from pyscf_cm.core import harmonics
from pyscf_cm.host import atoms
from pyscf_cm.molecular.integrals import grid
from pyscf_cm.runtime.compiled import kernel

STRATMANN_WIDTH = 0.64


class Block(NamedTuple):
    owner: int  # the atom with which its points move
    points: np.ndarray
    weights: np.ndarray


def obstacle(grids: dft.Grids) -> str | None:
    known = grids.becke_scheme in (gen_grid.original_becke, gen_grid.stratmann) and grids.radii_adjust in (
        None, radi.treutler_atomic_radii_adjust, radi.becke_atomic_radii_adjust,
    )  # fmt: skip
    if not known:
        return "a grid whose cells are neither Becke's nor Stratmann's"
    if grids.coords is not None and np.size(grids.atm_idx) != len(grids.coords):
        return "a grid whose points belong to no atoms"
    return None


def blocks(grids: dft.Grids, size: int = grid.SMALL_BLOCK) -> list[Block]:
    cells = {atom: (grids.atm_idx == atom) & (grids.weights != 0) for atom in range(grids.mol.natm)}
    return [
        Block(atom, part.points, part.weights)
        for atom, cell in cells.items()
        if cell.any()
        for part in grid.split(grids.coords[cell], grids.weights[cell], size)
    ]


@kernel
def _step(nu: float, stratmann: bool) -> tuple[float, float]:
    """The step from -1 to 1 between two cells, and its slope."""
    if stratmann:
        x = min(max(nu / STRATMANN_WIDTH, -1.0), 1.0)
        y = x * x
        return x * (35 + y * (-35 + y * (21 - 5 * y))) / 16, 35 / 16 * (1 - y) ** 3 / STRATMANN_WIDTH
    slope = 1.0
    for _ in range(3):
        slope *= 1.5 * (1 - nu * nu)
        nu *= 1.5 - 0.5 * nu * nu
    return nu, slope


@kernel
def _through_weights(
    points: np.ndarray, energies: np.ndarray, owner: int, centres: np.ndarray, shifts: np.ndarray, stratmann: bool
) -> np.ndarray:
    # PySCF would write out every weight's derivative for every atom, and only for a grid that it builds anew.
    size, count = len(centres), len(points)
    offsets, radii, cells = np.empty((size, 3, count)), np.empty((size, count)), np.ones((size, count))
    for a in range(size):
        harmonics.displace(points, centres[a], offsets[a], radii[a])
    radii = np.sqrt(radii)
    for a in range(size):
        for b in range(a):
            length = np.sqrt(((centres[a] - centres[b]) ** 2).sum())
            for g in range(count):
                mu = (radii[a, g] - radii[b, g]) / length
                step = _step(mu + shifts[a, b] * (1 - mu * mu), stratmann)[0]
                cells[a, g] *= (1 - step) / 2
                cells[b, g] *= (1 + step) / 2
    shares = -cells / cells.sum(axis=0)
    shares[owner] += 1
    by_radii, out = np.zeros((size, count)), np.zeros((size, 3))
    for a in range(size):
        for b in range(a):
            bond = centres[a] - centres[b]
            length, by_length = np.sqrt((bond**2).sum()), 0.0
            for g in range(count):
                mu = (radii[a, g] - radii[b, g]) / length
                step, slope = _step(mu + shifts[a, b] * (1 - mu * mu), stratmann)
                by_step = shares[b, g] / max(1 + step, 1e-16) - shares[a, g] / max(1 - step, 1e-16)
                by_mu = energies[g] * by_step * slope * (1 - 2 * shifts[a, b] * mu) / length
                by_radii[a, g] += by_mu
                by_radii[b, g] -= by_mu
                by_length -= by_mu * mu
            out[a] += by_length / length * bond
            out[b] -= by_length / length * bond
    for a in range(size):
        for axis in range(3):
            for g in range(count):
                out[a, axis] -= by_radii[a, g] * offsets[a, axis, g] / max(radii[a, g], 1e-100)
    return out


def overlap_with_gradients(values: np.ndarray, partner: np.ndarray) -> np.ndarray:
    """(functions, 3): the sum of ``partner`` (1 or 4, functions, points) times the gradient of ``values``."""
    return np.transpose(
        [
            sum(
                np.einsum("fg,fg->f", by_part, values[rows[axis]])
                for by_part, rows in zip(partner, harmonics.DERIVATIVES, strict=False)
            )
            for axis in range(3)
        ]
    )


class Motion:
    """Each method gives a share of dE/dR, (atoms, 3), from points that move with their ``owner``."""

    def __init__(self, grids: dft.Grids) -> None:
        mol = self._mol = grids.mol
        self._shifts = np.zeros((mol.natm, mol.natm))
        if grids.radii_adjust is not None and grids.atomic_radii is not None:
            adjust = grids.radii_adjust(mol, grids.atomic_radii)
            self._shifts[:] = [[adjust(a, b, 0) for b in range(mol.natm)] for a in range(mol.natm)]
        self._stratmann = grids.becke_scheme is gen_grid.stratmann

    @staticmethod
    def _relative(gradient: np.ndarray, owner: int) -> np.ndarray:
        gradient[owner] -= gradient.sum(axis=0)
        return gradient

    def of_weights(self, owner: int, points: np.ndarray, energies: np.ndarray) -> np.ndarray:
        """``energies`` is w dE/dw at each point."""
        arguments = owner, self._mol.atom_coords(), self._shifts, self._stratmann
        return self._relative(_through_weights(np.asfortranarray(points), energies, *arguments), owner)

    def of_functions(self, owner: int, centres: np.ndarray, values: np.ndarray, partner: np.ndarray) -> np.ndarray:
        """For functions on the atoms ``centres``, with ``partner`` dE by their values, or by their gradients too."""
        return self._relative(-atoms.add_up(self._mol, centres, overlap_with_gradients(values, partner)), owner)
