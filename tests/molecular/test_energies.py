"""Invariances and total energies, for both kinds of fluid."""

import copy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from molecules import LDA, ONE_FLUID, ORBITAL_FLUIDS, all_fluids, hartree_fock, kohn_sham, molecule
from pyscf import dft, lib, scf
from pyscf.gw.rpa import RPA
from pyscf.gw.urpa import URPA
from pytest import approx
from scipy.spatial.transform import Rotation

from pyscf_cm import RSH
from pyscf_cm.xc import short_range


@all_fluids
@pytest.mark.parametrize("method", [dft.RKS, dft.UKS, dft.ROKS, scf.ROHF])
def test_unoccupied_orbitals_are_never_read(fluid, method):
    mf = method(molecule("Li" if method is not dft.RKS else "Be")).run()
    spoiled = copy.copy(mf)
    empty = np.asarray(mf.mo_occ) == 0
    spoiled.mo_coeff = np.where(empty[..., None, :], np.nan, mf.mo_coeff)
    spoiled.mo_energy = np.where(empty, np.nan, mf.mo_energy)
    assert spoiled.CMRPA(omega=0.5, **fluid).e_tot == approx(mf.CMRPA(omega=0.5, **fluid).e_tot, abs=1e-10)


@all_fluids
@settings(max_examples=3)
@given(seed=st.integers(1, 1000))
def test_rotation_and_translation_change_nothing_beyond_the_grids_error(fluid, seed):
    mf, rotation = hartree_fock("H2O"), Rotation.random(random_state=seed).as_matrix()
    moved = mf.mol.set_geom_(mf.mol.atom_coords() @ rotation.T + seed, unit="bohr", inplace=False)
    before, after = mf.CMRPA(**fluid), scf.RHF(moved).run(conv_tol=1e-11).CMRPA(**fluid)
    assert after.kernel() == approx(before.kernel(), abs=4e-5)
    assert after.polarizability() == approx(rotation @ before.polarizability() @ rotation.T, abs=3e-3)


@all_fluids
@settings(max_examples=3)
@given(seed=st.integers(1, 1000))
def test_mixing_degenerate_orbitals_changes_nothing(fluid, seed):
    mf = hartree_fock("Ne")
    mixed = copy.copy(mf)
    mixed.mo_coeff = mf.mo_coeff.copy()
    mixed.mo_coeff[:, 2:5] = mixed.mo_coeff[:, 2:5] @ -Rotation.random(random_state=seed).as_matrix()
    assert mixed.CMRPA(**fluid).kernel() == approx(mf.CMRPA(**fluid).kernel(), abs=1e-8)


@all_fluids
def test_far_fragments_add(fluid):
    pair = scf.RHF(molecule("Ne 0 0 0; He 0 0 30")).run(conv_tol=1e-11)
    parts = [hartree_fock(atom).CMRPA(**fluid) for atom in ("Ne", "He")]
    assert pair.CMRPA(**fluid).kernel() == approx(sum(part.kernel() for part in parts), abs=2e-6)
    assert pair.CMRPA(**fluid).polarizability() == approx(sum(part.polarizability() for part in parts), abs=1e-3)


@pytest.mark.parametrize(
    ("fluids", "distance", "ratio", "tolerance"),
    [
        ("single", 8, 1.046, 0.02),
        ("orbital", 8, 1.046, 0.003),
        ("orbital", 12, 1.019, 0.003),
        ("orbital", 20, 1.008, 0.004),
    ],
)
def test_helium_dimer_tends_to_c6(fluids, distance, ratio, tolerance):
    """Ghosts make the counterpoise correction, and the mean field has no fit. The excess over 1 is C8's."""
    pairs = (molecule(f"He 0 0 0; {other} 0 0 {distance}", "aug-cc-pvtz") for other in ("He", "ghost-He"))
    dimer, atom = (
        dft.RKS(mol, xc=RSH(mol).xc).run(conv_tol=1e-12).CMRPA(fluids=fluids, omega=0.5).run() for mol in pairs
    )
    law = -atom.c6() / (distance / lib.param.BOHR) ** 6
    assert (dimer.e_corr_lr - 2 * atom.e_corr_lr) / law == approx(ratio, abs=tolerance)


