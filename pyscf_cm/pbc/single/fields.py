"""The sum over k, which happens once: products of the orbitals' derivatives, as periodic fields.

With J = (psi, d psi, d d psi), the 55 fields are sum f Re J_I* J_J. Ten more are
sum f (V - e) Re J_I* J_J for the first four J, where V is the local Kohn-Sham potential.
"""

from __future__ import annotations

import numpy as np
import scipy.fft
from pyscf.scf.hf import SCF

from pyscf_cm.pbc.hosts.gaussian import potential as potentials
from pyscf_cm.pbc.reciprocal import plane_waves
from pyscf_cm.pbc.reciprocal.plane_waves import Bands, Mesh
from pyscf_cm.runtime.compiled import kernel


def _packed(size: int, offset: int) -> np.ndarray:
    table = np.zeros((size, size), dtype=np.int64)
    table[np.triu_indices(size)] = offset + np.arange(size * (size + 1) // 2)
    return np.maximum(table, table.T)


PRODUCT = _packed(10, 0)  # where the field of (I, J) is kept
WITH_POTENTIAL = _packed(4, 55)
SECOND = _packed(3, 4)  # which J is d_a d_m psi
COUNT = 65


@kernel
def _add_products(real: np.ndarray, imaginary: np.ndarray, weight: float, energy: float, out: np.ndarray) -> None:
    for i in range(10):
        for j in range(i, 10):
            target = out[PRODUCT[i, j]]
            for g in range(real.shape[1]):
                target[g] += weight * (real[i, g] * real[j, g] + imaginary[i, g] * imaginary[j, g])
            if j < 4:
                target = out[WITH_POTENTIAL[i, j]]
                for g in range(real.shape[1]):
                    target[g] -= weight * energy * (real[i, g] * real[j, g] + imaginary[i, g] * imaginary[j, g])


def products(bands: Bands, mesh: Mesh) -> np.ndarray:
    """(65, points): these bands' share, with -e in place of V - e."""
    first = 1j * bands.waves.T
    factors = np.vstack([np.ones(first.shape[1]), first, *(first[a] * first[a:] for a in range(3))])
    out = np.zeros((COUNT, int(np.prod(mesh))))
    for coefficients, weight, energy in zip(bands.coefficients, bands.weights, bands.energies, strict=True):
        values = plane_waves.periodic_part(bands.miller, factors * coefficients, mesh)
        _add_products(values.real.copy(), values.imag.copy(), weight, energy, out)
    return out


def local_potentials(mf: SCF, mesh: Mesh, fields: list[np.ndarray]) -> np.ndarray:
    """(spins, points)."""
    density = np.array([spin[PRODUCT[0, :4]] * [[1], [2], [2], [2]] for spin in fields])
    return potentials.local(mf, density.reshape(-1, 4, *mesh)).reshape(len(fields), -1)


def add_potential(fields: np.ndarray, potential: np.ndarray) -> None:
    for i, j in zip(*np.triu_indices(4), strict=True):
        fields[WITH_POTENTIAL[i, j]] += potential * fields[PRODUCT[i, j]]


def local_energy_excess(fields: np.ndarray) -> float:
    """sum f <T + V - e> per volume, once the potential is in."""
    return float(fields[PRODUCT.diagonal()[1:4]].sum(axis=0).mean() / 2 + fields[WITH_POTENTIAL[0, 0]].mean())


def spectra(fields: np.ndarray, mesh: Mesh, reach: np.ndarray) -> np.ndarray:
    """(*box, 65): the Fourier coefficients for Miller indices from -reach to reach."""
    index = np.ix_(*(np.arange(-half, half + 1) % size for half, size in zip(reach, mesh, strict=True)))
    return np.stack([scipy.fft.fftn(field.reshape(mesh), norm="forward")[index] for field in fields], axis=-1)
