"""The tuned short-range functional, which is evaluated once, on the density of the recipe's mean field."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from pyscf import dft
from pyscf.scf.hf import SCF

from pyscf_cm.host import mean_field
from pyscf_cm.methods.recipe import OMEGA_CM, Recipe
from pyscf_cm.molecular.exchange import on_mesh
from pyscf_cm.molecular.integrals import grid
from pyscf_cm.runtime.resources import Resources, serial_blas
from pyscf_cm.xc.functionals import Functional, Term
from pyscf_cm.xc.powers import Corrected

BLOCK = 1792  # points


def integrate(
    mean_fields: Sequence[SCF], grids: dft.Grids, resources: Resources, functional: Functional | Corrected
) -> np.ndarray:
    """Return the energy of each of the functional's terms, as (mean field, term), for mean fields in one basis."""
    mol = mean_fields[0].mol
    factors = [mean_field.factors(mf.make_rdm1()) or [] for mf in mean_fields]
    stacked = np.hstack([factor for spins in factors for factor in spins])
    ends = np.cumsum([factor.shape[1] for spins in factors for factor in spins])[:-1]

    def on_block(block: grid.Block) -> np.ndarray:
        values = grid.orbital_values(mol, [stacked], block.points, 1)[0]
        parts, energies = iter(np.split(values, ends, axis=1)), []
        for spins in factors:
            rho = np.empty((len(spins), 5, len(block.weights)))
            for target, psi in zip(rho, parts, strict=False):
                target[:4] = np.einsum("ig,aig->ag", psi[0], psi) * [[1], [2], [2], [2]]
                target[4] = np.einsum("aig,aig->g", psi[1:], psi[1:]) / 2
            energies.append(functional.integrals(rho, block.weights))
        return np.array(energies)

    blocks = grid.split(grids.coords, grids.weights, BLOCK)
    workers = resources.workers(0, 32 * BLOCK * (mol.nao + 2 * stacked.shape[1]))
    return np.sum(list(resources.map(on_block, blocks, workers, "short-range functional, blocks")), axis=0)


def terms(mean_fields: Sequence[SCF], grids: dft.Grids, resources: Resources, recipe: Recipe = OMEGA_CM) -> np.ndarray:
    """(mean field, 1 + shares): the hybrid's energy on ``grids``, and what each share of 1 would add to it."""
    functional, coarse = recipe.short_range, mean_fields[0].grids
    energies = integrate(mean_fields, grids, resources, functional)
    exchange = np.zeros(len(mean_fields)) if recipe.is_hybrid else long_range_exchange(mean_fields, recipe.omega)
    if not recipe.is_hybrid:
        semilocal = integrate(mean_fields, coarse, resources, Functional([Term(1.0, recipe.xc)]))
        before = semilocal - exchange[:, None]
    elif grids is coarse:
        before = energies[:, :2]
    else:
        before = integrate(mean_fields, coarse, resources, Functional(functional.plain.terms[:2], recipe.omega))
    hybrid = [mf.e_tot for mf in mean_fields] + (energies[:, :2].sum(axis=1) - before.sum(axis=1))
    return np.column_stack([hybrid, recipe.gains(energies, exchange)])


def long_range_exchange(mean_fields: Sequence[SCF], omega: float) -> np.ndarray:
    """Of mean fields in one basis. The integrals stay with their fit, for the forces."""
    energies = np.zeros(len(mean_fields))
    for index, mf in enumerate(mean_fields):
        if mf.mol.nelectron and (found := on_mesh.energy(mf, omega)) is not None:
            energies[index] = found
        elif mf.mol.nelectron:
            density = mf.make_rdm1()
            with serial_blas():
                energies[index] = -np.vdot(density, mf.get_k(mf.mol, density, omega=omega)) / (
                    2 if density.ndim == 3 else 4
                )
    return energies


def tuned(own_terms: np.ndarray, recipe: Recipe = OMEGA_CM) -> float:
    return float(own_terms[0] + own_terms[1:] @ recipe.shares)
