"""Set-ups that PySCF runs give the right number, or an error whose cure works."""

import pickle
import re

import numpy as np
import pytest
from molecules import FEYNMAN, molecule
from pyscf import lib, qmmm, scf
from pyscf.geomopt.geometric_solver import GeometryOptimizer
from pyscf.hessian import thermo
from pyscf.tools import molden
from pytest import approx

from pyscf_cm import RSH, WCM, interaction_energy
from pyscf_cm.methods.gaussians import fragments

KCAL = 627.5095
BASIS, DIMER, BINDING = "6-31+g", "F 0 0 0; H 0 0 0.92; F 0 0 2.8; H 0.85 0 3.15", -5.250
WRAPPERS = {
    "smearing": lambda mf: mf.smearing(0.005),
    "newton": lambda mf: mf.newton(),
    "DIIS": lambda mf: mf.set(diis=scf.CDIIS(mf)),
    "undo_df": lambda mf: mf.undo_df(),
    "only_dfj": lambda mf: mf.set(only_dfj=True),
    "dynamic_level_shift": scf.addons.dynamic_level_shift,
    "frac_occ": scf.addons.frac_occ,
}


def wrapped(mol, wrap, **options):
    calc = WCM(mol, **options)
    return calc.set(mf=wrap(calc.mf))


@pytest.mark.slow
@pytest.mark.parametrize("name", WRAPPERS)
def test_a_wrapper_serves_fragments_scanners_and_pickles(name):
    calc = wrapped(molecule(DIMER, BASIS), WRAPPERS[name], recipe="wcm")
    result = pickle.loads(pickle.dumps(calc.interaction_energy()))
    assert KCAL * result.total == approx(BINDING, abs=0.005) and result.many_body().remainder == approx(0, abs=1e-10)
    scanner = pickle.loads(pickle.dumps(calc.run())).as_scanner()
    for atoms in (DIMER.replace("0.92", "1.0"), "Ne"):
        assert scanner(molecule(atoms, BASIS)) == approx(WCM(molecule(atoms, BASIS), recipe="wcm").kernel(), abs=1e-4)


@pytest.mark.parametrize("name", ["DIIS", "dynamic_level_shift", "frac_occ"])
def test_a_wrapper_follows_the_scanner_of_cmrpa(name):
    scanner = WRAPPERS[name](scf.RHF(molecule("HF"))).run().CMRPA(**FEYNMAN).as_scanner()
    assert scanner(molecule("He")) == approx(scf.RHF(molecule("He")).run().CMRPA(**FEYNMAN).e_tot, abs=1e-6)


def test_a_smeared_open_shell():
    mol = molecule("F 0 0 0; H 0 0 0.92; Li 0 0 -2", BASIS, spin=1)
    plain = WCM(mol).interaction_energy().total
    assert wrapped(mol, lambda mf: mf.smearing(0.002)).interaction_energy().total == approx(plain, abs=2e-6)


def test_a_smeared_restricted_radical():
    mol = molecule("N 0 0 0; O 0 0 1.15", BASIS, spin=1)
    smeared, whole = (
        mf.run().CMRPA(fluids="feynman").set_frozen() for mf in (scf.hf.RHF(mol).smearing(0.01), scf.UHF(mol))
    )
    assert smeared.kernel() == approx(whole.kernel(), rel=0.15)


def test_finite_nuclei():
    finite, point = (
        WCM(molecule("Ar 0 0 0; Ar 0 0 3.8", BASIS, nucmod=model), recipe="wcm").interaction_energy()
        for model in ("G", {})
    )
    assert KCAL * finite.total == approx(-0.306, abs=0.002) and finite.total == approx(point.total, abs=1e-7)


def test_isotopes_keep_their_masses():
    heavy = molecule("H2", nucprop={"H": {"mass": 2.0141}})
    calc = WCM([heavy, molecule("He 4 0 0")])
    hessian = calc.Hessian().kernel()
    light = molecule("H 0 0 0; H 0 0 0.7414; He 4 0 0")
    d2, h2 = (thermo.harmonic_analysis(mol, hessian)["freq_wavenumber"][-1].real for mol in (calc.mol, light))
    assert d2 / h2 == approx((1.008 / 2.0141) ** 0.5, rel=1e-3)


def test_a_complex_of_molecules_keeps_their_unit():
    def charged(mol):
        return wrapped(mol, lambda mf: qmmm.mm_charge(mf, [[2.0, 0, 0]], [0.5]))

    joined, whole = charged([molecule("H2"), molecule("He 0 3 0")]), charged(molecule("H 0 0 0; H 0 0 .7414; He 0 3 0"))
    assert joined.kernel() == approx(whole.kernel(), abs=1e-8)
    moved = "H 0 0 0; H 0 0 .8; He 0 2 0"
    assert joined.as_scanner()(moved) == approx(charged(molecule(moved)).kernel(), abs=1e-6)


