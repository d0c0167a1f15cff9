"""The derivatives of the fluid's energy, taken backwards through the steps that made it.

With the screened modes U and their frequencies lambda, the frequency integral of dE/dS and dE/dA is closed:

    dE/dA = sum_k e_k e_k^T / (2 lambda_k),   dE/dS = sum_k e_k e_k^T / 2 - (p_k e_k^T + e_k p_k^T) / (2 lambda_k)

p_k is the potential of mode k in the fields, and e_k = sum_N c_N (W U)_Nk / (sqrt(2 Omega_N) (Omega_N + lambda_k)).
No difference of two frequencies divides, so degenerate modes do no harm.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from pyscf_cm.core import modes
from pyscf_cm.host import atoms
from pyscf_cm.molecular.feynman import fluid, matrices, orbitals
from pyscf_cm.molecular.grad import quadrature, two_electron
from pyscf_cm.molecular.grad.slopes import OrbitalSlope, Slope
from pyscf_cm.molecular.integrals import grid
from pyscf_cm.runtime.compiled import kernel


class _Adjoint(NamedTuple):
    """One spin's dE by S, A, X and the Fock matrix."""

    structure: np.ndarray
    f_sum: np.ndarray
    x: np.ndarray
    fock: np.ndarray
    pairs: tuple[np.ndarray, np.ndarray]


def by_matrices(
    problem: fluid.Problem, spins: list[tuple[np.ndarray, np.ndarray]]
) -> tuple[list[tuple[np.ndarray, np.ndarray]], np.ndarray]:
    """dE by each spin's S and A, which are overwritten, and by the fields' metric."""
    solved = [fluid.solve(problem, *pair) for pair in spins]
    bare = modes.join([part for part, _, _ in solved])
    squares, screened = np.linalg.eigh(bare.screened_matrix())
    omega, frequencies = np.sqrt(bare.omega2)[:, None], np.sqrt(np.maximum(squares, bare.omega2.min()))
    amplitudes = bare.coupling.T @ (bare.coupling @ screened) / (omega + frequencies)
    fitted = scipy.linalg.solve_triangular(problem.fields.metric_factor, bare.coupling, lower=True, trans="T")
    potentials = fitted @ screened / frequencies
    result, start = [], 0
    for part, factor, vectors in solved:
        rows, start = slice(start, start + len(part.omega2)), start + len(part.omega2)
        fields = scipy.linalg.solve_triangular(factor, vectors @ amplitudes[rows], lower=True, trans="T") / np.sqrt(2)
        half, by_f_sum = (fields / 2 - potentials) @ fields.T / 2, fields / frequencies @ fields.T / 2
        by_f_sum.flat[:: len(by_f_sum) + 1] *= 1 + fluid.ROUNDING
        result.append((half + half.T, by_f_sum))
    return result, fitted @ (amplitudes / omega) @ potentials.T / 4


def _adjoint(spin: orbitals.Occupied, x: np.ndarray, structure: np.ndarray, f_sum: np.ndarray) -> _Adjoint:
    pairs = matrices.pairs_of(spin)
    rows = pairs[1] >= spin.active
    frozen = x[rows].reshape(spin.active, -1, len(f_sum))
    partner = frozen @ f_sum
    by_x = x @ structure
    by_x[rows] += spin.gaps(partner).reshape(-1, len(f_sum))
    by_x *= -2 * matrices.roots(spin)
    by_fock = scipy.linalg.block_diag(
        np.tensordot(frozen, partner, ((1, 2), (1, 2))), -np.tensordot(frozen, partner, ((0, 2), (0, 2)))
    )
    return _Adjoint(structure, f_sum, by_x, by_fock, pairs)


def _adjoints(
    problem: fluid.Problem, regions: list[matrices.Region], known: list[fluid.Matrices] | None
) -> tuple[list[_Adjoint], np.ndarray]:
    # A field that is nearly null still has a large derivative, which would magnify the small errors of thinning.
    totals = [(s, a, x) for s, a, x in known or () if x is not None] or [
        (*total.matrices(), total.x) for total in problem.sums(regions, thin=False)
    ]
    spins, by_metric = by_matrices(problem, [(s[:-3, :-3].copy(), a[:-3, :-3].copy()) for s, a, _ in totals])
    fields = problem.fields
    by_metric /= np.outer(fields.norms, fields.norms)
    gradient = two_electron.metric_gradient(problem.mol, fields.auxmol, fields.omega, by_metric)
    return [
        _adjoint(spin, x[:, :-3], *solution)
        for spin, (_, _, x), solution in zip(problem.spins, totals, spins, strict=True)
    ], gradient


