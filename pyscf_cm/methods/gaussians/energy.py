"""The energy of one system as a sum of its parts, and its derivatives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from pyscf import dft
from pyscf.lib import logger
from pyscf.scf.hf import SCF

from pyscf_cm.methods.gaussians import functional, memory
from pyscf_cm.methods.recipe import OMEGA_CM, Recipe
from pyscf_cm.molecular import frozen_core
from pyscf_cm.molecular.cmrpa import MolecularCMRPA
from pyscf_cm.molecular.exchange import on_mesh
from pyscf_cm.molecular.grad import fock, orbital_response, xc
from pyscf_cm.runtime.resources import Resources


@dataclass(frozen=True)
class SystemEnergy:
    terms: np.ndarray  # those of ``functional.terms``
    correlation: float  # at long range
    recipe: Recipe = OMEGA_CM

    @property
    def mean_field(self) -> float:
        return functional.tuned(self.terms, self.recipe)

    @property
    def total(self) -> float:
        return self.mean_field + self.correlation


def fluid(mf: SCF, frozen: frozen_core.Frozen = None, recipe: Recipe = OMEGA_CM) -> MolecularCMRPA | None:
    """With the chemical core frozen, or ``frozen``. None if there are no valence electrons."""
    if max(mf.mol.nelec) <= frozen_core.chemical_core(mf.mol):
        return None
    cm = MolecularCMRPA(mf, fluids=recipe.fluids, omega=recipe.omega, cuts=memory.cuts_of(mf))
    return cm.set_frozen() if frozen is None else cm.set(frozen=frozen)


def derivatives(
    mf: SCF,
    cm: MolecularCMRPA | None,
    grids: dft.Grids,
    convergence: orbital_response.Convergence,
    recipe: Recipe = OMEGA_CM,
) -> orbital_response.Derivatives:
    """Of the energy with the fluid ``cm`` and the tuned functional on ``grids``."""
    slope = None if cm is None else cm.kind.slope(cm.job())
    omega, own = recipe.omega, fock.exchange(mf)
    if on_mesh.applies(mf):
        exchange = [fock.Exchange(recipe.exact_exchange, omega, on_mesh.mesh(mf, omega, final=True))]
        own = [fock.Exchange(term.weight, omega, on_mesh.mesh(mf, omega, final=False)) for term in own]
    else:
        exchange = own or [fock.Exchange(recipe.exact_exchange, omega, fock.exchange_fit(mf))]
    energy = orbital_response.EnergyExpression(exchange, xc.OnGrid(recipe.short_range, grids), slope, own)
    with on_mesh.session(mf, complete=True):
        resources = Resources(mf.max_memory, logger.new_logger(mf))
        return orbital_response.derivatives(mf.remove_soscf(), energy, convergence, resources)
