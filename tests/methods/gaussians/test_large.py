"""The way of large systems, made to serve small ones, against the same recipe with no cuts."""

import os
import pickle
import re
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from molecules import WATER, molecule
from pyscf import dft, scf
from pytest import approx

from pyscf_cm import WCM
from pyscf_cm.molecular.feynman import matrices
from pyscf_cm.molecular.grad import response, z_vector
from pyscf_cm.molecular.integrals import split_fit
from pyscf_cm.molecular.integrals.shared_xc import SharedXC
from pyscf_cm.runtime.resources import Resources

KCAL = 627.5095
BASIS = "6-31+g"
DIMER = f"{WATER}; F 0.3 0.2 -2.8; H 0.2 0.1 -1.87"
RADICAL = "O 0 0 0; H 0 0.3 0.92; F 0.3 0.2 -2.9; H 0.2 0.1 -1.97"
both_recipes = pytest.mark.parametrize("orbitals", ["rsh", "pbe"])


@pytest.fixture
def all_are_large(monkeypatch):
    monkeypatch.setattr(split_fit, "LARGE", 0)
    monkeypatch.setattr(matrices, "FEWEST_TO_THIN", 0)
    monkeypatch.setattr(matrices, "GROUP", 60)


@pytest.fixture
def nothing_is_stored(all_are_large, monkeypatch):
    def forbid():
        monkeypatch.setattr(split_fit.Integrals, "__init__", lambda *_: pytest.fail("integrals are stored"))

    return forbid


def ice(count, basis="aug-cc-pvdz"):
    water = molecule(WATER)
    sites = 5.5 * np.array(list(np.ndindex(9, 9, 9)))[:count]
    pairs = [(name, place + site) for site in sites for name, place in zip("OHH", water.atom_coords(), strict=True)]
    return molecule(pairs, basis, unit="bohr")


def check_slope(calculation, error, step=2e-3):
    mol = calculation.mol
    calculation.mf.set(conv_tol=1e-11, conv_tol_grad=1e-7, max_cycle=100)
    forces, direction = calculation.nuc_grad_method().kernel(), np.random.default_rng(1).normal(size=(mol.natm, 3))
    direction /= np.linalg.norm(direction)
    scanner = calculation.as_scanner()
    up, down = (scanner(mol.set_geom_(mol.atom_coords() + h * direction, "bohr", inplace=False)) for h in (step, -step))
    assert np.vdot(forces, direction) == approx((up - down) / (2 * step), abs=error)


@pytest.mark.slow
@both_recipes
def test_a_binding_energy_keeps_its_value(orbitals, nothing_is_stored):
    mol = molecule(DIMER, BASIS)
    exact = WCM(mol, orbitals=orbitals, cuts="none").interaction_energy().total
    nothing_is_stored()
    for cuts, error in (("normal", 0.01), ("tight", 0.002)):
        found = WCM(mol, orbitals=orbitals, cuts=cuts).interaction_energy().total
        assert 0 < KCAL * abs(found - exact) < error


@pytest.mark.parametrize("shift", [0, pytest.param(0.2, marks=pytest.mark.slow)])
def test_the_energy_and_all_levels_keep_theirs(shift, nothing_is_stored):
    exact = WCM(molecule(DIMER, BASIS), cuts="none").run()
    nothing_is_stored()
    found = WCM(molecule(DIMER, BASIS))
    found.mf.level_shift = shift
    assert found.kernel() == approx(exact.e_tot, abs=5e-5)
    assert found.mf.mo_energy == approx(exact.mf.mo_energy, abs=3e-3)
    assert found.c6() == approx(exact.c6(), rel=2e-3)


@pytest.mark.parametrize("orbitals", ["rsh", pytest.param("pbe", marks=pytest.mark.slow)])
def test_rough_steps_end_at_the_solution_of_the_true_ones(orbitals, all_are_large, log):
    rough, true = WCM(molecule(DIMER, BASIS), orbitals=orbitals, **log), WCM(molecule(DIMER, BASIS), orbitals=orbitals)
    rough.verbose, true.mf.diis = 4, scf.diis.CDIIS()  # a DIIS of one's own has the true potential in each step
    for calculation in (rough, true):
        calculation.mf.set(conv_tol=1e-10, conv_tol_grad=1e-6)
    assert rough.kernel() == approx(true.kernel(), abs=1e-6)
    assert 0 < log["stdout"].getvalue().count("has the true J and K") < rough.mf.cycles / 2


