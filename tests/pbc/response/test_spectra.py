"""The loss function, plasmons and long waves."""

import numpy as np
import pytest
from crystals import converge, soft_metal
from pyscf import dft as molecular_dft
from pyscf.pbc import gto
from pytest import approx

from pyscf_cm.core.modes import Modes
from pyscf_cm.pbc.response import spectra


@pytest.mark.parametrize("count", [1, 40], ids=["by poles", "by solves"])
def test_a_plasma_has_one_peak_that_holds_the_f_sum(count):
    bare, plasma = 0.2, 0.6
    response = spectra.Response(Modes(np.full(count, bare**2), np.full((1, count), plasma / count**0.5 * 1j)), 0)
    assert spectra.plasmon_energy(response, 0.005) == approx(np.hypot(bare, plasma), abs=2e-5)
    frequencies = np.arange(0, 1.5, 0.002)
    loss = spectra.loss_function(response, frequencies, 0.002)
    assert 0.002 * frequencies @ loss == approx(np.pi / 2 * plasma**2, rel=0.01)


def test_aluminiums_plasmon_starts_near_the_plasma_frequency_and_ignores_omega():
    mf, qs = soft_metal(), np.array([[0.125, 0, 0], [0.375, 0, 0]])
    cm = mf.CMRPA(fluids="feynman", ke_cutoff=2, kmesh=(8, 4, 4))
    energies = cm.plasmon_dispersion(qs)
    assert energies[0] == approx(np.sqrt(4 * np.pi * 3 / mf.cell.vol), rel=0.1)
    assert energies[1] > energies[0]
    loss = cm.set(omega=0.3).loss_function(qs[0], energies[0] + np.array([-1e-3, 0, 1e-3]))
    assert loss.shape == (3,) and loss.argmax() == 1


def test_a_q_beyond_the_first_zone_keeps_its_own_f_sum():
    cm, q = soft_metal().CMRPA(fluids="feynman", ke_cutoff=3), np.array([1.5, 0.5, 0.5])
    frequencies = np.arange(0, 8, 0.01)
    loss = cm.loss_function([q, q - [1, 0, 0]], frequencies)
    assert 0.01 * loss @ frequencies == approx(2 * np.pi**2 * 3 / cm.cell.vol, rel=0.2)
    assert loss[0].argmax() > loss[1].argmax()
    for bad in ([1, 0, 0], [0.5, 0.5], [9.5, 0, 0]):
        with pytest.raises(ValueError, match="q "):
            cm.plasmon_dispersion(bad)


def test_a_dilute_crystals_tensor_is_its_molecules_polarizability():
    """Without local fields eps = 1 + 4 pi alpha_0 / volume. The pseudopotential of hydrogen is local."""
    shells = [[0, [0.9, 0.4], [0.25, 0.7]]]
    options = {"atom": "H 0 0 0; H 0.3 0.4 0.5", "basis": shells, "pseudo": "gth-pade", "verbose": 0}
    cell = gto.M(a=5 * np.eye(3), mesh=[17] * 3, **options)
    tensor = converge(cell, [1, 1, 1]).CMRPA(fluids="feynman", ke_cutoff=3).dielectric_tensor(local_fields=False)
    alpha = molecular_dft.RKS(cell.to_mol()).run().CMRPA(fluids="feynman").polarizability(screened=False)
    assert (tensor - np.eye(3)) * cell.vol / (4 * np.pi) == approx(alpha, abs=0.02 * alpha.max())
