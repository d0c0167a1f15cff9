"""The local Kohn-Sham potential of a density on a uniform mesh."""

from __future__ import annotations

import numpy as np
import scipy.fft
from pyscf.pbc.gto import Cell, pseudo
from pyscf.scf.hf import SCF

from pyscf_cm.host import private
from pyscf_cm.pbc.reciprocal import plane_waves
from pyscf_cm.pbc.reciprocal.plane_waves import AXES, Lattice
from pyscf_cm.xc import functionals

LEAST_DENSITY = 1e-14  # below this libxc's potential is noise, and multiplies nothing


def electrostatic(cell: Cell, spectrum: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Fourier coefficients of V_H and of the local pseudopotential, from those of the density."""
    lattice = Lattice(cell.lattice_vectors())
    waves = lattice.waves(spectrum.shape).reshape(3, -1).T.copy()
    ions = -(pseudo.get_vlocG(cell, waves) * cell.get_SI(waves)).sum(axis=0) / lattice.volume
    return plane_waves.coulomb_rows(waves, None).reshape(spectrum.shape) ** 2 * spectrum, ions.reshape(spectrum.shape)


def local(mf: SCF, density: np.ndarray) -> np.ndarray:
    """(spins, *mesh): V_local + V_H + V_xc, with the zero that PySCF's orbital energies have.

    ``density`` is (spins, 4, *mesh): n and its gradient.
    """
    numint, total = private.numint(mf), density[:, 0].sum(axis=0)
    terms, flat = [functionals.Term(1.0, mf.xc)], density.reshape(*density.shape[:2], -1)
    slopes = functionals.Functional(terms, None, numint, LEAST_DENSITY).derivatives(flat, 1)[1].reshape(density.shape)
    spectra = np.array([sum(electrostatic(mf.cell, scipy.fft.fftn(total, norm="forward")))] * len(density))
    if numint.libxc.xc_type(mf.xc) == "GGA":  # minus the divergence of the derivative by grad n
        waves = Lattice(mf.cell.lattice_vectors()).waves(total.shape)
        spectra -= (1j * waves * scipy.fft.fftn(slopes[:, 1:], axes=AXES, norm="forward")).sum(axis=1)
    return slopes[:, 0] + scipy.fft.ifftn(spectra, axes=AXES, norm="forward").real
