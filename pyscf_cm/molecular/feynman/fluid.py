"""From the matrices to the modes. The fields also span the interaction, so the coupling needs no further integrals."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg
from pyscf import dft, gto

from pyscf_cm.core import modes, scalar_field
from pyscf_cm.molecular.feynman import matrices, orbitals
from pyscf_cm.molecular.feynman.fields import Fields
from pyscf_cm.molecular.integrals import cuts, grid
from pyscf_cm.runtime.resources import Resources

# These are added to the diagonal of A. They stiffen the combinations of fields that vanish on the electrons, and do so
# smoothly, where a cut on eigenvalues would leave steps in the energy. The first is relative, and only keeps rounding
# out. The second is for fields that may be thinned out: it moves E_c^lr by up to 0.4%, and binding by 0.001 kcal/mol.
ROUNDING, DAMPING = 3e-13, 1e-10
# A mode above this frequency is dropped if W^2 / Omega^3, its share in the energy, is below the second.
STIFF, NO_ENERGY = 1e3, 1e-13


class Problem(NamedTuple):
    mol: gto.Mole
    spins: list[orbitals.Occupied]
    fields: Fields
    grids: dft.Grids
    resources: Resources
    limits: cuts.Cuts | None = cuts.NORMAL

    def regions(self, owners: np.ndarray | None = None) -> tuple[dict[int, matrices.Region], list[np.ndarray]]:
        block = grid.Block(self.grids.coords, self.grids.weights)
        return matrices.regions(self.mol, self.spins, block, self.resources, owners)

    @property
    def thinning(self) -> cuts.Thinning | None:
        return matrices.thinning(self.limits, self.mol, self.fields.size, self.fields.may_thin)

    @property
    def thinned(self) -> bool:
        return self.thinning is not None

    def sums(
        self, regions: list[matrices.Region], thin: bool = True, among: list[matrices.Sums] | None = None
    ) -> list[matrices.Sums]:
        return matrices.sums(regions, self.fields, self.spins, self.resources, thin and self.thinning, among)


def solve(problem: Problem, structure: np.ndarray, f_sum: np.ndarray) -> tuple[modes.Modes, np.ndarray, np.ndarray]:
    """The modes, and the factor and vectors of ``scalar_field.solve``."""
    f_sum.flat[:: len(f_sum) + 1] = f_sum.diagonal() * (1 + ROUNDING) + DAMPING * problem.fields.may_thin
    omega, factor, vectors = scalar_field.solve(structure, f_sum, orbitals.CURE)
    overlaps = scipy.linalg.blas.dtrmm(np.sqrt(2), factor, vectors, lower=1)
    metric = problem.fields.metric_factor
    dipoles = overlaps[len(metric) :].copy() if len(overlaps) > len(metric) else None
    coupling = scipy.linalg.solve_triangular(metric, overlaps[: len(metric)], lower=True, overwrite_b=True)
    bare = modes.Modes(omega**2, coupling, dipoles)
    keep = (omega < STIFF) | (bare.self_interaction**2 > NO_ENERGY * omega**3)
    return bare.select(keep), factor, vectors[:, keep]


class Matrices(NamedTuple):
    """Those of one spin: the upper triangles of S and A, with x, y and z last, and X for the forces."""

    structure: np.ndarray
    f_sum: np.ndarray
    x: np.ndarray | None = None


def matrices_of(problem: Problem) -> list[Matrices]:
    _ = problem.fields.metric_factor  # before the threads start
    totals = problem.sums(list(problem.regions()[0].values()))
    return [Matrices(*total.matrices(), total.x) for total in totals]


def bare_modes(problem: Problem, spins: list[Matrices], dipoles: bool) -> modes.Modes:
    """x, y and z join the fields for the response alone. In the energy they would couple distant fragments."""
    kept = slice(None if dipoles else -3)
    return modes.join([solve(problem, s[kept, kept].copy(), a[kept, kept].copy())[0] for s, a, _ in spins])


def atomic_energies(problem: Problem) -> np.ndarray:
    """The correlation energy by atom.

    In ring coupled-cluster form it is a sum over pairs of modes, of their Coulomb integral times an amplitude. Each
    atom gets the part of those integrals that has the first transition density in its Becke cell.
    """
    regions = problem.regions(problem.grids.atm_idx)[0]
    totals = problem.sums(list(regions.values()))
    solved = [solve(problem, *(matrix[:-3, :-3].copy() for matrix in total.matrices())) for total in totals]
    bare = modes.join([part for part, _, _ in solved])
    metric = problem.fields.metric_factor
    potentials = scipy.linalg.solve_triangular(
        metric, bare.coupling @ modes.ring_amplitudes(bare), lower=True, trans="T"
    )
    kernels, start = [], 0
    for part, factor, vectors in solved:
        fields = scipy.linalg.solve_triangular(factor, vectors, lower=True, trans="T") * np.sqrt(2 * part.omega2)
        kernels.append(potentials[:, start : start + len(part.omega2)] @ fields.T)
        start += len(part.omega2)
    partners = [total.x[:, :-3] @ kernel.T for total, kernel in zip(totals, kernels, strict=True)]
    energies = np.zeros(problem.mol.natm)
    for atom, region in regions.items():
        for share, kernel, partner in zip(problem.sums([region], among=totals), kernels, partners, strict=True):
            upper = np.triu(share.products[:-3, :-3])
            energies[atom] += np.vdot(upper + np.triu(upper, 1).T, kernel) - np.vdot(share.x[:, :-3], partner)
    return energies
