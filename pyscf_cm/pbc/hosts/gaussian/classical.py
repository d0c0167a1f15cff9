"""The energy without exchange and correlation, on plane waves. It is many times faster than PySCF's matrices."""

from __future__ import annotations

import numpy as np
import scipy.fft
from pyscf.scf.hf import SCF

from pyscf_cm.pbc.hosts.gaussian import potential, pseudopotential
from pyscf_cm.pbc.hosts.gaussian.state import GaussianState
from pyscf_cm.pbc.reciprocal.plane_waves import Bands


def is_plain(mf: SCF, method: str) -> bool:
    """Whether this method of the mean field is PySCF's, with nothing of the user's."""
    modules = "pyscf.pbc.scf.", "pyscf.pbc.dft."
    return method not in vars(mf) and getattr(type(mf), method).__module__.startswith(modules)


def energy(ground: GaussianState) -> float:
    volume, atoms = ground.lattice.volume, pseudopotential.projectors(ground.cell)

    def kinetic_and_non_local(bands: Bands) -> float:
        overlaps = zip(pseudopotential.overlaps(atoms, bands.waves, bands.coefficients), atoms, strict=True)
        non_local = sum(np.vdot(beta * bands.weights, atom.coupling @ beta).real for beta, atom in overlaps)
        return bands.kinetic_energy(volume) + float(non_local)

    spectrum = scipy.fft.fftn(ground.density_on_mesh[:, 0].sum(axis=0), norm="forward")
    hartree, ions = potential.electrostatic(ground.cell, spectrum)
    local = volume * np.vdot(spectrum, hartree / 2 + ions).real
    return ground.sum_over_k(kinetic_and_non_local) + float(local + ground.mf.energy_nuc())