def test_so_they_do_where_the_rough_potential_leads_astray(all_are_large, monkeypatch):
    rough, true = WCM(molecule(DIMER, BASIS)), WCM(molecule(DIMER, BASIS))
    true.mf.diis = scf.diis.CDIIS()
    for calculation in (rough, true):
        calculation.mf.set(conv_tol=1e-10, conv_tol_grad=1e-6)
    true.kernel()
    right = type(rough.mf).get_veff

    def too_stiff(mf, mol, density, *rest):
        potential, overlap = right(mf, mol, density, *rest), mf.get_ovlp()
        if isinstance(mf.with_df, split_fit.RoughFit):
            potential[:] -= overlap @ density @ overlap
        return potential

    monkeypatch.setattr(type(rough.mf), "get_veff", too_stiff)
    assert rough.kernel() == approx(true.e_tot, abs=1e-6)


@both_recipes
def test_so_do_those_of_the_z_vector(orbitals, all_are_large, log, monkeypatch):
    calculation = WCM(molecule(DIMER, BASIS), orbitals=orbitals, **log).set(verbose=4)
    rough = calculation.nuc_grad_method().kernel()
    assert 0 < log["stdout"].getvalue().count("residual has the true J and K") <= 3
    monkeypatch.setattr(z_vector, "MOST_ANCHORS", 0)
    monkeypatch.setattr(response.SkeletonKernel, "if_it_serves", lambda *_: None)
    assert 0 < abs(calculation.nuc_grad_method().set(conv_tol=1e-7).kernel() - rough).max() < 1e-5


@pytest.mark.slow
def test_stored_orbitals_are_the_first_anchor(all_are_large, tmp_path):
    calculation = WCM(molecule(DIMER, BASIS))
    first = calculation.interaction_energy(folder=tmp_path)
    for path in tmp_path.iterdir():
        if '"energy of fragments' in path.read_text():
            path.unlink()
    again = calculation.interaction_energy(folder=tmp_path)
    assert KCAL * again.total == approx(KCAL * first.total, abs=0.005)
    assert again.calculations[0].mf.cycles < first.calculations[0].mf.cycles


@pytest.mark.slow
@pytest.mark.parametrize(("atoms", "spin"), [(RADICAL, 1), (f"{WATER}; H 0.3 0.2 -2.8", 1)], ids=["OH", "H"])
def test_open_shells_on_an_executor(atoms, spin, nothing_is_stored):
    mol = molecule(atoms, BASIS, spin=spin)
    exact = WCM(mol, cuts="none").interaction_energy()
    gradient = exact.gradient()
    nothing_is_stored()
    with ThreadPoolExecutor(1) as pool:
        found = WCM(mol, executor=pool).interaction_energy()
    assert KCAL * found.total == approx(KCAL * exact.total, abs=0.02)
    assert found.gradient() == approx(gradient, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrap", [lambda mf: mf.newton(), lambda mf: mf.PCM(), lambda mf: scf.addons.smearing(mf, 0.01)]
)
def test_wrapped_mean_fields(wrap, all_are_large):
    exact, found = (WCM(molecule(DIMER, BASIS), cuts=cuts) for cuts in ("none", "normal"))
    exact.mf, found.mf = wrap(exact.mf), wrap(found.mf)
    assert found.kernel() == approx(exact.kernel(), abs=5e-5)


@both_recipes
def test_forces_are_the_slopes_of_the_energy(orbitals, nothing_is_stored):
    nothing_is_stored()
    check_slope(WCM(molecule(DIMER, BASIS), orbitals=orbitals), 1e-5)


@pytest.mark.slow
def test_so_they_are_beyond_800_fields():
    calculation = WCM(ice(14, "6-31g"), orbitals="pbe")
    check_slope(calculation, 2e-5, step=1e-2)
    problem = calculation.fluid().kind.problem(calculation.fluid().job())
    assert problem.thinned and problem.fields.size > 800


