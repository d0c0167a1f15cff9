"""The recipe's energies of a complex and of any subsets of its fragments, all in the complex's basis."""

from __future__ import annotations

import pickle
from collections.abc import Sequence
from concurrent.futures import Executor

from pyscf.lib import logger
from pyscf.scf.hf import SCF

from pyscf_cm.host import mean_field, pickling
from pyscf_cm.methods.gaussians import energy, functional, hybrid, memory, scf_runs
from pyscf_cm.methods.gaussians.counterpoise import Counterpoise, Subset, fragments_core
from pyscf_cm.methods.gaussians.energy import SystemEnergy
from pyscf_cm.methods.gaussians.fragments import Fragment
from pyscf_cm.methods.gaussians.restart import Restart
from pyscf_cm.methods.recipe import OMEGA_CM, Recipe
from pyscf_cm.molecular import frozen_core, starts
from pyscf_cm.molecular.cmrpa import MolecularCMRPA
from pyscf_cm.molecular.grad import fock, orbital_response
from pyscf_cm.runtime.resources import Resources


class Cluster(Counterpoise):
    """It works on a snapshot of ``mf``, so its inputs cannot change."""

    _restart: Restart | None = None

    def __init__(
        self, mf: SCF, fragments: list[Fragment], level: int | None, executor: Executor | None,
        recipe: Recipe = OMEGA_CM, restart: Restart | None = None,
    ) -> None:  # fmt: skip
        unrestricted = mf.istype("UHF") or any(fragment.spin for fragment in fragments)
        twin = mean_field.snapshot(mf)
        super().__init__(scf_runs.copy_for(twin, twin.mol, unrestricted), fragments, hybrid.TUNING, executor)
        self._level, self._recipe = level, recipe
        self._energies: dict[Subset, SystemEnergy] = {}
        self._restart = restart

    def __getstate__(self) -> bytes:
        return pickling.dumps({**vars(self), "executor": None, "_restart": None})

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(mean_field.private_copy(pickle.loads(state)))

    def _frozen(self, subset: Subset) -> frozen_core.Frozen:
        if len(subset) == 1 or not frozen_core.chemical_core(self.mean_field(subset).mol):
            return None
        mean_fields = map(self.mean_field, (subset, *((index,) for index in subset)))
        whole, *parts = (MolecularCMRPA(mf, omega=self._recipe.omega) for mf in mean_fields if mf.mol.nelectron)
        return fragments_core(whole, parts)

    def _solved(self, subsets: Sequence[Subset]) -> list[SCF]:
        """Those whose energies came from a folder have not been run. The whole and its fragments go first."""
        for group in ([self.whole, *self.singles], subsets):
            if new := [subset for subset in group if not self.mean_field(subset).converged]:
                with scf_runs.releasing(self.mf), starts.using(self._restart or starts.current()):
                    self.converge(new if group is subsets else group)
        return list(map(self.mean_field, subsets))

    def fluid(self, subset: Subset) -> MolecularCMRPA | None:
        return energy.fluid(self._solved([subset])[0], self._frozen(subset), self._recipe)

    def energies(self, subsets: Sequence[Subset]) -> list[SystemEnergy]:
        for subset in subsets:
            if self._restart and subset not in self._energies and (kept := self._restart.energy(subset, self._recipe)):
                self._energies[subset] = kept
        if new := [subset for subset in subsets if subset not in self._energies]:
            mean_fields = self._solved(new)
            with scf_runs.releasing(self.mf):
                logger.note(self.mf, "WCM: the short-range functional and the long-range correlation")
                resources = Resources(self.mf.max_memory, logger.new_logger(self.mf))
                rows = functional.terms(mean_fields, hybrid.final_grid(self.mf, self._level), resources, self._recipe)
            for subset, terms in zip(new, rows, strict=True):
                cm = self.fluid(subset)
                self._energies[subset] = SystemEnergy(
                    terms, 0.0 if cm is None else cm.long_range_correlation(), self._recipe
                )
                if self._restart:
                    self._restart.keep(subset, self._energies[subset])
        return [self._energies[subset] for subset in subsets]

    def derivatives(
        self, subsets: Sequence[Subset], convergence: orbital_response.Convergence
    ) -> list[orbital_response.Derivatives]:
        """Of subsets whose energies are known. Ghosts feel forces too."""
        if obstacle := fock.obstacle(self.mf):
            raise NotImplementedError(
                f"There are no analytic forces with {obstacle}. Use counterpoise(), which takes finite differences."
            )
        memory.check(self.mf, self._recipe, len(subsets), forces=True)
        self._solved(subsets)
        grids = hybrid.final_grid(self.mf, self._level)
        with scf_runs.releasing(self.mf):
            return [
                energy.derivatives(self.mean_field(subset), self.fluid(subset), grids, convergence, self._recipe)
                for subset in subsets
            ]
