"""A closed-shell SCF in a crystal's Gaussian basis, with the matrices that the package makes on plane waves.

It fills in a PySCF mean field many times faster than PySCF does, and serves the benchmarks of accuracy. Where a mean
field is timed, it is PySCF's own.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import mean_fields
import numpy as np
import scipy.fft
from pyscf import dft, lib, scf
from pyscf.data.nist import HARTREE2EV

from pyscf_cm.pbc.hosts.gaussian import classical, ground_state, potential
from pyscf_cm.pbc.hosts.gaussian.kohn_sham import KohnSham
from pyscf_cm.pbc.reciprocal import plane_waves
from pyscf_cm.runtime.resources import thread_map

RESIDUAL = 1e-5  # electrons that one more cycle would move, of each
CYCLES = 80
MIXING, SCREENING = 0.7, 0.5  # Kerker's, in 1/bohr
# PySCF drops combinations of basis functions below 1e-6, and each one that it drops makes a step along a curve.
scf.hf.overlap_zero_eigenvalue_threshold = 1e-10


def solve(mf: Any, parts: Sequence[str] = ()) -> dict[str, Any]:
    """It starts from the densities of the stored mean fields ``parts``, or from smeared ions."""
    cell, zone = mf.cell, ground_state.stars_of(mf.kpts)
    cutoff, mesh = ground_state.resolution(cell)
    matrices = KohnSham(cell, cutoff)
    lattice, threads = matrices.lattice, lib.num_threads()
    waves = lattice.waves(mesh)
    square = (waves**2).sum(axis=0)
    bases = list(thread_map(matrices.basis, mf.kpts.kpts_scaled_ibz, threads))
    ions = cell.atom_charges() @ cell.get_SI(waves.reshape(3, -1).T.copy()) / lattice.volume
    density = scipy.fft.ifftn(ions.reshape(mesh) * np.exp(-square / 2), norm="forward").real
    if parts:
        density = sum(mean_fields.stored(f"quick_{name}", dict)["_density"] for name in parts)
    mixer = lib.diis.DIIS(incore=True)
    mixer.space = 12

    def share(job: tuple) -> np.ndarray:
        basis, orbitals, weights = job
        values = plane_waves.periodic_part(basis.miller, orbitals.T[weights > 1e-12] @ basis.coefficients, mesh)
        return weights[weights > 1e-12] @ (values.real**2 + values.imag**2)

    for cycle in range(1, CYCLES):
        gradient = scipy.fft.ifftn(1j * waves * scipy.fft.fftn(density), axes=plane_waves.AXES).real
        local = matrices.on_mesh(potential.local(mf, np.vstack([density[None], gradient])[None]))
        solutions = list(thread_map(lambda basis, local=local: matrices.solve(basis, local), bases, threads))
        levels, orbitals = (np.concatenate(part) for part in zip(*solutions, strict=True))
        occupations = np.array(mf.get_occ(levels, orbitals))
        jobs = zip(bases, orbitals, occupations * mf.kpts.weights_ibz[:, None], strict=True)
        residual = zone.average(lattice, sum(thread_map(share, jobs, threads)).reshape(1, *mesh))[0] - density
        if abs(residual).sum() < RESIDUAL * density.sum():
            bands = {"mo_coeff": orbitals, "mo_occ": occupations, "mo_energy": levels}
            return {**bands, "converged": True, "cycles": cycle, "_density": density}
        step = scipy.fft.ifftn(scipy.fft.fftn(residual) * np.maximum(square / (square + SCREENING**2), 0.1)).real
        density = mixer.update(density + MIXING * step, 1e3 * residual)
    raise RuntimeError(f"{mf} did not converge")


def converged(name: str, mf: Any, parts: Sequence[str] = ()) -> Any:
    """``mf`` with its solution, but with no ``e_tot``."""
    mf.__dict__.update(mean_fields.stored(f"quick_{name}", lambda: solve(mf, parts)))
    return mf


def energies(name: str, mf: Any, parts: Sequence[str] = (), **options: Any) -> np.ndarray:
    """In meV per cell: the Feynman fluid's total at omega = 0.5, its long-range correlation, and PBE's total."""

    def compute() -> np.ndarray:
        cm = converged(name, mf, parts).CMRPA(**{"fluids": "feynman", "omega": 0.5, **options}).run()
        ground = cm.ground_state()
        density = ground.density_on_mesh[0].reshape(4, -1)
        functional = dft.libxc.eval_xc("pbe", density, deriv=0)[0] @ density[0] / density.shape[1]
        pbe = classical.energy(ground) + functional * ground.lattice.volume
        return 1e3 * HARTREE2EV * np.array([cm.e_tot, cm.e_corr_lr, pbe])

    return mean_fields.stored("_".join([name, *(f"{key}={value}" for key, value in options.items())]), compute)
