"""Becke's cells, and how they change as the atoms move. A run of points sees only the few cells that reach it.

PySCF takes every pair of atoms at every point, and writes out each weight's derivative for every atom.
"""

from __future__ import annotations

import numpy as np
from pyscf import dft, gto, lib
from pyscf.dft import gen_grid, radi

from pyscf_cm.core import harmonics
from pyscf_cm.host import private
from pyscf_cm.runtime.compiled import kernel
from pyscf_cm.runtime.resources import thread_map

STRATMANN_WIDTH = 0.64
NEGLIGIBLE = 1e-13  # a cell, beside the sum of those that are nearer
FEWEST_ATOMS = 12  # below this PySCF's weights cost nothing
RUN = 128  # points
ADJUSTMENTS = None, radi.treutler_atomic_radii_adjust, radi.becke_atomic_radii_adjust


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
def _cells(points: np.ndarray, layout: tuple) -> tuple[np.ndarray, np.ndarray]:
    """(atoms, points): the distances, and each cell's share. A product is given up once it is negligible."""
    centres, inverses, shifts, stratmann = layout
    size, count = len(centres), len(points)
    offsets, radii, cells = np.empty((3, count)), np.empty((size, count)), np.zeros((size, count))
    for a in range(size):
        harmonics.displace(points, centres[a], offsets, radii[a])
    radii, total = np.sqrt(radii), np.zeros(count)
    order = np.argsort(radii.sum(axis=1))
    for a in order:
        cell, own = cells[a], radii[a]
        cell[:] = 1.0
        for b in order:
            if b == a:
                continue
            alive, other, inverse, shift = 0, radii[b], inverses[a, b], shifts[a, b]
            for g in range(count):
                mu = (own[g] - other[g]) * inverse
                cell[g] *= (1 - _step(mu + shift * (1 - mu * mu), stratmann)[0]) / 2
                alive += cell[g] > NEGLIGIBLE * total[g]
            if not alive:
                cell[:] = 0.0
                break
        total += cell
    return radii, cells / total


@kernel
def _through_weights(points: np.ndarray, energies: np.ndarray, owner: int, layout: tuple) -> np.ndarray:
    centres, inverses, shifts, stratmann = layout
    radii, cells = _cells(points, layout)
    size, count = radii.shape
    by_radii, out, by_mu = np.zeros((size, count)), np.zeros((size, 3)), np.empty(count)
    for a in range(size):
        if a != owner and not cells[a].any():
            continue
        by_logarithm, own = energies * ((a == owner) - cells[a]), radii[a]
        for b in range(size):
            if b == a:
                continue
            other, inverse, shift, by_length = radii[b], inverses[a, b], shifts[a, b], 0.0
            for g in range(count):
                mu = (own[g] - other[g]) * inverse
                step, slope = _step(mu + shift * (1 - mu * mu), stratmann)
                by_mu[g] = -by_logarithm[g] / max(1 - step, 1e-16) * slope * (1 - 2 * shift * mu) * inverse
                by_length -= by_mu[g] * mu
            by_radii[a] += by_mu
            by_radii[b] -= by_mu
            for axis in range(3):
                pull = by_length * inverse * (centres[a, axis] - centres[b, axis])
                out[a, axis] += pull
                out[b, axis] -= pull
    for a in range(size):
        for axis in range(3):
            for g in range(count):
                out[a, axis] -= by_radii[a, g] * (points[g, axis] - centres[a, axis]) / max(radii[a, g], 1e-100)
    return out


def are_known(grids: dft.Grids) -> bool:
    return grids.becke_scheme in (gen_grid.original_becke, gen_grid.stratmann) and grids.radii_adjust in ADJUSTMENTS


class Cells:
    def __init__(self, grids: dft.Grids) -> None:
        mol = grids.mol
        shifts = np.zeros((mol.natm, mol.natm))
        if grids.radii_adjust is not None and grids.atomic_radii is not None:
            shifts[:] = grids.radii_adjust(mol, grids.atomic_radii)(*np.indices(shifts.shape), 0)
        inverses = 1 / (gto.inter_distance(mol) + np.eye(mol.natm))
        self._layout = mol.atom_coords(), inverses, shifts, grids.becke_scheme is gen_grid.stratmann

    def share(self, owner: int, points: np.ndarray) -> np.ndarray:
        runs = np.array_split(points, -(-len(points) // RUN))
        return np.concatenate([_cells(np.asfortranarray(run), self._layout)[1][owner] for run in runs])

    def gradient(self, owner: int, points: np.ndarray, energies: np.ndarray) -> np.ndarray:
        """dE/dR at fixed points, where ``energies`` is w dE/dw."""
        return _through_weights(np.asfortranarray(points), energies, owner, self._layout)


def build(grids: dft.Grids, **keywords: bool) -> dft.Grids:
    """``grids.build``, with the same weights."""
    if grids.mol.natm < FEWEST_ATOMS or type(grids) is not dft.Grids or not are_known(grids):
        return grids.build(**keywords)

    def partition(mol: gto.Mole, table: dict[str, tuple[np.ndarray, np.ndarray]], *_: object) -> tuple[np.ndarray, ...]:
        cells = Cells(grids)

        def of_atom(atom: int) -> tuple[np.ndarray, np.ndarray]:
            offsets, volumes = table[mol.atom_symbol(atom)]
            points, order = offsets + mol.atom_coord(atom), np.argsort((offsets**2).sum(axis=1), kind="stable")
            return points, volumes * cells.share(atom, points[order])[np.argsort(order)]

        return tuple(map(np.concatenate, zip(*thread_map(of_atom, range(mol.natm), lib.num_threads()), strict=True)))

    with private.overriding(grids, get_partition=partition):
        return grids.build(**keywords)
