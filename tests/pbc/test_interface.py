"""Mean fields, total energies, scanners and refusals, for both kinds of fluid in a crystal."""

import copy
import pickle

import numpy as np
import pytest
from crystals import LDA, ONE_FLUID, ORBITAL_FLUIDS, both_fluids, converge, fcc, silicon, soft_argon, soft_cell
from pyscf import lib
from pyscf.pbc import dft, gto, scf
from pytest import approx

from pyscf_cm.xc import short_range


def on_mesh(cell, **options):
    return dft.KRKS(cell, cell.make_kpts([2, 2, 2], **options), xc=LDA)


def on_symmetric_mesh():
    return on_mesh(soft_cell(space_group_symmetry=True), space_group_symmetry=True, time_reversal_symmetry=True)


VARIANTS = {  # with the tolerance
    "multigrid": (lambda: on_mesh(soft_cell()).multigrid_numint(), 1e-6),
    "Gaussian fitting": (lambda: on_mesh(soft_cell()).density_fit(), 1e-5),
    "cold smearing": (lambda: on_mesh(soft_cell()).smearing(0.005), 1e-7),
    "level shift": (lambda: on_mesh(soft_cell()).set(level_shift=0.2), 1e-7),
    "k-point symmetry": (on_symmetric_mesh, 1e-6),
    "k-point symmetry and fitting": (lambda: on_symmetric_mesh().density_fit(), 1e-5),
    "wrapped k points": (lambda: on_mesh(soft_cell(), wrap_around=True), 1e-7),
    "shifted atoms": (lambda: on_mesh(soft_cell(position=(0.31, -3.9, 1.17))), 1e-5),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", VARIANTS)
def test_every_form_of_one_mean_field_gives_the_same(name):
    build, tolerance = VARIANTS[name]
    mf = build().run(conv_tol=1e-10)
    for fluid in (ONE_FLUID, ORBITAL_FLUIDS):
        cm, plain = (own.CMRPA(omega=0.5, **fluid) for own in (mf, soft_argon()))
        assert cm.kernel() == approx(plain.kernel(), abs=tolerance)
    assert cm.e_hf == approx(plain.e_hf, abs=5e-3 if "fitting" in name else 100 * tolerance)  # the fit's own error


@both_fluids
def test_the_second_order_solver_is_taken_off(fluid):
    assert silicon().newton().CMRPA(**fluid).kernel() == approx(silicon().CMRPA(**fluid).kernel(), abs=1e-10)


@both_fluids
def test_gamma_point_classes_equal_one_k_point(fluid):
    first, second = dft.RKS(soft_cell(), xc=LDA).run().CMRPA(**fluid), soft_argon((1, 1, 1)).CMRPA(**fluid)
    assert first.e_tot == approx(second.e_tot, abs=1e-7)


@pytest.mark.parametrize("method", [dft.RKS, dft.KRKS, dft.KUKS])
def test_gaussian_fitting_at_gamma_alone(method):
    cm, plain = (
        method(soft_cell(), xc=LDA).density_fit().run().CMRPA(**ONE_FLUID),
        soft_argon((1, 1, 1)).CMRPA(**ONE_FLUID),
    )
    assert cm.kernel() == approx(plain.kernel(), abs=1e-5)
    assert cm.e_hf == approx(plain.e_hf, abs=5e-3)  # the fit's own error


@both_fluids
def test_unoccupied_bands_are_never_read(fluid):
    mf = copy.copy(silicon())
    mf.mo_coeff = [np.where(np.arange(8) < 4, orbitals, np.nan) for orbitals in mf.mo_coeff]
    mf.mo_energy = [np.where(np.arange(8) < 4, levels, np.nan) for levels in mf.mo_energy]
    assert mf.CMRPA(**fluid).kernel() == approx(silicon().CMRPA(**fluid).kernel(), abs=1e-10)


@pytest.mark.parametrize(
    ("options", "xc"),
    [
        ({}, "hf"),
        ({"omega": 0.5}, "LR_HF(0.5)+GGA_X_PBE_ERF_GWS,GGA_C_PBE_ERF_GWS"),
        ({"omega": 0.5, "sr_xc": "lda"}, "LR_HF(0.5)+LDA_X_ERF,LDA_C_PW_MOD-LDA_C_PMGB06"),
    ],
)
def test_all_but_long_range_correlation_is_pyscfs_functional(options, xc):
    mf = soft_argon((2, 1, 1))
    cm = mf.CMRPA(**ONE_FLUID, **options).run()
    assert "e_hf" not in cm._results
    assert cm.e_hf + cm.e_corr_sr == approx(dft.KRKS(mf.cell, mf.kpts, xc=xc).energy_tot(mf.make_rdm1()), abs=2e-5)


def test_the_papers_functional():
    mf = soft_argon((2, 1, 1))
    cm = mf.CMRPA(omega="auto", sr_xc="gould-dobson", **ONE_FLUID).run()
    fraction = short_range.exact_exchange_fraction(0.25, 1)
    hybrid = dft.KRKS(mf.cell, mf.kpts, xc=f"{fraction}*HF+{1 - fraction}*LDA_X,")
    assert cm.e_hf == approx(hybrid.energy_tot(mf.make_rdm1()), abs=2e-5)
    assert cm.e_corr_sr < cm.e_corr_lr < 0


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"fluids": "orbital", "order": 2}], ids=["single", "orbital"])
def test_a_scanner_holds_its_settings_and_is_smooth(options):
    mf, settings = soft_argon(), {"omega": 0.3, "qmesh": (1, 1, 2), "ke_cutoff": 1.5, **options}
    cm = mf.CMRPA(**settings)
    scanner, constants, energies = cm.as_scanner(), np.linspace(5.0, 5.3, 5), []
    for a in constants:
        total = scanner(soft_cell(a))
        energies.append(scanner.e_corr)
    assert total == approx(converge(soft_cell(a), [2, 2, 2]).CMRPA(**settings).e_tot, abs=1e-6)
    assert np.polynomial.Polynomial.fit(constants, energies, 2)(constants) == approx(energies, abs=1e-3 / 27.211)
    assert mf.cell.vol == approx(soft_cell().vol)
    automatic = mf.CMRPA(**options)
    held = automatic.as_scanner()
    assert (held.ke_cutoff, held.qmesh) == (automatic.ke_cutoff_used, automatic.qmesh_used)


