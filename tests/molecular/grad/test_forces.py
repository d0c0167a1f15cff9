"""Analytic forces and dipoles against central differences of the energy, on molecules without symmetry."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from molecules import FEYNMAN, molecule
from pyscf import dft, qmmm, scf
from pyscf.hessian import thermo
from pytest import approx

from pyscf_cm import RSH, WCM
from pyscf_cm.core.modes import InstabilityError
from pyscf_cm.host import atoms

WATER = "O 0.05 0.02 0.1; H 0.1 0.78 -0.47; H -0.07 -0.72 -0.5"
DIMER = "F 0 0 0; H 0.1 0.05 0.92; F 0 0.2 2.8; H 0.8 0 3.3"
TIGHT = {"conv_tol": 1e-10, "conv_tol_grad": 1e-6, "max_cycle": 100}
STEP = 2e-3


def slope(method, direction):
    scanner = method.local_scanner()
    scanner.mf.set(**TIGHT)
    ends = [scanner(atoms.placed(method.mol, method.mol.atom_coords() + s * direction)) for s in (STEP, -STEP)]
    return (ends[0] - ends[1]) / (2 * STEP)


def check(method, seed=0, isolated=True):
    """Along a direction in which each coordinate moves by about 1, so that no component's error can hide."""
    assert method.obstacle() is None
    gradient = method.nuc_grad_method().kernel()
    direction = np.random.default_rng(seed).normal(size=gradient.shape)
    size = np.linalg.norm(direction)
    assert np.vdot(gradient, direction) == approx(size * slope(method, direction / size), abs=1e-5)
    if isolated:
        assert gradient.sum(axis=0) == approx(0, abs=1e-9)
    return gradient


def charges(mf):
    return qmmm.mm_charge(mf, [(2.0, 0.5, 1.5), (-1.0, 2.0, 2.0)], [0.4, -0.6])


def wrapped(mol, wrap):
    calc = WCM(mol)
    calc.mf = wrap(calc.mf)
    return calc


RECIPES = {
    "after a plain run": lambda: WCM(molecule(WATER)).run(),
    "open shell": lambda: WCM(molecule(WATER, charge=1, spin=1)),
    "no beta valence": lambda: WCM(molecule("Li 0 0 0; He 0.3 0.2 2.0", spin=1)),
    "no valence": lambda: WCM(molecule("Li 0 0 0; H 0.3 0.2 2.0", charge=2)),
    "core potential": lambda: WCM(molecule("I 0 0 0; H 0.3 0.5 1.5", "lanl2dz", ecp={"I": "lanl2dz"})),
    "x2c": lambda: wrapped(molecule(WATER), lambda mf: mf.x2c()),
    "own grid": lambda: wrapped(molecule(WATER), lambda mf: mf.set(grids=dft.Grids(mf.mol).set(atom_grid=(30, 110)))),
    "counterpoise": lambda: WCM(molecule(DIMER), grid_level=1).counterpoise(),
    "on PBE": lambda: WCM(molecule(WATER), orbitals="pbe"),
    "on PBE, open shell": lambda: WCM(molecule(WATER, charge=1, spin=1), orbitals="pbe"),
    "on PBE, counterpoise": lambda: WCM(molecule(DIMER), orbitals="pbe", grid_level=1).counterpoise(),
}


@pytest.mark.parametrize("name", RECIPES)
def test_wcm(name):
    check(RECIPES[name]())


def test_wcm_among_point_charges():
    assert abs(check(wrapped(molecule(WATER), charges), isolated=False).sum(axis=0)).max() > 1e-3


def coarse(mol, xc):
    mf = dft.KS(mol, xc=xc)
    mf.grids.level = 0
    return mf


MEAN_FIELDS = {
    "HF, all electrons, default fields": (lambda: scf.RHF(molecule(WATER)), {"auxbasis": None}),
    "UHF": (lambda: scf.UHF(molecule(WATER, charge=1, spin=1)), {"frozen": 1}),
    "UHF, range-separated LDA": (
        lambda: scf.UHF(molecule(WATER, charge=1, spin=1)),
        {"frozen": 1, "omega": 0.7, "sr_xc": "lda"},
    ),
    "LDA, cartesian": (lambda: coarse(molecule(WATER, "6-31g*", cart=True), "lda"), {"frozen": 2}),
    "PBE, J fit": (lambda: coarse(molecule(WATER), "pbe").density_fit("weigend"), {"frozen": 1}),
    "TPSS, open shell": (lambda: coarse(molecule(WATER, charge=1, spin=1), "tpss"), {"frozen": 1}),
    "B3LYP, fitted": (lambda: coarse(molecule(WATER), "b3lyp").density_fit(), {"frozen": 1, "omega": 0.5}),
    "CAM-B3LYP": (lambda: coarse(molecule(WATER), "camb3lyp"), {"frozen": 1, "omega": 0.33}),
    "HSE, second order": (lambda: coarse(molecule(WATER), "hse06").newton(), {"frozen": 1}),
    "RSH": (lambda: RSH(molecule(WATER)).set(grids=coarse(molecule(WATER), "lda").grids), {"frozen": 1, "omega": 0.5}),
}


@pytest.mark.parametrize("name", MEAN_FIELDS)
def test_the_feynman_fluid(name):
    make, options = MEAN_FIELDS[name]
    check(make().run(**TIGHT).CMRPA(**FEYNMAN | options))


