"""CMRPA for atoms and molecules."""

from __future__ import annotations

from concurrent.futures import Executor

import numpy as np
from pyscf import gto
from pyscf.scf.hf import SCF
from typing_extensions import Unpack

from pyscf_cm.base import CMRPA, CMRPAOptions
from pyscf_cm.core import modes
from pyscf_cm.host import mean_field
from pyscf_cm.molecular import frozen_core
from pyscf_cm.molecular.feynman.kind import MolecularFeynman
from pyscf_cm.molecular.grad import fock, gradients, orbital_response, quadrature, xc
from pyscf_cm.molecular.grad.gradients import Gradients
from pyscf_cm.molecular.grad.hessian import Hessian
from pyscf_cm.molecular.ground_state import GroundState
from pyscf_cm.molecular.integrals import bases, grid
from pyscf_cm.molecular.kind import MolecularKind
from pyscf_cm.molecular.orbital.kind import OrbitalFluids
from pyscf_cm.molecular.single.kind import OneFluid
from pyscf_cm.runtime import options
from pyscf_cm.xc import short_range
from pyscf_cm.xc.functionals import Functional, Term

KINDS: dict[str, type[MolecularKind]] = {"single": OneFluid, "orbital": OrbitalFluids, "feynman": MolecularFeynman}


