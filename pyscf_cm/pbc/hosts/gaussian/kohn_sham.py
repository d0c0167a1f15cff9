"""The Kohn-Sham matrix in the Gaussian basis at any k, by way of plane waves. It needs no lattice sums."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.fft
from pyscf.pbc.gto import Cell
from pyscf.pbc.scf.hf import eigh_with_canonical_orth

from pyscf_cm.pbc.hosts.gaussian import pseudopotential
from pyscf_cm.pbc.hosts.gaussian.atomic_orbitals import AtomicOrbitals
from pyscf_cm.pbc.reciprocal import plane_waves
from pyscf_cm.pbc.reciprocal.plane_waves import AXES, Lattice
from pyscf_cm.pbc.state import DENSITY_DIAMETER

PSEUDOPOTENTIAL_DIAMETER = 18.0  # 1/bohr: in a soft basis the local potential sets the mesh, not the orbitals


class Basis(NamedTuple):
    """The Bloch sums of the atomic orbitals at one k."""

    miller: np.ndarray
    coefficients: np.ndarray  # (AO, G)
    overlap: np.ndarray
    core: np.ndarray  # the kinetic energy and the non-local pseudopotential


class KohnSham:
    def __init__(self, cell: Cell, cutoff: float) -> None:
        self.lattice, self.cutoff = Lattice(cell.lattice_vectors()), cutoff
        top = np.sqrt(2 * cutoff)
        self.mesh = self.lattice.mesh(np.clip(PSEUDOPOTENTIAL_DIAMETER, 2 * top, DENSITY_DIAMETER * top))
        self._orbitals, self._atoms = AtomicOrbitals(cell), pseudopotential.projectors(cell)
        self.memory_per_k = 16 * cell.nao * 3 * float(np.prod(self.mesh))

    def basis(self, k: np.ndarray) -> Basis:
        miller, waves = self.lattice.sphere(k, self.cutoff)
        coefficients = self._orbitals.transform(waves) / self.lattice.volume
        bras = coefficients.conj() * self.lattice.volume
        core = bras * ((waves**2).sum(axis=1) / 2) @ coefficients.T
        for overlaps, atom in zip(pseudopotential.overlaps(self._atoms, waves, coefficients), self._atoms, strict=True):
            core += overlaps.conj().T @ atom.coupling @ overlaps
        return Basis(miller, coefficients, bras @ coefficients.T, core)

    def on_mesh(self, potentials: np.ndarray) -> np.ndarray:
        """(spins, points), from (spins, *mesh) on a finer mesh. The shorter waves would fold onto others."""
        spectra = scipy.fft.fftn(potentials, axes=AXES, norm="forward")
        kept = np.ix_(*(np.fft.fftfreq(size, 1 / size).round().astype(int) for size in self.mesh))
        return scipy.fft.ifftn(spectra[(..., *kept)], axes=AXES, norm="forward").real.reshape(len(potentials), -1)

    def solve(self, basis: Basis, potentials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each spin's levels and orbitals, in potentials from ``on_mesh``."""
        values = plane_waves.periodic_part(basis.miller, basis.coefficients, self.mesh)
        element = self.lattice.volume / values.shape[1]
        matrices = np.array([basis.core + element * (values.conj() * local) @ values.T for local in potentials])
        return eigh_with_canonical_orth(matrices, [basis.overlap] * len(matrices))
