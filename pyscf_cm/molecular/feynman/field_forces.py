"""From dE by S, A and X to the forces on the fields, and to dE by the orbitals' values, in one region of the grid.

Where a few fields stand for all, each field is its combination of those few, and that moves with the field's atom.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyscf_cm.core import harmonics
from pyscf_cm.host import atoms
from pyscf_cm.molecular.feynman import fluid, matrices
from pyscf_cm.molecular.feynman.orbitals import Occupied
from pyscf_cm.molecular.grad import quadrature
from pyscf_cm.molecular.integrals import local_orbitals


class Adjoint(NamedTuple):
    """One spin's dE by S, A and X."""

    structure: np.ndarray
    f_sum: np.ndarray
    x: np.ndarray
    rows: matrices.Rows


def cells(problem: fluid.Problem, region: matrices.Region) -> list[tuple[int, np.ndarray]]:
    """Runs of the region's points that move with one atom, after that atom."""
    owners = problem.grids.atm_idx[region.index]
    each = {int(owner): np.flatnonzero(owners == owner) for owner in np.unique(owners)}
    return [(owner, run) for owner, own in each.items() for run in np.array_split(own, -(-len(own) // matrices.CHUNK))]


class _Spin:
    """An adjoint in the region's few fields, and the sums of those with their slopes."""

    def __init__(self, spin: Occupied, adjoint: Adjoint, alive: np.ndarray, expand: np.ndarray | None) -> None:
        self._spin, self._expand = spin, expand
        self._first, self._second = (orbitals[alive] for orbitals in adjoint.rows.pairs)
        self._adjoint, self._alive = adjoint, alive
        self._few = adjoint.structure, adjoint.f_sum, adjoint.x[alive]
        if expand is not None:
            self._halves = expand @ adjoint.structure, expand @ adjoint.f_sum
            self._few = self._halves[0] @ expand.T, self._halves[1] @ expand.T, self._few[2] @ expand.T
            self._slopes = [np.zeros((len(matrix), 3 * len(expand))) for matrix in self._few]

    def add(self, phi: np.ndarray, psi: np.ndarray, weights: np.ndarray, partner: np.ndarray) -> np.ndarray:
        """Add dE by the fields' values and gradients to ``partner``, and return dE by the orbitals' values."""
        (structure, f_sum, by_x), active = self._few, self._spin.active
        rows: slice | np.ndarray = slice(None)
        if self._expand is None:
            norms = np.sqrt(psi**2 @ abs(weights))
            rows = np.flatnonzero(norms[self._first] * norms[self._second] > matrices.NEGLIGIBLE_PAIR)
        first, second, by_x, occupations = self._first[rows], self._second[rows], by_x[rows], self._spin.occupations
        pulled, by_psi = np.empty_like(partner), np.zeros_like(psi)
        pulled[:, 0] = 2 * (structure @ phi[:, 0])
        pulled[:, 1:] = (f_sum @ phi[:, 1:4].reshape(len(phi), -1)).reshape(len(phi), 3, -1)
        local_orbitals.add_by_orbitals(psi, by_x @ phi[:, 0], first, second, by_psi)
        by_psi[:active] += np.outer(occupations[:active], np.einsum("pag,pag->g", pulled, phi[:, :4])) * psi[:active]
        mass = occupations[:active] @ psi[:active] ** 2 * weights
        products = local_orbitals.pair_densities(psi, weights, first, second)
        pulled *= mass
        pulled[:, 0] += by_x.T @ products
        partner += pulled
        if self._expand is not None:
            slopes = phi[:, 1:4].reshape(3 * len(phi), -1).T
            bends = phi[:, harmonics.DERIVATIVES[1:]].reshape(3 * len(phi), -1).T
            self._slopes[0] += 2 * mass * phi[:, 0] @ slopes
            self._slopes[1] += (mass * phi[:, 1:4]).reshape(len(phi), -1) @ bends
            self._slopes[2] += products @ slopes
        return np.asarray(by_psi * weights)

    def pulls(self, expand: np.ndarray) -> np.ndarray:
        """(fields, 3): dE as each is read further along an axis."""
        both = zip(self._slopes, (*self._halves, self._adjoint.x[self._alive]), strict=True)
        total = np.reshape(sum(slopes.T @ half for slopes, half in both), (len(expand), 3, -1))
        return np.einsum("cap,cp->pa", total, expand)


def in_region(
    problem: fluid.Problem, adjoints: list[Adjoint], region: matrices.Region
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The fields' share of dE/dR, and dE by the orthonormal orbitals' values."""
    mol, fields = problem.mol, problem.fields
    centres = atoms.owners(mol, fields.auxmol)
    gradient, by_values = np.zeros((mol.natm, 3)), [np.zeros_like(psi) for psi in region.values]
    alive = [np.flatnonzero(region.bounds(i, own.rows.pairs) > own.rows.negligible) for i, own in enumerate(adjoints)]
    if not any(map(len, alive)):
        return gradient, by_values
    mass = np.sum([region.mass(index, spin) for index, spin in enumerate(problem.spins)], axis=0)
    chosen, expand = matrices.thin_out(fields, region.points, mass, problem.thinning)
    chosen, expand = (chosen[:-3], None) if expand is None else (chosen, np.ascontiguousarray(expand[:, :-3]))
    spins = [_Spin(*own, expand) for own in zip(problem.spins, adjoints, alive, strict=True)]
    for owner, part in cells(problem, region):
        phi, partner = fields.on(region.points[part], chosen, 10), np.zeros((len(chosen), 4, len(part)))
        for spin, values, target in zip(spins, region.values, by_values, strict=True):
            target[:, part] = spin.add(phi, values.take(part, axis=1), region.weights[part], partner)
        pulls = quadrature.overlap_with_gradients(phi.swapaxes(0, 1), partner.swapaxes(0, 1))
        gradient[owner] += pulls.sum(axis=0)
        if expand is None:
            gradient -= atoms.add_up(mol, centres, pulls)
    for spin in spins:
        if expand is not None:
            gradient -= atoms.add_up(mol, centres, spin.pulls(expand))
    return gradient, by_values