class MolecularCMRPA(CMRPA[GroundState, MolecularKind]):
    __doc__ = CMRPA.__doc__
    _geometry = "molecules"
    _kinds = KINDS

    def __init__(self, mf: SCF, **settings: Unpack[CMRPAOptions]) -> None:
        super().__init__(mf, **settings)
        if self.grids is None:
            self.set(grids=grid.automatic(self.mol))

    def _inputs(self) -> list[object]:
        return [*super()._inputs(), grid.fingerprint(self.grids), self.guide]

    def _given(self) -> dict[str, object]:
        given, kind = super()._given(), KINDS[options.choice("fluids", self.fluids, tuple(KINDS))]
        if "frozen" not in kind.option_names() and frozen_core.freezes_nothing(self.frozen):
            given.pop("frozen", None)
        return given

    def _read_ground_state(self) -> GroundState:
        hybrid, omega = mean_field.range_of_exchange(self._scf), self._method().omega
        if hybrid and not (isinstance(omega, float) and np.isclose(omega, hybrid)):
            self._warn_once(
                f"The mean field is range-separated at omega = {hybrid:g}, but CMRPA has omega={omega!r}. So e_tot is "
                f"another functional on its orbitals, and not its energy plus dispersion. For that give "
                f"omega={hybrid:g}."
            )
        return GroundState(self._scf, self._resources())

    def _leave_system(self, mol: gto.Mole) -> None:
        super()._leave_system(mol)
        if isinstance(self.frozen, frozen_core.ChemicalCore):
            self.set(frozen=frozen_core.ChemicalCore(frozen_core.chemical_core(mol)))

    def set_frozen(self) -> MolecularCMRPA:
        """Freeze the chemical core, and return this object."""
        return self.set(frozen=frozen_core.ChemicalCore(frozen_core.chemical_core(self.mol)))

    def bare_modes(self) -> modes.Modes:
        """Return the modes of the fluid without its interaction: their frequencies, couplings and dipoles."""
        return self.kind.bare_modes(self.job())

    def localised_orbitals(self) -> list[np.ndarray]:
        """Return the coefficients of the orbital fluids' active orbitals, as one matrix for each spin that differs."""
        return self.kind.localised_orbitals(self.job())

    def pair_energies(self) -> np.ndarray:
        """Split the orbital fluids' ``e_corr_lr`` over pairs of ``localised_orbitals()``, alpha before beta."""
        return self.kind.pair_energies(self.job())

    def atomic_energies(self) -> np.ndarray:
        """Split the Feynman fluid's ``e_corr_lr`` over the atoms' Becke cells, in hartree."""
        return self.kind.atomic_energies(self.job())

    def long_range_correlation(self) -> float:
        return self.kind.energy(self.job())

    def _responding_modes(self) -> modes.Modes:
        bare = self.bare_modes()
        if self._once("lacks diffuse functions", lambda: bases.lacks_diffuse_functions(self.mol)):
            self._warn_once(
                "The orbital basis has no diffuse functions, so the polarizability and C6 come out too small "
                "(by 28% for C6 of water in 6-31G*). Use a basis such as aug-cc-pVDZ."
            )
        return bare

    def polarizability(self, sigma: float = 0.0, screened: bool = True) -> np.ndarray:
        """Return the 3x3 polarizability in cubic bohr, at the imaginary frequency ``sigma`` in hartree.

        It is screened with the interaction of the energy, or with ``screened=False`` not at all.
        """
        sigma = options.positive_number("sigma", sigma, or_zero=True)
        return modes.polarizability(self._responding_modes(), sigma, bool(screened))

    def c6(self, other: MolecularCMRPA | None = None) -> float:
        """Return the isotropic C6 with a second copy of this molecule, or with ``other``, in atomic units."""
        other = self if other is None else other
        if not isinstance(other, MolecularCMRPA):
            raise TypeError(f"c6 takes another molecule's CMRPA, such as mf.CMRPA(), not {type(other).__name__}.")
        if other.omega_used != self.omega_used:
            raise ValueError(
                "The two molecules are screened with different omega, so no energy tends to such a C6. Give both the "
                "same number for omega."
            )
        return modes.c6(self._responding_modes(), other._responding_modes())

    def extrapolate(self) -> tuple[float, float]:
        """Return ``e_corr`` in the limit of the fluid's basis, and an estimate of its error, in hartree."""
        limit, error = self.kind.extrapolate(self.job())
        return limit + self._short_range_correlation(), error

    def local_scanner(self) -> MolecularCMRPA:
        """A new scanner for geometries close to this one. It keeps to this minimum of the localisation."""
        twin = self.copy()
        twin.guide = self.kind.guide(self.job())
        twin._scf = mean_field.private_copy(self._scf)
        return twin.as_scanner()

    def obstacle(self) -> str | None:
        """What rules out analytic forces, if anything does."""
        method = self._method()
        if not method.kind.differentiable:
            return f"fluids={self.fluids!r}"
        if method.omega == "auto" or (method.omega is not None and method.sr_xc not in short_range.EXCHANGE):
            return "a range or functional that depends on the mean density"
        grids = grid.as_grids(self.mol, self.grids)
        return quadrature.obstacle(grids) or fock.obstacle(self.ground_state().mf)

    def derivatives(self, convergence: orbital_response.Convergence) -> orbital_response.Derivatives:
        """The analytic gradient and the dipole of ``e_tot``."""

        def compute() -> orbital_response.Derivatives:
            job, sr_xc, functional = self.job(), self._method().sr_xc, None
            ground, omega = job.ground, job.omega
            mf = mean_field.private_copy(ground.mf)
            if omega is not None:
                terms = [
                    Term(1.0, short_range.EXCHANGE[sr_xc]),
                    *short_range.correlation_terms(sr_xc, len(ground.spins)),
                ]
                functional = xc.OnGrid(Functional(terms, omega), ground.grids)
            exact = fock.Exchange(1.0, omega or 0.0, ground.better_fit or fock.exchange_fit(mf))
            energy = orbital_response.EnergyExpression([exact], functional, self.kind.slope(job))
            return orbital_response.derivatives(mf, energy, convergence, job.resources)

        return self._once(f"derivatives, {convergence}", compute)

    def prepare_for_forces(self) -> None:
        """For a scanner: converge the mean field as far as analytic forces need."""
        if self.kind.differentiable:
            self._scf.set(**gradients.tightened(self._scf, gradients.FOR_FORCES))

    def nuc_grad_method(self) -> Gradients:
        """Return the object whose ``kernel()`` gives the gradient, in hartree per bohr.

        It is analytic for the Feynman fluid, and otherwise from finite differences of ``e_tot``.
        """
        return Gradients(self)

    def dip_moment(self, unit: str = "Debye") -> np.ndarray:
        """Return the Feynman fluid's relaxed dipole moment, in 'Debye' or 'AU'."""
        return Gradients(self).dip_moment(unit)

    def Hessian(self, executor: Executor | None = None) -> Hessian:
        """Return the object whose ``kernel()`` gives the Feynman fluid's second derivatives."""
        return Hessian(self, executor)