@kernel
def _by_orbitals(psi: np.ndarray, by_products: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    out = np.zeros(psi.shape)
    for pair in range(len(first)):
        for one, other in ((first[pair], second[pair]), (second[pair], first[pair])):
            for g in range(psi.shape[1]):
                out[one, g] += by_products[pair, g] * psi[other, g]
    return out


def _through_fields(
    problem: fluid.Problem, adjoints: list[_Adjoint], motion: quadrature.Motion, owner: int, region: matrices.Region
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The fields' share of dE/dR, and dE by the orthonormal orbitals' values."""
    centres = atoms.owners(problem.mol, problem.fields.auxmol)
    gradient, by_values = np.zeros((problem.mol.natm, 3)), [np.zeros_like(psi) for psi in region.values]
    for part, _ in region.chunks():
        phi, weights = problem.fields.on(region.points[part], np.arange(len(centres)), 10), region.weights[part]
        partner = np.zeros((len(phi), 4, len(weights)))
        for spin, adjoint, values, target in zip(problem.spins, adjoints, region.values, by_values, strict=True):
            psi, occupations = np.ascontiguousarray(values[:, part]), spin.occupations[: spin.active]
            norms = np.sqrt(psi**2 @ abs(weights))
            rows = np.flatnonzero(norms[adjoint.pairs[0]] * norms[adjoint.pairs[1]] > matrices.NEGLIGIBLE_PAIR)
            first, second, by_x = adjoint.pairs[0][rows], adjoint.pairs[1][rows], adjoint.x[rows]
            pulled = np.empty_like(partner)
            pulled[:, 0] = 2 * (adjoint.structure @ phi[:, 0])
            pulled[:, 1:] = (adjoint.f_sum @ phi[:, 1:4].reshape(len(phi), -1)).reshape(len(phi), 3, -1)
            by_psi = _by_orbitals(psi, by_x @ phi[:, 0], first, second)
            by_psi[: spin.active] += (
                np.outer(occupations, np.einsum("pag,pag->g", pulled, phi[:, :4])) * psi[: spin.active]
            )
            target[:, part] = by_psi * weights
            pulled *= occupations @ psi[: spin.active] ** 2 * weights
            pulled[:, 0] += by_x.T @ matrices.pair_densities(psi, weights, first, second)
            partner += pulled
        gradient += motion.of_functions(owner, centres, phi.swapaxes(0, 1), partner.swapaxes(0, 1))
    return gradient, by_values


def slope(problem: fluid.Problem, known: list[fluid.Matrices] | None = None) -> Slope:
    mol, spins, resources = problem.mol, problem.spins, problem.resources
    held, each = matrices.memory([spin.counts for spin in spins], problem.fields.size, problem.grids.size)
    resources.require(2 * held + each, "The force of the Feynman fluid", "take a smaller system or auxbasis")
    workers, motion = resources.workers(2 * held, each), quadrature.Motion(problem.grids)
    regions, overlaps = problem.regions(problem.grids.atm_idx)
    adjoints, gradient = _adjoints(problem, list(regions.values()), known)
    by_values = {}
    shares = resources.map(
        lambda owner: _through_fields(problem, adjoints, motion, owner, regions[owner]), list(regions), workers,
        "fields' forces, atoms",
    )  # fmt: skip
    for owner, (share, slopes) in zip(regions, shares, strict=True):
        gradient += share
        by_values[owner] = slopes

    # The values are psi = T^T raw, where T depends on the raw values' overlap.
    steps = []
    for index, (spin, overlap) in enumerate(zip(spins, overlaps, strict=True)):
        mixing = orbitals.orthonormaliser(overlap, spin.active)
        unmixing = overlap @ mixing
        by_mixing = unmixing @ sum(regions[owner].values[index] @ by_values[owner][index].T for owner in regions)
        steps.append((mixing, unmixing, 2 * orbitals.through_orthonormaliser(overlap, spin.active, by_mixing)))
    stacked, centres = np.hstack([spin.coefficients for spin in spins]), atoms.owners(mol, mol)

    def through_basis(owner: int) -> tuple[np.ndarray, np.ndarray]:
        region, share, by_coefficients = regions[owner], np.zeros((mol.natm, 3)), np.zeros_like(stacked)
        raws = [unmixing @ psi for (_, unmixing, _), psi in zip(steps, region.values, strict=True)]
        by_raw = np.vstack(
            [mixing @ slopes + by_overlap @ raw * region.weights
             for (mixing, _, by_overlap), slopes, raw in zip(steps, by_values[owner], raws, strict=True)]
        )  # fmt: skip
        energies = (np.vstack(raws) * by_raw).sum(axis=0) / 2  # every sum over the grid is quadratic in the orbitals
        for part, _ in region.chunks():
            alive, values = grid.living_values(mol, region.points[part], 1)
            by_coefficients[alive] += values[0] @ by_raw[:, part].T
            share += motion.of_functions(owner, centres[alive], values, (stacked[alive] @ by_raw[:, part])[None])
            share += motion.of_weights(owner, region.points[part], energies[part])
        return share, by_coefficients

    by_coefficients = np.zeros_like(stacked)
    for share, part in resources.map(through_basis, list(regions), workers, "orbitals' forces, atoms"):
        gradient += share
        by_coefficients += part
    columns = np.split(by_coefficients, [len(spins[0].occupations)], axis=1)
    return Slope(
        gradient,
        [OrbitalSlope(spin.spin, spin.coefficients, spin.active, column, adjoint.fock)
         for spin, column, adjoint in zip(spins, columns, adjoints, strict=False)],
    )  # fmt: skip
