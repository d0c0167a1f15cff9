"""CMRPA for atoms and molecules."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyscf.lib import logger

from pyscf_cm import modes, options
from pyscf_cm.base import CMRPA, DEFAULTS, Method
from pyscf_cm.molecular import active_space, bases, grid, orbital_fluids, single_fluid
from pyscf_cm.molecular.coulomb import CoulombFit
from pyscf_cm.molecular.gradients import Gradients
from pyscf_cm.molecular.ground_state import GroundState

# The error falls as (l + 3/2)^-3, so the limit lies this many times E(l=3) - E(l=2) beyond E(l=3).
BEYOND_F = 1 / ((4.5 / 3.5) ** 3 - 1)
# Against the limits of He, Be, Ne and Ar, the extrapolation is off by up to this share.
EXTRAPOLATION_ERROR = 0.015


class MolecularCMRPA(CMRPA):
    __doc__ = CMRPA.__doc__
    _foreign_options = ("ke_cutoff", "qmesh", "kmesh", "exxdiv", "executor", "chkfile")
    _geometry = "molecules"

    def __init__(self, mf: Any, **settings: Any) -> None:
        super().__init__(mf, **settings)
        if self.grids is None:
            self.grids = grid.automatic(self.mol)

    def _inputs(self) -> list[Any]:
        return [*super()._inputs(), grid.fingerprint(self.grids), self._guide]

    def _check_options(self, method: Method) -> None:
        grid.as_grids(self.mol, self.grids)
        if not method.orbital and not active_space.freezes_nothing(self.frozen):
            raise ValueError(
                "frozen cannot be used with one fluid, which ties core and valence together. "
                "Use fluids='orbital', or frozen=None."
            )
        if method.orbital and bases.preset_name(self.mode_basis) != DEFAULTS["mode_basis"]:
            self._once("mode basis checked", lambda: bases.mode_shells(self.mol, self.mode_basis))
            self._warn_once("mode_basis has no effect with fluids='orbital'. Their basis is set by order.")

    def _read_ground_state(self) -> GroundState:
        return GroundState(self._scf, self._resources())

    def set_frozen(self) -> MolecularCMRPA:
        """Freeze the chemical core."""
        self.frozen = active_space.chemical_core(self.mol)
        return self

    def _single_fluid(self, shells: dict[int, bases.Shells]) -> modes.Modes:
        ground, omega = self._ground_state(), self.omega_used
        basis, auxmol = bases.single_fluid_bases(self.mol, shells, self.auxbasis, omega)
        grids = grid.as_grids(self.mol, self.grids)
        return single_fluid.single_fluid_modes(ground, basis, CoulombFit(auxmol, omega), grids, self._resources())

    def _orbital_fluids(self, keep_vectors: bool = False) -> orbital_fluids.Solution:
        ground, omega, order = self._ground_state(), self.omega_used, self._method().order
        spaces = active_space.active_spaces(ground, self.frozen)
        fit = CoulombFit(bases.orbital_fluid_fit(self.mol, self.auxbasis, omega), omega)
        core_frozen = self.frozen is not None and not any(space.active_core for space in spaces)
        default_grid = grid.for_orbital_fluids(self.mol, omega, core_frozen, order)
        job = orbital_fluids.Job(self.mol, fit, order, self._resources(), default_grid, keep_vectors)
        return job.run(spaces, grid.as_grids(self.mol, self.grids), self._guide)

    def _solution(self) -> orbital_fluids.Solution:
        if not self._method().orbital:
            raise ValueError("One fluid has no localised orbitals. Use fluids='orbital'.")
        return self._once("orbital fluids", self._orbital_fluids)

    def bare_modes(self) -> modes.Modes:
        """The bare modes: frequencies, couplings and dipoles."""
        if self._method().orbital:
            return self._solution().modes
        return self._once("modes", lambda: self._single_fluid(bases.mode_shells(self.mol, self.mode_basis)))

    def localised_orbitals(self) -> list[np.ndarray]:
        """Orbital fluids: the active orbitals' coefficients, one matrix for each spin that has its own."""
        return self._solution().orbitals

    def pair_energies(self) -> np.ndarray:
        """Orbital fluids: ``e_corr_lr`` split over pairs of ``localised_orbitals()``, alpha before beta."""
        self._solution()
        solution = self._orbital_fluids(keep_vectors=True)
        return modes.pair_energies(solution.modes, solution.vectors, solution.starts)

    def _long_range_correlation(self) -> float:
        method = self._method()
        if not method.orbital and method.omega is None and self._ground_state().electrons > 2.5:
            self._warn_once(
                "With one fluid at full range, energy differences are not to be trusted beyond two electrons. "
                "Use pyscf_cm.interaction_energy, or fluids='orbital' with omega=0.5."
            )
        bare = self.bare_modes()
        logger.info(self, "correlation energy of %d modes, omega = %s", len(bare.omega2), self.omega_used)
        return modes.correlation_energy(bare)

    def _responding_modes(self) -> modes.Modes:
        bare = self.bare_modes()
        if self._once("lacks diffuse functions", lambda: bases.lacks_diffuse_functions(self.mol)):
            self._warn_once(
                "The orbital basis has no diffuse functions, so the polarizability and C6 come out too small "
                "(by 28% for C6 of water in 6-31G*). Use a basis such as aug-cc-pVDZ."
            )
        return bare

    def polarizability(self, sigma: float = 0.0, screened: bool = True) -> np.ndarray:
        """The 3x3 tensor at imaginary frequency i*sigma, screened with the interaction of the energy."""
        sigma = options.positive_number("sigma", sigma, or_zero=True)
        return modes.polarizability(self._responding_modes(), sigma, bool(screened))

    def c6(self, other: MolecularCMRPA | None = None) -> float:
        """The isotropic C6 with a second copy of this molecule, or with ``other``."""
        other = self if other is None else other
        if not isinstance(other, MolecularCMRPA):
            raise TypeError(f"c6 takes another molecule's CMRPA, such as mf.CMRPA(), not {type(other).__name__}.")
        if other.omega_used != self.omega_used:
            self._warn_once("The two molecules are screened with different omega, so no one energy tends to this C6.")
        return modes.c6(self._responding_modes(), other._responding_modes())

    def extrapolate(self) -> tuple[float, float]:
        """``(e_corr, error estimate)`` in the limit of the mode basis, from the large preset with and without f."""
        if self._method().orbital:
            raise NotImplementedError(
                "Orbital fluids cannot be extrapolated: their energy follows no reliable law in order. "
                "Use range separation (omega=0.5), which converges fast, and compare order=5 with order=7."
            )
        with_f, without = (
            modes.correlation_energy(self._single_fluid(bases.mode_shells(self.mol, "large", highest)))
            for highest in (3, 2)
        )
        if self.omega_used is not None:  # a smooth interaction converges exponentially, so the law overshoots
            return with_f + self._short_range_correlation(), abs(with_f - without)
        step = BEYOND_F * (with_f - without)
        return with_f + step, max(EXTRAPOLATION_ERROR * abs(with_f + step), abs(step) / 4)

    def nuc_grad_method(self) -> Gradients:
        """Forces by finite differences of ``e_tot``."""
        return Gradients(self)