@both_fluids
def test_pickles_and_changed_options(fluid):
    cm = soft_argon().CMRPA(**fluid).run()
    twin = pickle.loads(pickle.dumps(cm))
    assert twin.e_corr == cm.e_corr
    assert twin.set(qmesh=np.array([1, 1, 1])).e_corr is None
    assert twin.kernel() == approx(cm.run(qmesh=[1, 1, 1]).e_corr, abs=1e-10)


@both_fluids
def test_threads_and_little_memory_change_nothing(fluid):
    expected = soft_argon().CMRPA(**fluid).kernel()
    with lib.with_omp_threads(3):
        assert soft_argon().CMRPA(**fluid).kernel() == approx(expected, abs=1e-10)
        assert soft_argon().CMRPA(max_memory=100, **fluid).kernel() == approx(expected, abs=1e-10)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dft.RKS(fcc("He", 4, 11, "sto-3g", None)), "all-electron"),
        (lambda: dft.KRKS(soft_cell(), xc="pbe0"), "hybrid"),
        (lambda: dft.KRKS(soft_cell(), xc="hse06"), "hybrid"),
        (lambda: dft.KRKS(soft_cell(), xc="scan"), "meta-GGA"),
        (lambda: scf.KRHF(soft_cell()), "Hartree-Fock"),
        (lambda: scf.KGHF(soft_cell()), "mix the spins"),
        (lambda: dft.KRKSpU(soft_cell(), U_idx=["Ar 3p"], U_val=[2.0]), r"DFT\+U"),
        (
            lambda: dft.RKS(gto.M(a=np.diag([3, 3, 15]), atom="He", pseudo="gth-pade", dimension=2, verbose=0)),
            "with vacuum",
        ),
    ],
)
def test_unsuitable_mean_fields_are_refused_at_once(build, message):
    with pytest.raises(NotImplementedError, match=message):
        build().CMRPA()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"ke_cutoff": 500}, MemoryError, r"needs about \d+ MB"),
        ({"fluids": "orbital", "kmesh": (30, 30, 30)}, MemoryError, r"needs about \d+ MB"),
        ({"ke_cutoff": -1}, ValueError, "positive"),
        ({"ke_cutoff": 0.01}, ValueError, "hartree"),
        ({"qmesh": 3}, ValueError, "three positive integers"),
        ({"qmesh": (2, 0, 2)}, ValueError, "at least 1"),
        ({"kmesh": (4, 4, 4)}, ValueError, "fluids='orbital'"),
        ({"frozen": 1}, ValueError, "does not apply to"),
        ({"executor": 2}, TypeError, "Executor"),
        ({"chkfile": "no/such/folder/q.json"}, ValueError, "existing folder"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        soft_argon().CMRPA(**options).kernel()


def test_a_crystal_never_returns_the_mean_fields_forces():
    with pytest.raises(NotImplementedError, match="as_scanner"):
        soft_argon().CMRPA().nuc_grad_method()