def test_a_molecule_from_a_molden_file(tmp_path):
    mol = molecule(DIMER, BASIS)
    rows = mol.atom_shell_ids(0)
    mol._bas[rows] = mol._bas[rows[[0, 1, 4, 2, 5, 3, 6]]]  # Pople's sp shells, as other programs write them
    molden.from_mo(mol, str(tmp_path / "dimer"), np.eye(mol.nao))
    loaded = molden.load(str(tmp_path / "dimer"))[0].set(verbose=0)
    assert KCAL * WCM(loaded, recipe="wcm").interaction_energy().total == approx(BINDING, abs=0.005)


def test_an_auxbasis_by_label():
    calc = WCM(molecule("He@1 0 0 0; He@2 0 0 2"))
    plain = calc.copy()
    calc.mf.with_df.auxbasis, plain.mf.with_df.auxbasis = dict.fromkeys(["He@1", "He@2"], "def2-svp-ri"), "def2-svp-ri"
    assert calc.counterpoise().kernel() == approx(plain.counterpoise().kernel(), abs=1e-9)


def test_nelec_overrules_the_molecule():
    atoms = "O 0 0 0; O 0 0 1.208; He 3 0 0.6"
    calc = wrapped(molecule(atoms), lambda mf: scf.addons.convert_to_uhf(mf).set(nelec=(10, 8)))
    result = calc.interaction_energy()
    assert [fragment.spin for fragment in result.fragments] == [2, 0]
    assert result.total == approx(WCM(molecule(atoms, spin=2)).interaction_energy().total, abs=1e-7)


def test_a_fixed_core_hamiltonian_is_refused_for_fragments():
    calc = WCM(molecule("He 0 0 0; He 0 0 3"))
    fixed = calc.mf.get_hcore()
    calc.mf.get_hcore = lambda *_: fixed
    with pytest.raises(NotImplementedError, match="subclass"):
        calc.interaction_energy()


@pytest.mark.parametrize(
    ("atoms", "charge", "spin", "expected"),
    [
        ("Cl 0 0 0; F 0 0 3.2; H 0 0 2.2", -1, 0, [(-1, 0), (0, 0)]),
        ("Mg 0 0 0; He 0 0 3", 2, 0, [(2, 0), (0, 0)]),
        ("He 3 0 0; O 0 0 0; O 0 0 1.2", 0, -2, [(0, 0), (0, -2)]),
        ("Na 0 0 0; Cl 0 0 3; Na 0 0 6", 1, 0, [(1, 0), (-1, 0), (1, 0)]),
        ("Na 0 0 0; O 0 0 3; H 0 0 4", 1, 1, None),
        ("Ne 0 0 0; Ne 0 0 3", 1, 1, None),
    ],
)
def test_a_total_is_split_only_where_one_way_is_plausible(atoms, charge, spin, expected):
    mol = molecule(atoms, charge=charge, spin=spin)
    if expected is None:
        with pytest.raises(ValueError, match="ambiguous"):
            fragments.resolve(mol, None, None, None)
    else:
        assert [(part.charge, part.spin) for part in fragments.resolve(mol, None, None, None)] == expected


@pytest.mark.parametrize("method", ["wcm", "orbital"])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"name": "Ne", "charge": 1, "spin": 1}, {"name": "Ne 0 0 20"}),
        ({"name": "Na", "charge": 1}, {"name": "Cl 0 0 30", "charge": -1}),
    ],
)
def test_a_charge_that_leaves_its_fragment_is_refused(first, second, method):
    with pytest.raises(ValueError, match="charge has left its fragment"):
        interaction_energy(molecule(basis=BASIS, **first), molecule(basis=BASIS, **second), method=method)


def test_a_shared_charge_and_a_cut_bond_get_warnings(log):
    WCM([molecule("He", charge=1, spin=1), molecule("He 0 0 1.1")], **log).interaction_energy()
    assert "includes that transfer" in log["stdout"].getvalue()
    WCM(molecule("H2"), **log).interaction_energy([[0], [1]], spins=[1, -1])
    assert "covalent bond" in log["stdout"].getvalue() and "HOMO" not in log["stdout"].getvalue()


def test_a_valence_basis_is_refused_with_its_cure():
    with pytest.raises(ValueError, match="core of I") as caught:
        WCM(molecule("I 0 0 0; H 0 0 1.6", "def2-svp"))
    assert (
        WCM(molecule("I 0 0 0; H 0 0 1.6", "def2-svp", ecp=re.search("ecp='(.*?)'", str(caught.value))[1]))
        .run()
        .converged
    )
    with pytest.raises(ValueError, match="cannot hold the core"):
        scf.RHF(molecule("Ne", "ccecp-cc-pvdz")).run().CMRPA(**FEYNMAN).kernel()


