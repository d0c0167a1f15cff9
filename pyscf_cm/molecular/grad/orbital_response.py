"""Forces and the dipole of an energy that is not stationary in the mean field's orbitals.

The Lagrangian E + sum over spins of Tr Z F is. Z = C Y^T + Y C^T has three parts: dE/dF within the active and the
frozen orbitals, multipliers that keep those two sets apart, and the Z-vector between occupied and empty orbitals.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from pyscf import df, gto, lib
from pyscf.scf.hf import SCF

from pyscf_cm.host import atoms, mean_field
from pyscf_cm.molecular import starts
from pyscf_cm.molecular.exchange import on_mesh
from pyscf_cm.molecular.exchange.mesh import Mesh
from pyscf_cm.molecular.grad import fock, solvent, two_electron, xc, z_vector
from pyscf_cm.molecular.grad.energy_derivative import EnergyDerivative, OrbitalDerivative
from pyscf_cm.molecular.grad.response import Response, SkeletonKernel
from pyscf_cm.molecular.grad.three_centres import ThreeCentres
from pyscf_cm.molecular.integrals import continuum
from pyscf_cm.runtime.resources import Resources, serial_blas

LARGEST_RESIDUAL = 1e-3  # of the Fock matrix between occupied and empty orbitals, in a converged mean field
SMALLEST_SPLIT = 1e-5  # hartree, between a frozen and an active orbital

TwoElectronIntegrals = two_electron.Exact | two_electron.Fitted


@dataclass(frozen=True)
class Convergence:
    """Of the Z-vector equation."""

    conv_tol: float = 2e-5
    max_cycle: int = 60


@dataclass(frozen=True)
class EnergyExpression:
    """What is added to the one-electron and Hartree energies."""

    exchange: Sequence[fock.Exchange]
    functional: xc.OnGrid | None
    fluid: EnergyDerivative | None
    exchange_in_scf: Sequence[fock.Exchange] | None = None  # if it is not that of the mean field's fit


@dataclass
class _Spin:
    occupied: np.ndarray
    empty: np.ndarray
    levels: np.ndarray  # of the occupied orbitals
    gaps: np.ndarray  # (empty, occupied)
    by_coefficients: np.ndarray = field(init=False)
    applied: np.ndarray = field(init=False)  # F C
    inner: np.ndarray = field(init=False)  # Z among the occupied orbitals

    def add(self, slope: OrbitalDerivative, overlap: np.ndarray) -> None:
        rotation = self.occupied.T @ overlap @ slope.coefficients
        by_occupied = slope.by_coefficients @ rotation.T
        self.by_coefficients += by_occupied
        active = (rotation[:, : slope.active] ** 2).sum(axis=1) > 0.5
        across, splits = active[:, None] != active, np.subtract.outer(self.levels, self.levels)
        if (abs(splits[across]) < SMALLEST_SPLIT).any():
            raise ValueError(
                "A frozen orbital is degenerate with an active one, so there are no forces. Freeze whole shells."
            )
        self.inner += rotation @ slope.by_fock @ rotation.T
        turning = self.occupied.T @ by_occupied
        self.inner[across] -= (turning - turning.T)[across] / splits[across] / 2


def _spins(mf: SCF) -> list[_Spin]:
    count = 2 if mf.istype("UHF") else 1
    orbitals = np.reshape(np.real(mf.mo_coeff), (count, mf.mol.nao, -1))
    levels, filled = np.reshape(mean_field.orbital_energies(mf), (count, -1)), np.reshape(mf.mo_occ, (count, -1)) > 0
    # For one electron PySCF diagonalises the core Hamiltonian, whose empty orbitals are not the Fock matrix's.
    if filled.sum() == 1 < count or not getattr(mf, "canonicalization", True):
        levels, turned = mf.canonicalize(mf.mo_coeff, mf.mo_occ)
        levels, orbitals = np.reshape(levels, filled.shape), np.reshape(turned, orbitals.shape)
    return [
        _Spin(c[:, full], c[:, ~full], e[full], np.subtract.outer(e[~full], e[full]))
        for c, e, full in zip(orbitals, levels, filled, strict=True)
    ]


class Relaxed:
    def __init__(self, mf: SCF, energy: EnergyExpression, convergence: Convergence, resources: Resources) -> None:
        self._mf, self._mol, self._energy, self._resources = mf, mf.mol, energy, resources
        self._spins = _spins(mf)
        self._orbitals, self._filling = [spin.occupied for spin in self._spins], 2 / len(self._spins)
        self._density = self._filling * np.sum([c @ c.T for c in self._orbitals], axis=0)
        self._sources: dict[tuple[df.DF | Mesh | None, float], TwoElectronIntegrals | two_electron.OnMesh] = {}
        self._coulomb = self._by_integrals(getattr(mf, "with_df", None), None)
        self._solvent = continuum.of(mf, resources)
        self._exchange = fock.exchange(mf) if energy.exchange_in_scf is None else energy.exchange_in_scf
        self._functional = functional = fock.functional(mf)
        self._kernel = None if functional is None else xc.Kernel(self._mol, functional, self._orbitals, resources)
        self._explicit = self._partial_derivatives()
        self._rotations, self._responses = self._solve(convergence)
        self._partners = self._partners_of(self._rotations, inner=True)
        self._correction = np.sum(
            [c @ y.T + y @ c.T for c, y in zip(self._orbitals, self._partners, strict=True)], axis=0
        )

    @property
    def density(self) -> np.ndarray:
        """The relaxed density matrix, summed over spins."""
        return np.asarray(self._density + self._correction)

    def _by_integrals(self, fit: df.DF | None, omega: float | None) -> TwoElectronIntegrals:
        return two_electron.Fitted(fit, omega, self._resources) if fit else two_electron.Exact(self._mf, omega)

    def _source(self, fit: df.DF | Mesh | None, omega: float) -> TwoElectronIntegrals | two_electron.OnMesh:
        if (fit, omega) not in self._sources:
            source = two_electron.OnMesh(fit) if isinstance(fit, Mesh) else self._by_integrals(fit, omega)
            self._sources[fit, omega] = source
        return self._sources[fit, omega]

    def _partial_derivatives(self) -> np.ndarray:
        """Give each spin its dE/dC, and return the part of dE/dR that is on the grids."""
        energy, orbitals, explicit = self._energy, self._orbitals, np.zeros((self._mol.natm, 3))
        reaction = 0.0 if self._solvent is None else self._solvent.reaction(self._density)[1]
        self._common = common = self._mf.get_hcore() + self._coulomb.coulomb(self._density) + reaction
        keys = {(term.fit, term.omega) for term in (*self._exchange, *energy.exchange)}
        applied = {key: self._source(*key).exchange([(c, c) for c in orbitals]) for key in keys}
        of_mean_field = [0.0] * len(orbitals) if self._kernel is None else self._kernel.apply(None)
        local: Sequence[np.ndarray | float] = [0.0] * len(orbitals)
        if energy.functional is not None:
            single = on_mesh.is_large(self._mf)
            explicit, local = xc.slope(self._mol, energy.functional, orbitals, self._resources, single)
        for index, spin in enumerate(self._spins):
            theirs, ours = (
                common @ spin.occupied - sum(term.weight * applied[term.fit, term.omega][index] for term in terms)
                for terms in (self._exchange, energy.exchange)
            )
            spin.applied = theirs + of_mean_field[index]
            if abs(spin.empty.T @ spin.applied).max(initial=0) > LARGEST_RESIDUAL:
                raise RuntimeError(
                    "The orbitals do not solve the mean field as it is now, so there are no forces. Its settings "
                    "changed after the SCF, or its conv_tol is too loose. Run it again."
                )
            spin.by_coefficients = 2 * self._filling * (ours + local[index])
            spin.inner = np.zeros((len(spin.levels),) * 2)
        if energy.fluid is not None:
            explicit += energy.fluid.by_nuclei
            for slope in energy.fluid.spins:
                self._spins[slope.spin].add(slope, self._mf.get_ovlp())
        return explicit

    def _true_response(self) -> Response:
        kernel: xc.Kernel | SkeletonKernel | None = self._kernel
        if self._functional is not None and on_mesh.is_large(self._mf):
            kernel = SkeletonKernel.if_it_serves(self._mol, self._functional, self._orbitals, self._resources) or kernel
        exchange = [(term.weight, self._source(term.fit, term.omega)) for term in self._exchange]
        return Response(self._orbitals, self._coulomb, self._solvent, kernel.apply if kernel else None, exchange)

    def _rough_response(self, true: Response) -> Response:
        exchange = [
            (weight, two_electron.OnMesh(fit.rough, forces=False) if isinstance(fit, Mesh) and fit.rough else own)
            for (weight, _, fit), (_, own) in zip(self._exchange, true.exchange, strict=True)
        ]
        return replace(true, coulomb=self._by_integrals(self._mf.with_df.rough(), None), exchange=exchange)

    def _blocks(self, z: np.ndarray) -> list[np.ndarray]:
        parts = np.split(z, [self._spins[0].gaps.size])
        return [part.reshape(spin.gaps.shape) for spin, part in zip(self._spins, parts, strict=False)]

    def _partners_of(self, z: np.ndarray, inner: bool) -> list[np.ndarray]:
        pairs = zip(self._spins, self._blocks(z), strict=True)
        return [spin.empty @ part + inner * spin.occupied @ spin.inner / 2 for spin, part in pairs]

    def _empty_part(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate(
            [(spin.empty.T @ column).ravel() for spin, column in zip(self._spins, columns, strict=True)]
        )

    def _operator(self, response: Response) -> z_vector.Operator:
        def apply(z: np.ndarray, inner: bool) -> tuple[np.ndarray, np.ndarray]:
            columns = response(self._partners_of(z, inner))
            return self._empty_part(columns), np.hstack(columns)

        return apply

    def _solve(self, convergence: Convergence) -> tuple[np.ndarray, list[np.ndarray]]:
        """The Z-vector, and the response to the whole of Z."""
        gaps = np.concatenate([spin.gaps.ravel() for spin in self._spins])
        wanted = -self._empty_part([spin.by_coefficients for spin in self._spins]) / 2
        known, overlap = starts.current(), self._mf.get_ovlp()
        if (matrices := known.get("Z", self._mol) if known.near else None) is not None:
            start = self._empty_part(
                [overlap @ z @ (overlap @ c) for z, c in zip(matrices, self._orbitals, strict=True)]
            )
        else:
            start = z_vector.start(gaps) + wanted / np.maximum(gaps, z_vector.LEAST_GAP)
        equation = z_vector.Equation(gaps, wanted, convergence.conv_tol, convergence.max_cycle, self._resources.log)
        true = self._true_response()
        # An open shell or a small gap may have a soft rotation, which the rough response would get wrong.
        if on_mesh.is_large(self._mf) and len(self._spins) == 1 and gaps.min(initial=1) > z_vector.LEAST_GAP:
            near = self._mf.with_df.limits.anchor * convergence.conv_tol * np.sqrt(self._mol.nelectron)
            operators = self._operator(true), self._operator(self._rough_response(true))
            z, columns = equation.solve_roughly(*operators, start, near, warm=matrices is not None)
        else:
            z, columns = equation.solve(self._operator(true), start)
        pairs = zip(self._partners_of(z, inner=False), self._orbitals, strict=True)
        known.put("Z", self._mol, np.array([y @ c.T for y, c in pairs]))
        return z, np.split(columns, [self._orbitals[0].shape[1]], axis=1)[: len(self._spins)]

    def _through_dropped_functions(self, responses: list[np.ndarray]) -> np.ndarray:
        """The derivative by the overlap, whose smallest eigenvectors the SCF has dropped: the rest turn with it."""
        result = np.zeros_like(self._density)
        if not (count := self._mol.nao - np.shape(self._mf.mo_occ)[-1]):
            return result
        values, vectors = np.linalg.eigh(self._mf.get_ovlp())
        dropped, kept = np.split(vectors, [count], axis=1)
        pairs = list(zip(self._orbitals, self._partners, strict=True))
        acted = [self._common @ y for y in self._partners]  # F Y
        if self._kernel is not None:
            acted = list(map(np.add, acted, self._kernel.apply(None, self._partners)))
        for term in self._exchange:
            for target, part in zip(acted, self._source(term.fit, term.omega).exchange_on(pairs), strict=True):
                target -= term.weight * part
        for spin, (c, y), on_y, response in zip(self._spins, pairs, acted, responses, strict=True):
            result += (spin.by_coefficients + 2 * (on_y + response)) @ c.T + 2 * spin.applied @ y.T
        return np.asarray(dropped @ (dropped.T @ result @ kept / (values[count:] - values[:count, None])) @ kept.T)

    def _energy_weighted(self) -> np.ndarray:
        """W, whose trace with the overlap's derivative keeps the orbitals orthonormal."""
        responses = self._responses
        half = -self._through_dropped_functions(responses) / 2
        for spin, z, response in zip(self._spins, self._blocks(self._rotations), responses, strict=True):
            inner = spin.occupied.T @ (spin.by_coefficients / 2 + response) + spin.levels[:, None] * spin.inner
            half += (spin.occupied @ inner / 2 + spin.empty @ z * spin.levels) @ spin.occupied.T
        return half + half.T

    def _one_electron(self, plain: lib.StreamObject, density: np.ndarray) -> np.ndarray:
        mf, mol = self._mf, self._mol
        if not on_mesh.is_large(mf) or mol.has_ecp() or hasattr(mf, "with_x2c") or hasattr(mf, "mm_mol"):
            derivative = plain.hcore_generator(mol)  # it makes all integrals again for each atom
            return np.array([np.tensordot(derivative(atom), density) for atom in range(mol.natm)])
        nuclei = gto.fakemol_for_charges(mol.atom_coords()).set(cart=mol.cart)
        integrals = ThreeCentres(mol, nuclei, np.arange(mol.natm))
        charges = (integrals.expand @ mol.atom_charges())[None]
        attraction = integrals.gradient(lambda rows: (density[rows, :, None], charges), 1, None, self._resources)
        kinetic = 2 * np.einsum("kuv,uv->uk", mol.intor("int1e_ipkin"), density)
        return np.asarray(-attraction - atoms.add_up(mol, atoms.owners(mol, mol), kinetic))

    def gradient(self) -> np.ndarray:
        mol, plain, density = self._mol, self._mf.nuc_grad_method(), self.density
        total = self._explicit + plain.grad_nuc(mol) + self._one_electron(plain, density)
        shares = 2 * np.einsum("kuv,uv->uk", mol.intor("int1e_ipovlp"), self._energy_weighted())
        total += atoms.add_up(mol, atoms.owners(mol, mol), shares)
        if self._kernel is not None:
            total += self._kernel.gradient(self._partners)
        total += self._coulomb.coulomb_gradient(self._density / 2 + self._correction, self._density)
        if self._solvent is not None:
            total += solvent.gradient(self._solvent, self._density, self._correction, self._resources)
        for key in dict.fromkeys((term.fit, term.omega) for term in (*self._exchange, *self._energy.exchange)):
            theirs, ours = (
                sum(term.weight for term in terms if (term.fit, term.omega) == key)
                for terms in (self._exchange, self._energy.exchange)
            )
            pairs = zip(self._orbitals, self._partners, strict=True)
            total -= self._source(*key).exchange_gradient(
                [(c, ours * self._filling / 4 * c + theirs * y) for c, y in pairs]
            )
        return np.asarray(total)


class Derivatives(NamedTuple):
    gradient: np.ndarray  # (atoms, 3)
    dipole: np.ndarray  # about the origin


def derivatives(mf: SCF, energy: EnergyExpression, convergence: Convergence, resources: Resources) -> Derivatives:
    mol = mf.mol
    dipole = mol.atom_charges() @ mol.atom_coords()
    if not mol.nelectron:
        gradient, nothing = mf.nuc_grad_method().grad_nuc(mol), np.zeros((mol.nao, mol.nao))
        if (around := continuum.of(mf, resources)) is not None:
            gradient = gradient + solvent.gradient(around, nothing, nothing, resources)
        return Derivatives(gradient, dipole)
    with serial_blas():  # NumPy's idle BLAS threads would spin against PySCF's OpenMP threads
        relaxed = Relaxed(mf, energy, convergence, resources)
        with mol.with_common_origin((0, 0, 0)):
            dipole = dipole - np.tensordot(mol.intor_symmetric("int1e_r"), relaxed.density)
        return Derivatives(relaxed.gradient(), dipole)
