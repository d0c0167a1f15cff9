"""The derivatives of the fluid's energy, taken backwards through the steps that made it.

With the screened modes U and their frequencies lambda, the frequency integral of dE/dS and dE/dA is closed:

    dE/dA = sum_k e_k e_k^T / (2 lambda_k),   dE/dS = sum_k e_k e_k^T / 2 - (p_k e_k^T + e_k p_k^T) / (2 lambda_k)

p_k is the potential of mode k in the fields, and e_k = sum_N c_N (W U)_Nk / (sqrt(2 Omega_N) (Omega_N + lambda_k)).
No difference of two frequencies divides, so degenerate modes do no harm.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from pyscf_cm.core import modes
from pyscf_cm.host import atoms
from pyscf_cm.molecular.feynman import field_forces, fluid, matrices, orbitals
from pyscf_cm.molecular.feynman.field_forces import Adjoint
from pyscf_cm.molecular.grad import quadrature, two_electron
from pyscf_cm.molecular.grad.energy_derivative import EnergyDerivative, OrbitalDerivative
from pyscf_cm.molecular.integrals import grid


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


def _adjoint(
    spin: orbitals.Occupied, rows: matrices.Rows, x: np.ndarray, structure: np.ndarray, f_sum: np.ndarray
) -> tuple[Adjoint, np.ndarray]:
    """And dE by the Fock matrix."""
    mixed = rows.pairs[1] >= spin.active
    frozen, first, second = x[mixed], rows.pairs[0][mixed], rows.pairs[1][mixed]
    partner, by_fock = frozen @ f_sum, np.zeros_like(spin.fock)
    by_x = x @ structure
    by_x[mixed] += spin.gaps_of(partner, first, second)
    by_x *= -2 * matrices.roots(spin, rows.pairs)
    for run, others, sign in spin.runs(first, second):
        by_fock[np.ix_(others, others)] -= sign * frozen[run] @ partner[run].T
    return Adjoint(structure, f_sum, by_x, rows), by_fock


def _adjoints(
    problem: fluid.Problem, regions: list[matrices.Region], known: list[fluid.Matrices] | None
) -> tuple[list[tuple[Adjoint, np.ndarray]], np.ndarray]:
    totals = [(s, a, x) for s, a, x in known or () if x is not None] or [
        (*total.matrices(), total.x) for total in problem.sums(regions)
    ]
    spins, by_metric = by_matrices(problem, [(s[:-3, :-3].copy(), a[:-3, :-3].copy()) for s, a, _ in totals])
    fields, thin = problem.fields, problem.thinning
    by_metric /= np.outer(fields.norms, fields.norms)
    gradient = two_electron.metric_gradient(problem.mol, fields.auxmol, fields.omega, by_metric)
    return [
        _adjoint(spin, matrices.rows_of(spin, index, regions, thin), x[:, :-3], *solution)
        for index, (spin, (_, _, x), solution) in enumerate(zip(problem.spins, totals, spins, strict=True))
    ], gradient


def memory(counts: list[tuple[int, int]], size: int, points: int, thin: bool) -> tuple[float, float]:
    """Like ``matrices.memory``."""
    held, each = matrices.memory(counts, size, points, thin)
    return 2 * held, each


def slope(problem: fluid.Problem, known: list[fluid.Matrices] | None = None) -> EnergyDerivative:
    mol, spins, resources = problem.mol, problem.spins, problem.resources
    held, each = memory([spin.counts for spin in spins], problem.fields.size, problem.grids.size, problem.thinned)
    resources.require(held + each, "The force of the Feynman fluid", "take a smaller system or auxbasis")
    workers, motion = resources.workers(held, each), quadrature.Motion(problem.grids)
    # A field that is nearly null has a large derivative, so the forces must thin the fields just as the energy does.
    regions, overlaps = problem.regions(None if problem.thinned else problem.grids.atm_idx)
    solved, gradient = _adjoints(problem, list(regions.values()), known)
    adjoints, by_values = [adjoint for adjoint, _ in solved], {}
    shares = resources.map(
        lambda key: field_forces.in_region(problem, adjoints, regions[key]), list(regions), workers,
        "fields' forces, regions",
    )  # fmt: skip
    for key, (share, slopes) in zip(regions, shares, strict=True):
        gradient += share
        by_values[key] = slopes

    # The values are psi = T^T raw, where T depends on the raw values' overlap.
    steps = []
    for index, (spin, overlap) in enumerate(zip(spins, overlaps, strict=True)):
        mixing = orbitals.orthonormaliser(overlap, spin.active)
        unmixing = overlap @ mixing
        by_mixing = unmixing @ sum(regions[key].values[index] @ by_values[key][index].T for key in regions)
        steps.append((mixing, unmixing, 2 * orbitals.through_orthonormaliser(overlap, spin.active, by_mixing)))
    stacked, centres = np.hstack([spin.coefficients for spin in spins]), atoms.owners(mol, mol)

    def through_basis(key: int) -> tuple[np.ndarray, np.ndarray]:
        region, share, by_coefficients = regions[key], np.zeros((mol.natm, 3)), np.zeros_like(stacked)
        raws = [unmixing @ psi for (_, unmixing, _), psi in zip(steps, region.values, strict=True)]
        by_raw = np.vstack(
            [mixing @ slopes + by_overlap @ raw * region.weights
             for (mixing, _, by_overlap), slopes, raw in zip(steps, by_values[key], raws, strict=True)]
        )  # fmt: skip
        energies = (np.vstack(raws) * by_raw).sum(axis=0) / 2  # every sum over the grid is quadratic in the orbitals
        for owner, part in field_forces.cells(problem, region):
            alive, values = grid.living_values(mol, region.points[part], 1)
            by_coefficients[alive] += values[0] @ by_raw[:, part].T
            share += motion.of_functions(owner, centres[alive], values, (stacked[alive] @ by_raw[:, part])[None])
            share += motion.of_weights(owner, region.points[part], energies[part])
        return share, by_coefficients

    by_coefficients = np.zeros_like(stacked)
    for share, part in resources.map(through_basis, list(regions), workers, "orbitals' forces, regions"):
        gradient += share
        by_coefficients += part
    columns = np.split(by_coefficients, [len(spins[0].occupations)], axis=1)
    return EnergyDerivative(
        gradient,
        [OrbitalDerivative(spin.spin, spin.coefficients, spin.active, column, by_fock)
         for spin, column, (_, by_fock) in zip(spins, columns, solved, strict=False)],
    )  # fmt: skip
