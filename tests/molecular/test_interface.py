"""Options, refusals, copies, scanners and forces."""

import copy
import pickle

import numpy as np
import pytest
from molecules import ONE_FLUID, ORBITAL_FLUIDS, all_fluids, hartree_fock, molecule
from pyscf import dft, scf
from pytest import approx

from pyscf_cm import CMRPA, RSH
from pyscf_cm.host import mean_field


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"omgea": 0.5}, TypeError, "Did you mean 'omega'"),
        ({"fluids": "many"}, ValueError, "'single', 'orbital'"),
        ({"sr_xc": "b3lyp"}, ValueError, "'gould-dobson'"),
        ({"mode_basis": "huge"}, ValueError, "'small', 'medium', 'large'"),
        ({"auxbasis": "none-such"}, ValueError, "auxbasis"),
        ({"grids": "fine"}, ValueError, "level"),
        *[({"omega": bad}, ValueError, "omega=None") for bad in (0, -0.5, np.nan, np.inf, "wide", True, [1, 2])],
        ({"frozen": 1}, ValueError, "fluids='orbital'"),
        ({"ke_cutoff": 8}, ValueError, "does not apply to molecules"),
        *[({"fluids": "orbital", "order": bad}, ValueError, "at least 1") for bad in (0, -1, 2.5, "5")],
        *[({"fluids": "orbital", "frozen": bad}, ValueError, "out of range") for bad in (6, [99])],
        *[({"fluids": "orbital", "frozen": bad}, ValueError, "no active orbital") for bad in (5, range(5))],
        ({"fluids": "orbital", "frozen": -1}, ValueError, "at least 0"),
        ({"max_memory": 5}, MemoryError, r"needs about \d+ MB"),
        ({"fluids": "orbital", "max_memory": 5}, MemoryError, r"needs about \d+ MB"),
    ],
)
def test_bad_options_are_refused_before_the_grid_is_built(options, error, message, monkeypatch):
    mf = hartree_fock("H2O")
    monkeypatch.delattr(dft.gen_grid.Grids, "build")
    with pytest.raises(error, match=message):
        mf.CMRPA(**options).kernel()


def test_a_misspelt_attribute_is_refused():
    cm = hartree_fock("He").CMRPA()
    cm.Omega = 0.5
    with pytest.raises(TypeError, match="Did you mean 'omega'"):
        cm.kernel()


def complex_orbitals(mol):
    mf = scf.RHF(mol).run()
    mf.mo_coeff = mf.mo_coeff * np.exp(0.3j)
    return mf


def moved_afterwards(mol):
    mf = scf.RHF(mol).run()
    mol.set_geom_(mol.atom_coords() * 1.1, unit="bohr")
    return mf


@all_fluids
@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (scf.RHF, RuntimeError, "never run"),
        (lambda mol: scf.RHF(mol).run(max_cycle=1), RuntimeError, "did not converge"),
        (lambda mol: scf.RHF(mol).newton().run(max_cycle=1), RuntimeError, "did not converge"),
        (scf.GHF, NotImplementedError, "mix the spins"),
        (dft.GKS, NotImplementedError, "mix the spins"),
        (scf.DHF, NotImplementedError, "four-component"),
        (scf.X2C, NotImplementedError, "two-"),
        (complex_orbitals, NotImplementedError, "real orbitals"),
        (moved_afterwards, RuntimeError, "Run the mean field again"),
        (lambda mol: mol, TypeError, "mean field"),
    ],
)
def test_bad_mean_fields_are_refused(build, error, message, fluid):
    with pytest.raises(error, match=message):
        CMRPA(build(molecule("H2O")), **fluid).kernel()


def test_options_as_people_type_them():
    mf = hartree_fock("H2O")
    tidy = mf.CMRPA(fluids="orbital", omega=0.5, sr_xc="gould-dobson", order=2, frozen=1, grids=1)
    typed = CMRPA(mf, fluids="Orbital", omega=np.array([0.5]), sr_xc="Gould_Dobson", order=np.int32(2))
    typed.frozen, typed.grids.level = np.array(1), np.int64(1)
    assert typed.e_tot == approx(tidy.e_tot, abs=1e-10)
    assert mf.CMRPA(mode_basis="SMALL", omega="Auto").kernel() == mf.CMRPA(mode_basis="small", omega="auto").kernel()


@all_fluids
@pytest.mark.parametrize("change", [{"omega": 0.3}, {"sr_xc": "lda"}, {"auxbasis": "cc-pvdz-ri"}, {"grids": 2}])
def test_a_stale_result_is_never_returned(change, fluid):
    mf = hartree_fock("H2", "cc-pvdz")
    cm = mf.CMRPA(omega=0.5, **fluid).run()
    before = cm.e_tot, cm.c6()
    cm.set(**change)
    fresh = mf.CMRPA(**{"omega": 0.5, **fluid, **change})
    assert cm.e_corr is cm.e_corr_lr is cm.e_corr_sr is None
    assert (cm.e_tot, cm.c6()) == (fresh.e_tot, fresh.c6()) != before


