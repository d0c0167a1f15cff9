"""omega-CM2 against the same energy put together from PySCF's plain parts."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from crystals import soft_cell
from hypothesis import given, settings
from hypothesis import strategies as st
from molecules import molecule
from pyscf import dft, qmmm
from pytest import approx

from pyscf_cm import RSH, WCM, interaction_energy
from pyscf_cm.methods.gaussians import fragments
from pyscf_cm.methods.recipe import OMEGA_CM, OMEGA_CM2
from pyscf_cm.molecular.integrals import split_fit
from pyscf_cm.xc.functionals import Functional
from pyscf_cm.xc.powers import Corrected

KCAL = 627.5095
BASIS = "6-31+g"
FIRST, SECOND, THIRD = "F 0 0 0; H 0 0 0.92", "F 0 0 2.8; H 0.8 0 3.3", "He 2.6 0.4 0.3"
DIMER = f"{FIRST}; {SECOND}"


def ghosts(atoms):
    return "; ".join("ghost-" + atom.removeprefix("ghost-") for atom in atoms.split("; "))


def plain(mol, wrap=lambda mf: mf, auxbasis="def2-universal-jkfit"):
    mf = wrap(RSH(mol, auxbasis=auxbasis))
    mf.grids.level = 2
    mf.run(conv_tol=1e-8, conv_check=False)
    ni, density, (share, *coefficients) = dft.numint.NumInt().set(omega=0.5), mf.make_rdm1(), OMEGA_CM2.shares
    hjs, gws = (ni.nr_vxc(mol, mf.grids, xc, density, mol.spin)[1] for xc in ("GGA_X_HJS_PBE,", "GGA_X_PBE_ERF_GWS,"))
    values, matrices = ni.eval_ao(mol, mf.grids.coords, 1), np.reshape(density, (-1, mol.nao, mol.nao))
    rho = np.array([ni.eval_rho(mol, values, matrix, xctype="MGGA", with_lapl=False) for matrix in matrices])
    powers = Corrected(Functional([], 0.5), OMEGA_CM2.powers).integrals(rho, mf.grids.weights)
    fluid = mf.CMRPA(fluids="feynman", omega=0.5).set_frozen()
    return mf.e_tot + share * (hjs - gws) + powers @ coefficients + fluid.long_range_correlation()


def plain_binding(first, second, options=({}, {}, {}), **how):
    systems = f"{first}; {second}", f"{first}; {ghosts(second)}", f"{ghosts(first)}; {second}"
    return np.dot([1, -1, -1], [plain(molecule(s, BASIS, **o), **how) for s, o in zip(systems, options, strict=True)])


@pytest.fixture(scope="module")
def dimer():
    return WCM(molecule(DIMER, BASIS)).interaction_energy()


@pytest.mark.parametrize(
    ("name", "options"), [("H2O", {}), ("OH", {"symmetry": True}), ("F", {"charge": -1}), ("H", {}), ("Ar", {})]
)
def test_the_total_energy(name, options):
    mol = molecule(name, BASIS, **options | {"symmetry": False})
    calculation = WCM(molecule(name, BASIS, **options)).run()
    assert calculation.e_tot == approx(plain(mol), abs=1e-4)
    assert calculation.e_tot == calculation.e_mean_field + calculation.e_corr_lr
    fluid = RSH(mol).run().CMRPA(fluids="feynman", omega=0.5).set_frozen()
    assert calculation.c6() == approx(fluid.c6(), rel=3e-3)
    assert np.trace(calculation.polarizability()) == approx(np.trace(fluid.polarizability()), rel=3e-3)


@pytest.mark.parametrize(
    ("atoms", "spin", "total", "correlation"),
    [
        ("O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", 0, -76.396990, -0.0145276),
        ("N 0 0 0", 3, -54.558353, -0.0075007),
    ],
)
def test_published_total_energies_stay(atoms, spin, total, correlation):
    calculation = WCM(molecule(atoms, "aug-cc-pvdz", spin=spin), recipe="wcm").run()
    assert (calculation.e_tot, calculation.e_corr_lr) == approx((total, correlation), abs=1e-6)


def test_a_published_binding_energy_stays():
    result = WCM(molecule("F 0 0 0; H 0 0 0.92; F 0 0 2.8; H 0.85 0 3.15", BASIS), recipe="wcm").interaction_energy()
    assert (result.total, result.correlation) == approx((-0.0083663, -0.0006803), abs=5e-7)


def test_the_recipe_is_all_that_sets_the_energy():
    mol, untuned = molecule("HF", BASIS), replace(OMEGA_CM, omega=0.4, shares=(0.0, 0.0))
    mf = RSH(mol, 0.4).run()
    expected = mf.e_tot + mf.CMRPA(fluids="feynman", omega=0.4).set_frozen().long_range_correlation()
    assert WCM(mol, recipe=untuned).kernel() == approx(expected, abs=1e-4)


def test_binding_by_every_way_to_ask(dimer):
    assert KCAL * dimer.total == approx(KCAL * plain_binding(FIRST, SECOND), abs=0.01)
    parts = [molecule(own, BASIS) for own in (FIRST, SECOND)]
    assert interaction_energy(*parts, method="wcm2").total == approx(dimer.total, abs=1e-8)
    assert WCM(molecule(DIMER, BASIS)).interaction_energy([[3, 2], [0, 1]]).total == approx(dimer.total, abs=1e-8)
    assert f"{KCAL * dimer.total:.3f}" in str(dimer) and f"{2625.4996 * dimer.total:.3f}" in str(dimer)


def test_the_dispersion_goes_to_the_atoms_that_feel_it():
    result = WCM(molecule("Ne 0 0 0; Ne 0 0 3.1; Ne 25 0 1.55", BASIS)).interaction_energy()
    assert result.dispersion_by_atom() == approx(result.correlation * np.array([0.5, 0.5, 0]), abs=0.001 / KCAL)


def test_molecules_are_found_by_their_bonds():
    mol = molecule(
        "F 0 0 0; H 3 0 0; F 0 0 1.42; H 3 0 0.75; Li 0 2 0; ghost-H 1 1 1; O 6 0 0; H 6 0 1; H 7 0 0", spin=1
    )
    assert fragments.molecules_in(mol) == [[0, 2], [1, 3], [4], [6, 7, 8]]


@pytest.mark.slow
@settings(max_examples=3)
@given(st.permutations(DIMER.split("; ")))
def test_the_order_of_the_atoms_does_not_matter(dimer, atoms):
    assert WCM(molecule("; ".join(atoms), BASIS)).interaction_energy().total == approx(dimer.total, abs=1e-7)


def test_three_fragments_split_into_pairs_and_a_remainder():
    result = interaction_energy([molecule(own, BASIS) for own in (FIRST, SECOND, THIRD)], method="wcm2")
    split = result.many_body()
    pair = WCM(molecule(f"{DIMER}; {ghosts(THIRD)}", BASIS)).interaction_energy()
    assert split.pairs[0, 1] == approx(pair.total, abs=5e-6)
    assert split.two_body + split.remainder == approx(result.total)
    assert KCAL * split.pairs[0, 2] == approx(KCAL * plain_binding(f"{FIRST}; {ghosts(SECOND)}", THIRD), abs=0.01)


def test_fragments_on_an_executor(dimer):
    for pool in (ThreadPoolExecutor(2), ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))):
        with pool:
            result = WCM(molecule(DIMER, BASIS), executor=pool).interaction_energy()
        assert result.total == approx(dimer.total, abs=1e-9)


@pytest.mark.slow
def test_a_proton_and_a_lithium_ion():
    proton = WCM(molecule(f"{FIRST}; H 0.95 0 -0.3", BASIS, charge=1))
    result = proton.interaction_energy([[0, 1], [2]], charges=[0, 1])
    expected = plain(proton.mol) - plain(molecule(f"{FIRST}; ghost-H 0.95 0 -0.3", BASIS))
    assert KCAL * result.total == approx(KCAL * expected, abs=0.03)
    assert result.dispersion_by_atom().sum() == approx(result.correlation, abs=1e-8)
    assert WCM(molecule("H", charge=1, spin=0)).kernel() == 0
    ion = WCM(molecule(f"{FIRST}; Li 0 0 -1.8", BASIS, charge=1))
    ion.mf.grids.level = 2  # as the plain sum has it
    result = ion.interaction_energy(charges=[0, 1])
    expected = plain_binding(FIRST, "Li 0 0 -1.8", ({"charge": 1}, {}, {"charge": 1}))
    assert KCAL * result.total == approx(KCAL * expected, abs=0.01)


def test_open_shells():
    result = WCM(molecule(f"{FIRST}; H 0 0 3", BASIS, spin=1)).interaction_energy()
    expected = plain_binding(FIRST, "H 0 0 3", ({"spin": 1}, {}, {"spin": 1}))
    assert KCAL * result.total == approx(KCAL * expected, abs=0.01)
    up, opposite = (
        WCM(molecule("H 0 0 0; H 0 0 9", BASIS, spin=sum(spins))).interaction_energy(spins=spins)
        for spins in ([1, 1], [1, -1])
    )
    assert opposite.mean_field == approx(up.mean_field, abs=1e-9)
    assert KCAL * opposite.correlation == approx(KCAL * up.correlation, abs=0.01)  # the fields' superposition error
    radical, partners = molecule("OH", BASIS), ("H 1.6 0 -.92; F 2.4 0 -1.38", "H 0 1.6 -.92; F 0 2.4 -1.38")
    first, second = (WCM([radical, molecule(own, BASIS)]).interaction_energy().total for own in partners)
    assert KCAL * first == approx(KCAL * second, abs=0.01) and KCAL * first < -5


WRAPPERS = {
    "X2C": lambda mf: mf.x2c(),
    "point charges": lambda mf: qmmm.mm_charge(mf, [[2.5, 0, 1]], [0.5]),
    "own fit": lambda mf: mf.density_fit("autoaux"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WRAPPERS)
def test_a_wrapper_holds_in_every_fragment(name):
    calculation = WCM(molecule(DIMER, BASIS))
    calculation.mf = WRAPPERS[name](calculation.mf)
    expected = plain_binding(FIRST, SECOND, wrap=WRAPPERS[name])
    assert KCAL * calculation.interaction_energy().total == approx(KCAL * expected, abs=0.01)


@pytest.mark.slow
def test_settings_hold_in_every_fragment(dimer):
    calculation = WCM([molecule(own, BASIS) for own in (FIRST, SECOND)])
    calculation.mf.with_df.auxbasis, calculation.mf.grids.level = "autoaux", 3
    calculation.mf.set(init_guess="huckel", conv_tol=1e-10)
    result = calculation.interaction_energy()
    assert result.total != approx(dimer.total, abs=1e-6)
    assert KCAL * calculation.kernel() == approx(KCAL * plain(calculation.mol, auxbasis="autoaux"), abs=0.05)
    assert {(cm.mf.init_guess, cm.mf.with_df.auxbasis, cm.mf.grids.level) for cm in result.calculations} == {
        ("huckel", "autoaux", 3)
    }


@pytest.mark.slow
def test_a_fragment_has_its_own_cavity_in_a_solvent():
    def solvated(atoms):
        calculation = WCM(molecule(atoms, BASIS))
        return calculation.set(mf=calculation.mf.PCM())

    fragment = solvated(DIMER).interaction_energy().calculations[1].mf
    alone = solvated(FIRST).run().mf
    density = np.pad(alone.make_rdm1(), (0, alone.mol.nao))
    assert fragment.with_solvent.kernel(density)[0] == approx(alone.with_solvent.e, abs=1e-6)
    assert solvated(FIRST).kernel() == approx(plain(alone.mol, lambda mf: mf.PCM()), abs=1e-4)


def test_a_scanner_a_pickle_and_forces():
    calculation = WCM(molecule("H2O", BASIS)).run()
    scanner, energy = calculation.as_scanner(), calculation.e_tot
    for name in ("HF", "F 0 0 0; H 0 0 1", "OH", "H2O"):
        assert scanner(molecule(name, BASIS)) == approx(WCM(molecule(name, BASIS)).kernel(), abs=5e-6)
    assert calculation.e_tot == energy == pickle.loads(pickle.dumps(calculation)).e_tot
    step = [WCM(molecule(f"H 0 0 0; H 0 0 {r}", BASIS, unit="bohr")).kernel() for r in (1.51, 1.49)]
    forces = WCM(molecule("H 0 0 0; H 0 0 1.5", BASIS, unit="bohr")).nuc_grad_method().kernel()
    assert forces[1, 2] == approx((step[0] - step[1]) / 0.02, abs=1e-4)


@pytest.mark.parametrize("max_memory", [4000, 1])
def test_the_fit_equals_pyscfs_in_memory_and_on_disk(max_memory):
    mol = molecule("H2O", "6-31g*", cart=max_memory == 1)
    ours, theirs = split_fit.SplitFit(mol).set(max_memory=max_memory), RSH(mol).with_df
    matrices = np.random.default_rng(0).normal(size=(2, mol.nao, mol.nao)) / mol.nao
    assert ours.get_jk(matrices, 0, with_k=False)[0] == approx(theirs.get_jk(matrices, 0, with_k=False)[0], abs=1e-8)
    exact = dft.RKS(mol).get_k(dm=matrices, hermi=0, omega=0.5)
    assert ours.get_jk(matrices, 0, with_j=False, omega=0.5)[1] == approx(exact, abs=2e-5)


@pytest.mark.parametrize(
    ("atoms", "options", "arguments", "text"),
    [
        (DIMER, {}, {"atoms": [[0, 1, 2], [2, 3]]}, "overlap"),
        (DIMER, {}, {"atoms": [[0, 1], [2]]}, "left out"),
        (DIMER, {}, {"atoms": [[1, 2], [3, 4]]}, "no atom 4"),
        (DIMER, {}, {"atoms": [[0], [1, 2, 3]]}, "covalent bond"),
        (DIMER, {}, {"charges": [1, 0]}, "add up"),
        (DIMER, {}, {"spins": [2, 0]}, "add up"),
        (DIMER, {}, {"spins": [1, -1]}, "cannot have that spin"),
        (DIMER, {}, {"charges": [0]}, "one number for each"),
        (DIMER, {"charge": 2}, {}, "ambiguous"),
        (DIMER, {"spin": 2}, {}, "ambiguous"),
        ("Na 0 0 0; Cl 0 0 2.4", {}, {}, "ambiguous"),
        (FIRST, {}, {}, "two fragments"),
    ],
)
def test_bad_fragments(atoms, options, arguments, text):
    with pytest.raises(ValueError, match=text):
        WCM(molecule(atoms, BASIS, **options)).interaction_energy(**arguments)


def test_other_bad_input(log):
    with pytest.raises(TypeError, match="Cell"):
        WCM(soft_cell())
    with pytest.raises(MemoryError, match="MB"):
        WCM(molecule(DIMER), max_memory=1).interaction_energy()
    calculation = WCM(molecule(DIMER), **log)
    calculation.mf.max_cycle = 1
    for work in (calculation.kernel, calculation.interaction_energy):
        with pytest.raises(RuntimeError, match="did not converge"):
            work()
    assert "no diffuse functions" in log["stdout"].getvalue() and calculation.e_tot is None
    calculation.mf.xc = "pbe"
    with pytest.raises(ValueError, match="own functional"):
        calculation.kernel()
    with pytest.raises(ValueError, match="omega"):
        interaction_energy(molecule(FIRST), molecule(SECOND), 0.4, method="wcm")