@pytest.mark.parametrize("cuts", ["none", pytest.param("normal", marks=pytest.mark.slow)])
def test_and_where_functions_are_dropped_as_dependent(cuts, all_are_large, monkeypatch):
    monkeypatch.setattr(scf.hf, "overlap_zero_eigenvalue_threshold", 0.07)  # high, so that the term is large
    calculation = WCM(molecule(DIMER, BASIS), cuts=cuts)
    check_slope(calculation, 2e-5)
    assert calculation.mf.mo_coeff.shape[1] < calculation.mol.nao


@pytest.mark.parametrize("share", [0, 0.5])
def test_basis_values_that_do_not_fit_are_made_again(share):
    mf = dft.RKS(molecule(DIMER, BASIS), xc="pbe")
    arguments = mf.mol, mf.grids.set(level=0).build(), mf.xc, mf.get_init_guess()
    found = SharedXC(mf.mol, mf.grids, Resources.default(), share=share)
    assert len(found.parts) < len(SharedXC.as_far_as_it_fits(mf.set(max_memory=1e6), 1e-15, 0).parts)
    assert not SharedXC.as_far_as_it_fits(mf, 1e-15, 1e12).parts
    for ours, theirs in zip(found.nr_rks(*arguments), dft.numint.NumInt().nr_rks(*arguments), strict=True):
        assert ours == approx(theirs, abs=1e-6)


def test_the_option_is_checked_and_kept(all_are_large):
    calculation = WCM(molecule(WATER, BASIS)).run()
    assert pickle.loads(pickle.dumps(calculation.copy().set(cuts="tight"))).cuts == "tight"
    assert calculation.cuts == "normal" and calculation.e_tot is not None
    assert calculation.set(cuts="tight").e_tot is None
    assert calculation.set(orbitals="pbe").fluid().cuts == "tight"
    with pytest.raises(ValueError, match="cuts"):
        calculation.cuts = "loose"
    with pytest.raises(ValueError, match="own density fit"):
        calculation.set(mf=calculation.mf.undo_df(), cuts="none")


def test_a_job_that_cannot_fit_is_refused_with_one_that_can(log, monkeypatch):
    class Started(Exception):
        pass

    def start(*_):
        raise Started

    monkeypatch.setattr("pyscf_cm.methods.gaussians.hybrid.prepare", start)
    with pytest.raises(MemoryError, match=r"of 600 atoms needs about \d+ MB") as refusal:
        WCM(ice(200), max_memory=4000, **log).kernel()
    assert re.search(r"\d+ MB of memory, 0.0 GB of disk, and roughly \d+ (min|h)", log["stdout"].getvalue())
    fitting = int(re.search(r"about (\d+) such atoms", str(refusal.value))[1]) // 3
    with pytest.raises(Started):
        WCM(ice(fitting), max_memory=4000).kernel()
    with pytest.raises(MemoryError, match="with its forces"):
        WCM(ice(fitting), max_memory=4000).nuc_grad_method().kernel()
    monkeypatch.setattr(shutil, "disk_usage", lambda _, real=shutil.disk_usage: real(".")._replace(free=10**9))
    with pytest.raises(MemoryError, match=r"GB of disk.*PYSCF_TMPDIR.*cuts"):
        WCM(ice(24), max_memory=4000, cuts="none").kernel()


def test_a_killed_job_leaves_no_file(tmp_path):
    code = (
        "import os; from pyscf import gto; from pyscf_cm.molecular.integrals.split_fit import SplitFit\n"
        f"fit = SplitFit(gto.M(atom={WATER!r})).set(max_memory=1)\n"
        "print(fit.integrals(0.5).values.file.filename, flush=True); os.kill(os.getpid(), 9)"
    )
    where = os.environ | {"PYSCF_TMPDIR": str(tmp_path)}
    run = subprocess.run([sys.executable, "-c", code], env=where, capture_output=True, text=True)
    assert run.returncode == -signal.SIGKILL and run.stdout.startswith(str(tmp_path))
    assert not list(tmp_path.iterdir())