@all_fluids
def test_changes_made_in_place_are_noticed(fluid):
    mf = dft.RKS(molecule("H2")).run()
    cm = mf.CMRPA(**fluid).run()
    cm.grids.level = 2
    assert cm.e_corr is None
    before = cm.e_tot
    mf.run(xc="pbe")
    assert cm.e_corr is None
    assert cm.e_tot == mf.CMRPA(grids=2, **fluid).e_tot != before


@all_fluids
@pytest.mark.parametrize("duplicate", [CMRPA.copy, copy.copy, copy.deepcopy, lambda cm: pickle.loads(pickle.dumps(cm))])
def test_copies_keep_the_results_and_go_their_own_way(duplicate, fluid):
    cm = RSH(molecule("H2")).run().CMRPA(omega=0.5, **fluid).run()
    twin = duplicate(cm)
    assert twin.e_corr == cm.e_corr
    assert (twin.e_tot, twin.c6()) == approx((cm.e_tot, cm.c6()), abs=1e-9)
    twin.grids.level = 2
    assert twin.run(omega=0.3).e_corr != cm.e_corr == cm.kernel()


def snapshot(mf):
    parts = mf, mf.with_df, mf.grids, mf.mol
    return [{name: id(value) for name, value in vars(part).items()} for part in parts], mean_field.digest(
        mf.mo_coeff, mf.mo_energy, mf.mol._env, mf.with_df._cderi, mf.grids.coords, list(mf.with_df._rsh_df)
    )


@all_fluids
def test_a_scanner_equals_fresh_calculations_and_leaves_the_mean_field_alone(fluid):
    def new(geometry):
        return dft.RKS(molecule(geometry), xc="pbe").density_fit().run(conv_tol=1e-11)

    mf = new("H2")
    before = snapshot(mf)
    cm = mf.CMRPA(omega=0.5, **fluid).run()
    total, scanner = cm.e_tot, cm.as_scanner()
    for geometry in ("H 0 0 0; H 0 0 0.9", "Li 0 0 0; H 0 0 1.6"):
        expected = new(geometry).CMRPA(omega=0.5, **fluid).e_tot
        assert scanner(molecule(geometry)) == approx(expected, abs=1e-6)
    assert pickle.loads(pickle.dumps(scanner))(geometry) == approx(expected, abs=1e-6)
    assert (snapshot(mf), cm.e_tot) == (before, total)


@all_fluids
def test_reset_forgets(fluid):
    mf = hartree_fock("H2")
    cm = mf.CMRPA(**fluid).run()
    assert cm.reset().e_corr is None
    with pytest.raises(RuntimeError, match="never run"):
        cm.reset(molecule("He")).kernel()
    cm.mf.run()
    assert cm.kernel() == approx(hartree_fock("He").CMRPA(**fluid).kernel(), abs=1e-7)
    assert (mf.mol.natm, mf.converged) == (2, True)


@all_fluids
def test_forces_are_the_slope_of_the_total_energy(fluid, log):
    def at(length):
        return scf.RHF(molecule(f"H 0 0 0; H 0 0 {length}", unit="bohr")).run(conv_tol=1e-12).CMRPA(**fluid)

    cm = at(1.6).set(**log)
    gradient = cm.nuc_grad_method().kernel()
    slope = np.array([1, -8, 8, -1]) @ [at(1.6 + step).e_tot for step in (-0.04, -0.02, 0.02, 0.04)] / 0.24
    assert gradient == approx(np.array([[0, 0, -slope], [0, 0, slope]]), abs=1e-5)
    assert abs(gradient - cm.mf.nuc_grad_method().kernel()).max() > 1e-3
    route = "Analytic forces" if cm.fluids == "feynman" else "finite differences of 12 energies"
    assert route in log["stdout"].getvalue()


@pytest.mark.parametrize(("fluid", "step"), [(ONE_FLUID, "stiffness"), (ORBITAL_FLUIDS, "overlaps")])
def test_long_steps_report_progress(fluid, step, log):
    hartree_fock("H2").CMRPA(**fluid, **log).run(verbose=4)
    assert f"{step}, grid blocks" in log["stdout"].getvalue()


@pytest.mark.parametrize(("fluid", "unused"), [(ONE_FLUID, {"order": 3}), (ORBITAL_FLUIDS, {"mode_basis": "large"})])
def test_an_option_of_another_kind_of_fluid_is_refused(fluid, unused):
    with pytest.raises(ValueError, match=f"{next(iter(unused))} does not apply"):
        hartree_fock("H2").CMRPA(**fluid, **unused).kernel()
