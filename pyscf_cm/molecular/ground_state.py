"""The occupied orbitals of a molecular mean field, and the energies that need nothing else."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pyscf import df, dft, lib
from pyscf.scf.hf import SCF

from pyscf_cm.host import cores, fitting, mean_field
from pyscf_cm.molecular.integrals import gaussians
from pyscf_cm.runtime.resources import Resources
from pyscf_cm.xc import short_range

DENSITY_BLOCK = 336  # points: their arrays stay in the cache
LOOSE = -0.08  # hartree
DENSITY_GRID_LEVEL = 3  # PySCF's default for Kohn-Sham energies


@dataclass(frozen=True)
class Orbitals:
    """The occupied orbitals of one fluid: one spin, or both spins of a closed shell."""

    coefficients: np.ndarray  # (AO, orbital)
    occupations: np.ndarray
    indices: np.ndarray  # their columns in mo_coeff

    @property
    def weighted(self) -> np.ndarray:
        return self.coefficients * np.sqrt(self.occupations)


class GroundState:
    def __init__(self, mf: SCF, resources: Resources) -> None:
        mean_field.check_converged(mf)
        self.mf = mean_field.private_copy(mf.remove_soscf())
        self.mf.direct_scf = True  # without it PySCF cannot build J or K alone
        self.mol = mf.mol
        self._resources = resources
        coefficients, occupations = np.asarray(mf.mo_coeff), np.asarray(mf.mo_occ, dtype=float)
        # Smearing gives a restricted open shell the two lists of occupations by itself.
        self.open_restricted = mf.istype("ROHF") or (coefficients.ndim == 2 and self.mol.spin != 0)
        if coefficients.ndim == 3:
            channels = list(zip(coefficients, occupations, strict=True))
        elif self.open_restricted:
            if occupations.ndim == 1:
                majority = np.minimum(occupations, 1)
                occupations = np.array([majority, occupations - majority])[:: -1 if self.mol.spin < 0 else 1]
            channels = [(coefficients, occupation) for occupation in occupations]
        else:
            channels = [(coefficients, occupations)]
        overlap = self.mol.intor_symmetric("int1e_ovlp")
        self.spins = [_occupied(*channel, overlap) for channel in channels]
        self.filled_spins = [spin for spin in self.spins if len(spin.indices)]
        self.electrons = float(sum(spin.occupations.sum() for spin in self.spins))
        cores.require(self.mol)
        if abs(self.electrons - (wanted := sum(mean_field.electron_counts(mf)))) > mean_field.COUNT_ERROR:
            raise ValueError(
                f"The mean field holds {self.electrons:.6g} electrons, where its molecule has {wanted}. Set the "
                "molecule's charge, check the get_occ, and use an unrestricted mean field for an odd number."
            )
        if self.electrons == 0:
            raise ValueError("The molecule has no electrons, so it has no correlation energy. Check its charge.")
        if not fitting.is_suited(getattr(mf, "with_df", None)):
            _ = self.better_fit  # which refuses a fit that has spoilt the orbitals

    @cached_property
    def density_matrices(self) -> np.ndarray:
        """(spins, AO, AO), tagged with its factors, which makes PySCF's fitted exchange fast."""
        width = max(len(spin.occupations) for spin in self.spins)
        orbitals = np.array([np.pad(s.coefficients, [(0, 0), (0, width - len(s.indices))]) for s in self.spins])
        occupations = np.array([np.pad(s.occupations, (0, width - len(s.indices))) for s in self.spins])
        matrices = np.array([spin.weighted @ spin.weighted.T for spin in self.spins])
        return lib.tag_array(matrices, mo_coeff=orbitals, mo_occ=occupations)

    @cached_property
    def _energies(self) -> np.ndarray:
        levels = np.atleast_2d(mean_field.orbital_energies(self.mf))  # a smeared radical has one set for both spins
        return np.broadcast_to(levels, (len(self.spins), levels.shape[1]))

    def canonical_orbitals(self) -> list[tuple[np.ndarray, Orbitals]]:
        """Each spin's energies and orbitals, in order of energy; semicanonical for a restricted open shell."""
        result = []
        if self.mf.istype("ROHF"):
            fock = self.mf.get_fock(dm=np.asarray(self.density_matrices))
            for spin, matrix in zip(self.spins, (fock.focka, fock.fockb), strict=True):
                energies, rotation = np.linalg.eigh(spin.coefficients.T @ matrix @ spin.coefficients)
                result.append((energies, Orbitals(spin.coefficients @ rotation, spin.occupations, spin.indices)))
            return result
        for spin, energies in zip(self.spins, self._energies, strict=True):
            order = np.argsort(energies[spin.indices], kind="stable")
            ordered = Orbitals(spin.coefficients[:, order], spin.occupations[order], spin.indices[order])
            result.append((energies[ordered.indices], ordered))
        return result

    def loose_orbitals(self) -> np.ndarray:
        """(AO, orbital): those that are so weakly bound that they may outreach a grid."""
        pairs = self.canonical_orbitals()
        return np.hstack([spin.coefficients[:, (levels > LOOSE) & (spin.occupations > 0.1)] for levels, spin in pairs])

    @cached_property
    def grids(self) -> dft.Grids:
        """The mean field's own, so that its functional's energy comes out as it did in the SCF."""
        grids = getattr(self.mf, "grids", None)
        if not isinstance(grids, dft.gen_grid.Grids):
            grids = dft.Grids(self.mol).set(level=DENSITY_GRID_LEVEL, verbose=0)
        if grids.coords is None:
            grids.build()
        return grids

    def density(self) -> short_range.Density:
        grids = self.grids
        # PySCF has sorted its grid into compact runs already.
        runs = [slice(start, start + DENSITY_BLOCK) for start in range(0, len(grids.weights), DENSITY_BLOCK)]
        factors, basis = [spin.weighted for spin in self.spins], gaussians.Basis(self.mol)
        workers = self._resources.workers(0, 64 * self.mol.nao * DENSITY_BLOCK)
        values = list(
            self._resources.map(lambda run: basis.density(factors, grids.coords[run]), runs, workers, "density")
        )
        return short_range.Density.on(np.concatenate(values, axis=2), grids.weights)

    def energy_without_xc(self) -> float:
        total = np.asarray(self.density_matrices).sum(axis=0)
        potential = self.mf.get_hcore() + self.mf.get_j(self.mol, total) / 2
        return float(np.vdot(potential, total) + self.mf.energy_nuc()) + mean_field.solvation_energy(self.mf, total)

    @cached_property
    def better_fit(self) -> df.DF | None:
        """One for exchange, if the mean field's own is unfit for it, as PySCF's choice for pure functionals is."""
        with_df = getattr(self.mf, "with_df", None)
        if not isinstance(with_df, df.DF):
            return None
        coulomb, exchange = fitting.flaws(self.mol, with_df.auxbasis)
        if coulomb:
            raise ValueError(
                f"The mean field's fitting basis does not cover the core of {', '.join(coulomb)}, so its orbitals and "
                "e_hf are far off. Run it with density_fit('autoaux')."
            )
        if not exchange or self.mf.only_dfj:
            return None
        return df.DF(self.mol, fitting.exchange_fit(self.mol)).set(max_memory=self.mf.max_memory, verbose=0)

    def exchange(self, omega: float | None) -> float:
        matrices = self.density_matrices
        if self.better_fit is None:
            potentials = self.mf.get_k(self.mol, matrices, omega=omega)
        else:
            potentials = self.better_fit.get_jk(matrices, with_j=False, omega=omega)[1]
        return float(-np.vdot(potentials, matrices) * len(self.spins) / 4)


def _occupied(coefficients: np.ndarray, occupations: np.ndarray, overlap: np.ndarray) -> Orbitals:
    indices = np.flatnonzero(occupations > mean_field.LEAST_OCCUPATION)
    orbitals = coefficients[:, indices]
    if np.iscomplexobj(orbitals) and orbitals.imag.any():
        raise NotImplementedError(
            "CMRPA needs real orbitals in a molecule, and these are complex. "
            "Run the mean field from a real guess and without a magnetic field."
        )
    mean_field.check_orthonormal(orbitals, overlap)
    return Orbitals(np.ascontiguousarray(orbitals.real), occupations[indices], indices)
