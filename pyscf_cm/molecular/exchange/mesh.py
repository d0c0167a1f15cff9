"""A grid in regions, each with a few nodes whose point charges represent any density in that region.

The interaction v = erf(omega r) / r is smooth. So within a region v(r, r') is a combination of v(node, r'), with
coefficients that depend on r alone (Nystroem's interpolation), and no fitting basis is needed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.linalg
import scipy.spatial
from pyscf import gto
from pyscf.dft import radi

from pyscf_cm.core import boys, harmonics, linalg
from pyscf_cm.molecular.integrals import gaussians, grid
from pyscf_cm.molecular.integrals.cuts import Quadrature
from pyscf_cm.runtime.compiled import kernel
from pyscf_cm.runtime.resources import MEGABYTE, Resources, thread_map

FARTHEST_HYDROGEN = 3.0  # bohr from the atom whose region it joins
# The density under which the nodes are chosen: heights, and decays per bohr from the nearest atom.
MODEL = (30.0, 3.0), (1.0, 1.5)
NO_MASS = 1e-14
FEW_RADII = 10
DOUBLED = 0.1  # of max_memory: up to this size the orbitals on the grid may have their slopes beside them
EDGE = 0.35  # over omega: the spacing of the places from which they are

Result = TypeVar("Result")


@kernel
def _interaction(nodes: np.ndarray, points: np.ndarray, omega: float, order: int, lookup: tuple) -> np.ndarray:
    out, offsets, square = np.empty((len(nodes), len(points))), np.empty((3, len(points))), np.empty(len(points))
    for node in range(len(nodes)):
        harmonics.displace(points, nodes[node], offsets, square)
        if order:
            out[node] = 0
            boys.add_boys(square, omega**2, -4 * omega**3 / np.sqrt(np.pi), 1, lookup, out[node])
        else:
            boys.zeroth(square, omega**2, 2 * omega / np.sqrt(np.pi), out[node])
    return out


def interaction(nodes: np.ndarray, points: np.ndarray, omega: float, order: int = 0) -> np.ndarray:
    """v as (nodes, points). With ``order`` 1, its slope over the distance."""
    return _interaction(np.ascontiguousarray(nodes), np.asfortranarray(points), omega, order, boys.tables(1))


class Nodes(NamedTuple):
    places: np.ndarray
    inverse: np.ndarray  # of the Cholesky factor of v among them
    gains: np.ndarray  # the error that each removes. They fall, so the first few make a coarser interpolation.

    def solve(self, potentials: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The charges that have these potentials. Each row is a set, on the first so many nodes."""
        return np.asarray(potentials @ self.inverse.T * (np.arange(len(self.places)) < counts[:, None]) @ self.inverse)


def choose_nodes(points: np.ndarray, mass: np.ndarray, omega: float, tolerance: float, edge: float) -> Nodes:
    """From the centres of ``mass`` in cubes of this ``edge``, until each cube's mass times error is in tolerance."""
    cubes = np.floor((points - points[mass.argmax()]) * omega / edge + 0.5).astype(int)
    cubes -= cubes.min(axis=0)
    inside = np.unique(np.ravel_multi_index(cubes.T, cubes.max(axis=0) + 1), return_inverse=True)[1]
    totals = np.bincount(inside, mass)
    heavy = totals >= min(tolerance, totals.max())
    places = np.column_stack([np.bincount(inside, mass * x)[heavy] / totals[heavy] for x in points.T])
    matrix, scale = interaction(places, places, omega), np.sqrt(totals[heavy])
    chosen = linalg.skeleton(matrix * scale * scale[:, None], tolerance)[0]
    chosen = chosen if chosen.size else np.array([scale.argmax()])
    factor = np.linalg.cholesky(matrix[np.ix_(chosen, chosen)])
    inverse = scipy.linalg.solve_triangular(factor, np.eye(len(chosen)), lower=True)
    return Nodes(places[chosen], inverse, (factor.diagonal() * scale[chosen]) ** 2)


class Region(NamedTuple):
    blocks: list[np.ndarray]  # the indices of its points in the grid, in compact runs
    nodes: Nodes


def _groups(mol: gto.Mole) -> list[np.ndarray]:
    """Each atom with its hydrogens. Their Becke cells make a region, so it cuts no density sharply."""
    places = mol.atom_coords()
    heavy = np.array([grid.element(mol, atom) != "H" for atom in range(mol.natm)])
    heavy |= (gto.inter_distance(mol)[:, heavy] > FARTHEST_HYDROGEN).all(axis=1)
    hosts = scipy.spatial.cKDTree(places[heavy]).query(places)[1]
    return [np.flatnonzero(hosts == host) for host in range(heavy.sum())]


def _radii(count: int, *arguments: object, **keywords: object) -> tuple[np.ndarray, np.ndarray]:
    """PySCF's few radii for hydrogen end at 7 bohr, and Delley's at 12.

    An empty orbital beyond the grid would get the exchange of an occupied one, and a rotation into it be far too soft.
    """
    return (radi.delley if count <= FEW_RADII else radi.treutler)(count, *arguments, **keywords)


class Mesh:
    """It depends on the atoms' places alone, ghosts included, so a complex and its fragments have the same.

    ``rough`` is a coarser one, which serves the empty orbitals.
    """

    def __init__(
        self, mol: gto.Mole, omega: float, settings: Quadrature, resources: Resources, rough: Mesh | None = None
    ) -> None:
        self.rough = rough
        self.mol, self.omega, self.settings, self.basis = mol, omega, settings, gaussians.Basis(mol)
        self.grids = grid.of_level(mol, settings.level, _radii)
        self.points, self.weights = self.grids.coords, self.grids.weights
        self.overlap: np.ndarray = rough.overlap if rough else mol.intor_symmetric("int1e_ovlp")
        self.position: np.ndarray = rough.position if rough else mol.intor_symmetric("int1e_r")
        self.workers = resources.workers(0, 64 * grid.SMALL_BLOCK * mol.nao)
        self.most_doubled = DOUBLED * resources.max_memory * MEGABYTE / 8 / len(self.points)  # orbitals
        distances = scipy.spatial.cKDTree(mol.atom_coords()).query(self.points)[0]
        mass = abs(self.weights) * sum(height * np.exp(-decay * distances) for height, decay in MODEL)

        def region(index: np.ndarray) -> Region:
            nodes = choose_nodes(self.points[index], mass[index], omega, settings.kernel, EDGE)
            return Region(grid.halves(self.points, index, grid.SMALL_BLOCK), nodes)

        alive = np.flatnonzero(mass > NO_MASS)
        runs = [alive[np.isin(self.grids.atm_idx[alive], group)] for group in _groups(mol)]
        self.regions = list(thread_map(region, runs, self.workers))
        nodes = sum(len(region.nodes.places) for region in self.regions)
        resources.log.info("exchange: %d points in %d regions, with %d nodes", len(alive), len(runs), nodes)

    def map(self, work: Callable[[int], Result]) -> Iterator[Result]:
        """Over the regions' numbers."""
        return thread_map(work, range(len(self.regions)), self.workers)

    def orbitals(self, coefficients: np.ndarray) -> list[list[np.ndarray]]:
        """(orbitals, points) for each block of each region."""
        return list(
            self.map(lambda own: [self.basis.orbitals(coefficients, self.points[b]) for b in self.regions[own].blocks])
        )
