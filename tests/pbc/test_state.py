"""The Feynman fluid on a ground state that is made by hand, with no mean field."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.special
from pytest import approx

from pyscf_cm import CMRPA
from pyscf_cm.pbc.reciprocal.plane_waves import Lattice, fractions
from pyscf_cm.pbc.state import Atoms, CrystalState, KPoint, Smearing

LATTICE, OMEGA, DENSITY = Lattice(4.0 * np.eye(3)), 0.5, 1 / (3 * np.pi**2)  # k_F = 1


class Jellium:
    """The background cancels the Hartree energy, and there is no other potential."""

    non_local_part = None

    def projectors(self):
        return []

    def require_new_bands(self, need):
        raise NotImplementedError(need)

    def energy_without_xc(self, state, quick):
        return state.kinetic_energy()


def free_electrons(size, width=0.02):
    spheres = [(k, *LATTICE.sphere(k, 0.7)) for k in fractions((size,) * 3)]
    levels, smearing = [(waves**2).sum(axis=1) / 2 for _, _, waves in spheres], Smearing(width, "gaussian")
    every = np.concatenate(levels)
    count = DENSITY * LATTICE.volume * size**3 / 2
    fermi = scipy.optimize.brentq(lambda mu: smearing.shares(every - mu).sum() - count, 0, 1)
    points = [
        KPoint(k, np.eye(len(e), dtype=complex) / LATTICE.volume**0.5, 2 * smearing.shares(e - fermi), e, miller)
        for (k, miller, _), e in zip(spheres, levels, strict=True)
    ]
    return CrystalState(LATTICE, Atoms((), np.zeros((0, 3))), [points], 2.0, Jellium(), smearing=smearing)


def long_range_exchange():
    """Per electron, for k_F = 1: Toulouse, Savin and Flad, Int. J. Quantum Chem. 100, 1047 (2004)."""
    a = OMEGA / 2
    bracket = np.pi**0.5 * scipy.special.erf(0.5 / a) + (2 * a - 4 * a**3) * np.exp(-0.25 / a**2) - 3 * a + 4 * a**3
    return -2 / np.pi * a * bracket


@pytest.mark.slow
def test_e_tot_has_the_uniform_gas_exchange():
    """v S goes as 1/q, so the error of a q mesh goes as its spacing squared. Two meshes take that out."""
    state = free_electrons(12)
    coarse, fine = (CMRPA(state, omega=OMEGA, sr_xc="lda", qmesh=(n,) * 3, verbose=0) for n in (3, 6))

    def per_electron(energy):
        return (4 * energy(fine) - energy(coarse)) / 3 / state.electrons

    assert per_electron(lambda cm: cm.exchange(OMEGA)) == approx(long_range_exchange(), rel=2e-3)
    assert per_electron(lambda cm: cm.e_tot - cm.e_corr - state.kinetic_energy()) == approx(-3 / (4 * np.pi), rel=2e-3)


def test_results_follow_the_data_and_checkpoints_tell_states_apart(tmp_path):
    first, second = (
        CMRPA(free_electrons(4, width), omega=OMEGA, chkfile=tmp_path / "q", verbose=0).run() for width in (0.02, 0.04)
    )
    assert second.e_corr == approx(second.copy().set(chkfile=None).kernel(), abs=1e-12)
    assert first.e_corr != approx(second.e_corr, abs=1e-6)
    assert pickle.loads(pickle.dumps(first)).kernel() == first.e_corr
    first.mf.points[0][0].occupations[:] /= 2
    assert first.e_corr is None


def test_time_reversal_is_used_only_where_the_bands_have_it():
    state = free_electrons(4)
    here, there = state.points[0][1], state.points[0][3]
    assert state.basis.are_reverses(here, there)
    there.occupations[there.occupations.argmax()] = 1
    assert not state.basis.are_reverses(here, there)


def test_what_needs_more_than_the_record_is_refused():
    state = free_electrons(4)
    with pytest.raises(ValueError, match="feynman"):
        CMRPA(state, fluids="single").kernel()
    with pytest.raises(NotImplementedError, match="new k points"):
        CMRPA(state, kmesh=(6, 6, 6)).kernel()