@all_fluids
def test_mixed_c6_is_symmetric_and_below_the_geometric_mean(fluid):
    first, second = (hartree_fock(name).CMRPA(**fluid) for name in ("H2O", "Li"))
    assert first.c6(second) == approx(second.c6(first))
    assert 0.3 < first.c6(second) / np.sqrt(first.c6() * second.c6()) < 1


@pytest.mark.parametrize(("name", "peer"), [("H2O", RPA), ("N", URPA)])
def test_e_hf_is_that_of_pyscfs_rpa(name, peer):
    mf = dft.KS(molecule(name), xc=LDA).density_fit("cc-pvdz-jkfit").run(conv_tol=1e-8)
    cm = mf.CMRPA(**ORBITAL_FLUIDS).run()
    assert "e_hf" not in cm._results  # kernel() does not pay for exchange
    assert cm.e_hf == approx(peer(mf).run().e_hf, abs=1e-8)
    assert (cm.e_tot, cm.e_corr_sr) == (cm.e_hf + cm.e_corr, 0)


def test_a_coulomb_only_fit_does_not_spoil_exchange():
    exact = kohn_sham("H2O", "aug-cc-pvdz")
    fitted = dft.RKS(exact.mol, xc="pbe").density_fit("def2-universal-jfit").run()
    assert fitted.CMRPA().e_hf == approx(exact.CMRPA().e_hf, abs=3e-4)


@all_fluids
@pytest.mark.parametrize("name", ["H2O", "OH", "H"])
def test_on_its_own_hybrid_only_long_range_correlation_is_added(name, fluid):
    mf = RSH(molecule(name), 0.4).run(conv_tol=1e-8)
    cm = mf.CMRPA(omega=0.4, **fluid).run()
    assert cm.e_tot == approx(mf.e_tot + cm.e_corr_lr, abs=1e-8)


def test_the_short_range_lda_is_pyscfs():
    mf = dft.RKS(molecule("H2O"), xc="LR_HF(0.4)+LDA_X_ERF,LDA_C_PW_MOD-LDA_C_PMGB06").run()
    cm = mf.CMRPA(omega=0.4, sr_xc="lda", **ORBITAL_FLUIDS).run()
    assert cm.e_tot == approx(mf.e_tot + cm.e_corr_lr, abs=1e-8)


def test_the_papers_functional_is_built_from_its_parts():
    mf = kohn_sham("H2O", "aug-cc-pvdz")
    cm = mf.CMRPA(omega="auto", sr_xc="gould-dobson", **ONE_FLUID).run()
    fraction = 0.26516
    hybrid = dft.RKS(mf.mol, xc=f"{fraction}*HF+{1 - fraction}*LDA_X,")
    assert cm.e_hf == approx(hybrid.energy_tot(mf.make_rdm1()), abs=1e-5)
    n = dft.numint.NumInt().get_rho(mf.mol, mf.make_rdm1(), mf.grids).clip(1e-14)
    assert cm.omega_used == approx(2.5 / ((mf.grids.weights * n) @ short_range.wigner_seitz_radius(n)), rel=1e-5)
    toulouse = dft.xcfun.eval_xc(",LDAERFC_JT", n, omega=cm.omega_used)[0]
    assert cm.e_corr_sr == approx((mf.grids.weights * n) @ toulouse, abs=1e-6)


@all_fluids
@pytest.mark.parametrize("sr_xc", short_range.CHOICES)
def test_a_large_omega_is_the_full_range(fluid, sr_xc):
    mf = hartree_fock("He")
    assert mf.CMRPA(omega=1e3, sr_xc=sr_xc, **fluid).e_tot == approx(mf.CMRPA(**fluid).e_tot, abs=1e-4)


@all_fluids
def test_threads_and_little_memory_change_nothing(fluid):
    mf = hartree_fock("H2O")
    expected = mf.CMRPA(omega=0.5, **fluid).kernel()
    with lib.with_omp_threads(3):
        assert mf.CMRPA(omega=0.5, **fluid).kernel() == approx(expected, abs=1e-10)
        assert mf.CMRPA(omega=0.5, max_memory=150, **fluid).kernel() == approx(expected, abs=1e-10)
