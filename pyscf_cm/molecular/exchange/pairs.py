"""E = sum_ij (ij|ij) = Tr D K[D] for D = C C^T, with its derivatives by C and by the atoms' places.

On the grid the orbitals are first given their exact overlap N: psi = C O^(-1/2) N^(1/2), where O is the overlap there.
That removes the quadrature's error in each pair's charge, which is most of it. Each pair then lives in a few regions,
so the work on pairs grows only as the number of atoms.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pyscf_cm.core import linalg
from pyscf_cm.host import atoms
from pyscf_cm.molecular.exchange.mesh import Mesh, interaction
from pyscf_cm.molecular.grad import quadrature
from pyscf_cm.molecular.integrals import grid, local_orbitals
from pyscf_cm.runtime.resources import release_freed_memory, thread_map

TILE = 256  # pairs at a time: their products on a block stay in the cache
PASSES = 4  # over the pairs where memory is short, so that their charges are not held twice

Values = list[list[np.ndarray]]  # (orbitals, points), for each block of each region


class Pairs(NamedTuple):
    first: np.ndarray
    second: np.ndarray
    alive: list[np.ndarray]  # those of each region
    is_weak: list[np.ndarray]  # whether each of those does with the region's first few nodes


class Tile(NamedTuple):
    """Some of a region's pairs, with their orbitals and the number of nodes that they take."""

    rows: np.ndarray
    first: np.ndarray
    second: np.ndarray
    nodes: int


def _overlapping(mesh: Mesh, values: Values, filling: float) -> Pairs:
    lower = np.tril_indices(len(values[0][0]))

    def in_region(own: int) -> np.ndarray:
        blocks = zip(values[own], mesh.regions[own].blocks, strict=True)
        scaled = np.hstack([abs(psi) * np.sqrt(abs(mesh.weights[block])) for psi, block in blocks])
        return np.asarray((scaled @ scaled.T)[lower] / filling, dtype=np.float32)

    overlaps = np.array(list(mesh.map(in_region)))
    sizes = overlaps * overlaps.sum(axis=0) / mesh.settings.pair if mesh.settings.pair else overlaps + np.inf
    anywhere = (sizes > 1).any(axis=0)
    alive = [np.flatnonzero(row[anywhere] > 1) for row in sizes]
    return Pairs(lower[0][anywhere], lower[1][anywhere], alive, [row[row > 1] < mesh.settings.weak for row in sizes])