@settings(max_examples=3)
@given(st.integers(0, 1000))
def test_any_geometry_has_no_net_force_and_only_the_grids_torque(seed):
    mol = molecule(WATER)
    positions = mol.atom_coords() + np.random.default_rng(seed).uniform(-0.15, 0.15, (3, 3))
    gradient = WCM(atoms.placed(mol, positions)).nuc_grad_method().kernel()
    assert gradient.sum(axis=0) == approx(0, abs=1e-9)
    assert np.cross(positions, gradient).sum(axis=0) == approx(0, abs=1e-4)


RING = [
    (s, r * np.array([np.cos(a), np.sin(a), 0]))
    for s, r in (("C", 1.39), ("H", 2.47))
    for a in np.arange(6) * np.pi / 3
]
DEGENERATE = {
    "CH4": "C 0 0 0; H .63 .63 .63; H -.63 -.63 .63; H -.63 .63 -.63; H .63 -.63 -.63",
    "Ar2": "Ar 0 0 0; Ar 0 0 3.4",
    "benzene": RING,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_orbitals_and_modes(name):
    check(scf.RHF(molecule(DEGENERATE[name], "sto-3g")).run(**TIGHT).CMRPA(**FEYNMAN, grids=0).set_frozen())


def test_the_dipole_is_the_slope_in_a_field(monkeypatch):
    monkeypatch.setattr("pyscf_cm.molecular.grad.z_vector.FLAT", 1e-6)  # the usual one moves the dipole by 1e-5
    mol, field = molecule(WATER), 3e-4 * np.array([0.3, -0.5, 0.8])
    energies = []
    for own in (field, -field):
        calc = WCM(mol)
        core = calc.mf.get_hcore() + np.tensordot(own, mol.intor("int1e_r"), 1)
        calc.mf.set(**TIGHT).get_hcore = lambda *_, core=core: core
        energies.append(calc.kernel() - mol.atom_charges() @ mol.atom_coords() @ own)
    calc = WCM(mol)
    calc.mf.set(**TIGHT)
    assert -calc.dip_moment("AU") @ field / 3e-4 == approx((energies[0] - energies[1]) / 6e-4, abs=1e-5)
    assert calc.dip_moment() == approx(2.541746 * calc.dip_moment("au"))


def test_frequencies_against_the_curvature_of_the_energy():
    mol = molecule("H 0 0 0; H 0 0 1.42", unit="bohr")
    calc = WCM(mol)
    with ThreadPoolExecutor(2) as pool:
        hessian = calc.Hessian(pool).kernel()
    scanner = calc.as_scanner()
    scanner.mf.set(**TIGHT)
    curvature = np.dot([1, -2, 1], [scanner(f"H 0 0 0; H 0 0 {1.42 + h}") for h in (-0.01, 0, 0.01)]) / 1e-4
    expected = np.sqrt(curvature / (1.008 / 2 * 1822.888)) * 219474.63
    assert thermo.harmonic_analysis(mol, hessian)["freq_wavenumber"] == approx([expected], abs=1)


def test_the_interface_of_pyscf(log):
    calc = WCM(molecule(WATER), **log)
    whole = calc.nuc_grad_method().grad()
    assert "Analytic forces" in log["stdout"].getvalue()
    assert calc.Gradients().kernel(atmlst=[2, 0]) == approx(whole[[2, 0]])
    scanner = WCM(molecule("H2O")).nuc_grad_method().as_scanner()
    scanner(molecule("H2O"))
    energy, gradient = scanner(WATER)
    assert (energy, scanner.converged) == (approx(calc.e_tot, abs=1e-6), True)
    assert gradient == approx(whole, abs=5e-6)
    assert pickle.loads(pickle.dumps(calc)).Gradients().kernel() == approx(whole, abs=5e-6)


def test_what_has_no_formula_takes_differences_and_says_so(log):
    mol = molecule("H 0 0 0; H 0 0 1.5", unit="bohr")
    cm = scf.RHF(mol).ddCOSMO().run(**TIGHT).CMRPA(**FEYNMAN, **log)
    assert cm.Gradients().kernel()[1, 2] == approx(slope(cm, np.array([[0, 0, 0], [0, 0, 1]])), abs=1e-5)
    assert "finite differences of 12 energies, because of a solvent" in log["stdout"].getvalue()
    for call in (cm.dip_moment, cm.Hessian().kernel):
        with pytest.raises(NotImplementedError, match="a solvent"):
            call()


def test_a_z_vector_that_does_not_converge_gives_no_force():
    gradients = WCM(molecule(WATER)).Gradients().set(max_cycle=1)
    with pytest.raises(RuntimeError, match="Z-vector equation did not converge"):
        gradients.kernel()
    assert gradients.de is None


@pytest.mark.parametrize("name", ["C 0 0 0; C 0 0 1.25", "H 0 0 0; H 0 0 2.5"])
def test_an_unstable_mean_field_gives_no_force(name):
    """The unstable rotation breaks a symmetry, so the energy's own slope has no part along it."""
    mf = scf.RHF(molecule(name)).run(**TIGHT)
    assert not mf.stability(external="H" in name, return_status=True)[3 if "H" in name else 2]
    mf = mf.to_uhf().set(converged=True) if "H" in name else mf
    with pytest.raises(InstabilityError, match="mean field is unstable"):
        mf.CMRPA(**FEYNMAN).Gradients().kernel()