@pytest.mark.parametrize(
    ("element", "basis", "core", "text"),
    [
        ("Xe", "def2-svp", {"ecp": "lanl2dz"}, "for 28 electrons"),
        ("Ar", "6-31g", {"ecp": "lanl2dz"}, "all electrons"),
        ("Ne", "cc-pvdz", {"pseudo": "gth-pbe"}, "all electrons"),
    ],
)
def test_a_core_potential_must_belong_to_its_basis(element, basis, core, text):
    mol = molecule(element, basis, **core)
    for make in (lambda: WCM(mol), scf.RHF(mol).run().CMRPA(**FEYNMAN).kernel):
        with pytest.raises(ValueError, match=text):
            make()


def test_a_fit_without_the_core_is_refused_before_the_correlation():
    mf = scf.RHF(molecule("Xe", "3-21g")).density_fit("def2-universal-jkfit").run()
    with pytest.raises(ValueError, match="does not cover the core of Xe"):
        mf.CMRPA(**FEYNMAN).kernel()


def test_cmrpa_takes_the_range_of_a_long_range_hybrid():
    mf = RSH(molecule("He"), omega=0.4).run()
    cm = mf.CMRPA().run()
    assert cm.omega == 0.4 and cm.e_tot == approx(mf.e_tot + cm.e_corr_lr, abs=1e-7) and not cm.warnings
    other = mf.CMRPA(omega=None).run()
    assert other.omega_used is None and "another functional" in other.warnings[0]


def test_strontium_is_in_its_ground_state():
    assert WCM(molecule("Sr", "def2-svpd", ecp="def2-svpd"), recipe="wcm").kernel() == approx(-30.6982, abs=1e-4)


def test_a_metal_ion_with_a_wide_gap_is_in_its_lowest_closed_shell():
    mol = molecule("Ta", "def2-svpd", ecp="def2-svpd", charge=3)
    assert WCM(mol).run().mf.e_tot < WCM(mol).mf.run(init_guess="atom").e_tot + 1e-3


def test_one_electrons_forces():
    def fluid(r):
        mol = molecule(f"H 0 0 0; H 0 0 {r}", "aug-cc-pvdz", charge=1, spin=1)
        return scf.UHF(mol).run().CMRPA(fluids="feynman", omega=0.5)

    slope = (fluid(0.7005).e_tot - fluid(0.6995).e_tot) / 0.001 * lib.param.BOHR
    assert fluid(0.7).nuc_grad_method().kernel()[1, 2] == approx(slope, abs=2e-6)


def test_a_wrong_count_of_electrons():
    mol = molecule("He")
    with pytest.raises(ValueError, match="where its molecule has 2"):
        scf.RHF(mol).smearing(0.5, mu0=1.0).run().CMRPA(**FEYNMAN).kernel()
    with pytest.raises(ValueError, match="should have 2"):
        wrapped(mol, lambda mf: mf.smearing(0.5, mu0=1.0)).kernel()


def test_a_hessian_with_symmetry():
    plain, symmetric = (
        scf.RHF(molecule("H2", symmetry=flag)).run().CMRPA(**FEYNMAN).Hessian() for flag in (False, True)
    )
    assert symmetric.kernel() == approx(plain.kernel(), abs=1e-5)


@pytest.mark.parametrize("kind", ["wcm", "cmrpa"])
def test_geometrics_optimiser_moves_the_method(kind):
    mol = molecule("H 0 0 0; H 0 0 0.8")
    method = WCM(mol) if kind == "wcm" else scf.RHF(mol).run().CMRPA(**FEYNMAN)
    found = GeometryOptimizer(method).kernel()
    assert np.linalg.norm(np.diff(found.atom_coords(unit="angstrom"), axis=0)) == approx(0.74, abs=0.02)
    assert method.mol.atom_coords() == approx(found.atom_coords())


def test_the_cures_for_an_scf_work():
    calc, parts = WCM(molecule("HF")), [molecule("HF"), molecule("He 3 0 0")]
    calc.mf.max_cycle = 1
    with pytest.raises(RuntimeError) as caught:
        calc.kernel()
    eval(re.search(r"use (calc.*)\.$", str(caught.value))[1])
    assert calc.kernel() == approx(WCM(molecule("HF")).kernel(), abs=1e-6)
    with pytest.raises(RuntimeError) as caught:
        interaction_energy(*parts, method="wcm2", scf_options={"max_cycle": 1})
    cure = eval(re.search(r"use scf_options=(.*)\.$", str(caught.value))[1])
    assert interaction_energy(*parts, method="wcm2", scf_options=cure).total == approx(
        WCM(parts).interaction_energy().total, abs=0.005 / KCAL
    )


def test_the_grid_reaches_a_hydride():
    parts = [molecule("H", "aug-cc-pvdz", charge=-1, spin=0), molecule("He 0 0 10", "aug-cc-pvdz")]
    result = WCM(parts).interaction_energy()
    fine = np.dot([1, -1, -1], [cm.set(grids=6).long_range_correlation() for cm in result.calculations])
    assert KCAL * result.correlation == approx(KCAL * fine, abs=0.002)