class Exchange:
    """Of the orbitals ``coefficients``, which should be local, and hold the roots of their occupations.

    With the ``pairs`` of nearby orbitals, the energy is a smooth function of the coefficients. With no ``slopes`` it
    has no derivatives, and takes each two regions only once.
    """

    def __init__(self, mesh: Mesh, coefficients: np.ndarray, pairs: Pairs | None = None, slopes: bool = True) -> None:
        self._mesh, self._coefficients, self._slopes = mesh, coefficients, slopes
        release_freed_memory()
        self._values = values = mesh.orbitals(coefficients)
        self._overwrites = coefficients.shape[1] > mesh.most_doubled  # their slopes then take their place
        self._counted = np.sum(list(mesh.map(self._overlap)), axis=0)
        self._exact = coefficients.T @ mesh.overlap @ coefficients
        grid.check_electron_count(np.trace(self._counted), np.trace(self._exact))
        self._roots = linalg.inverse_root(self._counted), self._exact @ linalg.inverse_root(self._exact)
        self._mixing = self._roots[0] @ self._roots[1]
        list(mesh.map(self._mix))
        self.pairs = _overlapping(mesh, values, self._exact.diagonal().max()) if pairs is None else pairs
        self._counts = [self._node_counts(own) for own in range(len(mesh.regions))]
        self._charges = list(mesh.map(self._on_nodes))
        self._rows = np.full((len(mesh.regions), len(self.pairs.first)), -1, dtype=np.int32)
        for rows, alive in zip(self._rows, self.pairs.alive, strict=True):
            rows[alive] = np.arange(len(alive))
        ends = np.linspace(0, len(self.pairs.first), 1 + (PASSES if slopes and self._overwrites else 1)).astype(int)
        self.energy = sum(map(self._interact, pairwise(ends)))

    def _node_counts(self, own: int) -> np.ndarray:
        """The number of nodes that each of a region's pairs takes."""
        gains, settings = self._mesh.regions[own].nodes.gains, self._mesh.settings
        return np.where(self.pairs.is_weak[own], np.count_nonzero(gains > settings.weak * settings.kernel), len(gains))

    def _tiles(self, own: int) -> list[Tile]:
        alive, counts, tiles = self.pairs.alive[own], self._counts[own], []
        for count in np.unique(counts):
            equal = np.flatnonzero(counts == count)
            for rows in np.array_split(equal, -(-len(equal) // TILE)):
                tiles.append(Tile(rows, self.pairs.first[alive[rows]], self.pairs.second[alive[rows]], count))
        return tiles

    def _blocks(self, own: int) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The points, weights and orbitals of a region's blocks."""
        mesh = self._mesh
        both = zip(mesh.regions[own].blocks, self._values[own], strict=True)
        return [(mesh.points[block], mesh.weights[block], psi) for block, psi in both]

    def _overlap(self, own: int) -> np.ndarray:
        return np.sum([(psi * weights) @ psi.T for _, weights, psi in self._blocks(own)], axis=0)

    def _mix(self, own: int) -> None:
        for psi in self._values[own]:
            psi[:] = self._mixing.T @ psi

    def _on_nodes(self, own: int) -> np.ndarray:
        """(pairs, nodes): the charges that stand for the pairs' densities in this region."""
        nodes, tiles = self._mesh.regions[own].nodes, self._tiles(own)
        potentials = np.zeros((len(self.pairs.alive[own]), len(nodes.places)))
        for points, weights, psi in self._blocks(own) if tiles else ():
            kernel = interaction(nodes.places, points, self._mesh.omega)
            for rows, first, second, count in tiles:
                potentials[rows, :count] += (
                    local_orbitals.pair_densities(psi, weights, first, second) @ kernel[:count].T
                )
        return nodes.solve(potentials, self._counts[own])

    def _interact(self, span: tuple[int, int]) -> float:
        """E of the pairs in this span. With slopes, their charges then give way to those of ``_potentials``."""
        runs = [slice(*np.searchsorted(alive, span)) for alive in self.pairs.alive]
        energies, sources = zip(*self._mesh.map(lambda own: self._potentials(own, runs[own])), strict=True)
        if self._slopes:
            for charges, run, source in zip(self._charges, runs, sources, strict=True):
                charges[run] = source
        return float(sum(energies))

    def _potentials(self, own: int, run: slice) -> tuple[float, np.ndarray]:
        """A run's share of E, and the charges on the region's nodes whose potential is dE by each pair's density."""
        mesh, alive, charges = self._mesh, self.pairs.alive[own][run], self._charges[own][run]
        nodes, counts, potentials = mesh.regions[own].nodes, self._counts[own][run], np.zeros_like(charges)
        for other in range(0 if self._slopes else own, len(mesh.regions)):
            rows = self._rows[other, alive]
            if (common := np.flatnonzero(rows >= 0)).size:
                sizes = np.column_stack([self._counts[other][rows[common]], counts[common]])
                sources, targets = sizes.max(axis=0)
                kernel = interaction(mesh.regions[other].nodes.places[:sources], nodes.places[:targets], mesh.omega)
                kernel *= 1 if self._slopes or other == own else 2
                for sources, targets in np.unique(sizes, axis=0):
                    some = common[(sizes == (sources, targets)).all(axis=1)]
                    potentials[some, :targets] += (
                        self._charges[other][rows[some], :sources] @ kernel[:sources, :targets]
                    )
        potentials *= np.where(self.pairs.first[alive] == self.pairs.second[alive], 2, 4)[:, None]
        wanted = slice(None if self._slopes else 0)
        return float(np.vdot(charges, potentials)) / 2, nodes.solve(potentials[wanted], counts[wanted])

    def _by_values(self, own: int) -> tuple[list[np.ndarray], np.ndarray]:
        """dE by the orbitals' values on each block, and its overlap with them."""
        nodes, tiles, slopes = self._mesh.regions[own].nodes, self._tiles(own), []
        turning = np.zeros_like(self._mixing)
        for points, weights, psi in self._blocks(own):
            kernel, slope = interaction(nodes.places, points, self._mesh.omega) * weights, np.zeros_like(psi)
            for rows, first, second, count in tiles:
                local_orbitals.add_by_orbitals(
                    psi, self._charges[own][rows, :count] @ kernel[:count], first, second, slope
                )
            turning += psi @ slope.T
            if self._overwrites:
                psi[:] = slope
            slopes.append(psi if self._overwrites else slope)
        return slopes, turning

    def _pull(self, own: int, points: np.ndarray, weights: np.ndarray, psi: np.ndarray) -> np.ndarray:
        """(points, 3): dE by their places, at fixed values of the orbitals."""
        places = self._mesh.regions[own].nodes.places
        strengths = np.zeros((len(places), len(points)))
        for rows, first, second, count in self._tiles(own):
            products = local_orbitals.pair_densities(psi, weights, first, second)
            strengths[:count] += self._charges[own][rows, :count].T @ products
        strengths *= interaction(places, points, self._mesh.omega, 1)
        return np.asarray(strengths.sum(axis=0)[:, None] * points - strengths.T @ places)

    def derivatives(self, by_nuclei: bool) -> tuple[np.ndarray, np.ndarray]:
        """dE/dC, which is 4 K C, and dE/dR at fixed C. The second is zero unless it is asked for. Call it once."""
        mesh, coefficients, mol = self._mesh, self._coefficients, self._mesh.mol
        slopes, turnings = zip(*mesh.map(self._by_values), strict=True)
        unmixing, mixed = np.linalg.inv(self._mixing).T, coefficients @ self._mixing
        by_mixing = unmixing @ np.sum(turnings, axis=0)
        by_counted = linalg.through_inverse_root(self._counted, by_mixing @ self._roots[1])
        by_exact = linalg.through_root(self._exact, self._roots[0] @ by_mixing)
        through_overlap, by_exact = (by_counted + by_counted.T) @ unmixing, by_exact + by_exact.T
        centres, energies, pulls = atoms.owners(mol, mol), np.zeros(len(mesh.points)), np.zeros(mesh.points.shape)

        def in_region(own: int) -> tuple[np.ndarray, np.ndarray]:
            result, gradient = np.zeros_like(coefficients), np.zeros((mol.natm, 3))
            blocks = zip(mesh.regions[own].blocks, self._blocks(own), slopes[own], strict=True)
            for block, (points, weights, psi), slope in blocks:
                alive, values = grid.living_values(mol, points, 1) if by_nuclei else mesh.basis.values(points)
                plain = values[0] if by_nuclei else values
                psi = mixed[alive].T @ plain if self._overwrites else psi
                by_raw = self._mixing @ slope + through_overlap @ psi * weights
                result[alive] += plain @ by_raw.T
                if by_nuclei:
                    partner = coefficients[alive] @ by_raw
                    gradient -= atoms.add_up(mol, centres[alive], np.einsum("fg,afg->fa", partner, values[1:]))
                    sums = np.einsum("fg,afg->ga", partner, values)
                    energies[block], pulls[block] = sums[:, 0] / 2, sums[:, 1:] + self._pull(own, points, weights, psi)
            return result, gradient

        total, gradient = mesh.overlap @ coefficients @ by_exact, np.zeros((mol.natm, 3))
        for result, share in mesh.map(in_region):
            total += result
            gradient += share
        if by_nuclei:
            weighted = coefficients @ by_exact @ coefficients.T
            gradient -= atoms.add_up(mol, centres, np.einsum("kuv,uv->uk", mol.intor("int1e_ipovlp"), weighted))
            gradient += _through_grid(mesh, energies, pulls)
        return total, gradient


def _through_grid(mesh: Mesh, energies: np.ndarray, pulls: np.ndarray) -> np.ndarray:
    """The points move with their atoms, and their weights change."""
    motion = quadrature.Motion(mesh.grids)

    def of_atom(atom: int) -> np.ndarray:
        cell = np.flatnonzero((mesh.grids.atm_idx == atom) & (mesh.weights != 0))
        gradient = np.zeros((mesh.mol.natm, 3))
        for run in np.split(cell, range(grid.SMALL_BLOCK, len(cell), grid.SMALL_BLOCK)):
            gradient += motion.of_weights(atom, mesh.points[run], energies[run])
        gradient[atom] += pulls[cell].sum(axis=0)
        return gradient

    return np.sum(list(thread_map(of_atom, range(mesh.mol.natm), mesh.workers)), axis=0)
