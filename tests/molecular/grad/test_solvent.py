"""PCM with stored integrals against PySCF's own, and its forces against differences of the energy."""

import gc
import weakref

import numpy as np
import pytest
from molecules import FEYNMAN, molecule
from pyscf import scf
from pytest import approx

from pyscf_cm import WCM
from pyscf_cm.host import atoms
from pyscf_cm.molecular.grad import hessian, solvent
from pyscf_cm.molecular.integrals import continuum
from pyscf_cm.molecular.integrals.split_fit import Integrals
from pyscf_cm.molecular.starts import Starts
from pyscf_cm.runtime.resources import Resources

BENT = "O 0 0 0; H 0.1 0.77 0.58; H 0 -0.75 0.6"
TIGHT = {"conv_tol": 1e-11, "conv_tol_grad": 1e-7}


def check_slope(method):
    mol, step = method.mol, 2e-3
    direction = np.random.default_rng(0).normal(size=(mol.natm, 3)) / 2
    forces, scanner = method.nuc_grad_method().kernel(), method.as_scanner()
    up, down = (scanner(atoms.placed(mol, mol.atom_coords() + h * direction)) for h in (step, -step))
    assert not method.obstacle() and np.vdot(forces, direction) == approx((up - down) / (2 * step), abs=3e-6)


@pytest.mark.parametrize("memory", [4000, 30])
@pytest.mark.parametrize("model", ["C-PCM", "IEF-PCM"])
def test_the_reaction_field_is_pyscfs(model, memory):
    mf = scf.RHF(molecule(BENT, "cc-pvdz", cart=memory < 100)).PCM("ethanol")
    mf.with_solvent.set(method=model, lebedev_order=11)
    density, resources = mf.get_init_guess(), Resources.default()
    resources.max_memory = memory
    found, expected = continuum.of(mf, resources).reaction(density), mf.with_solvent.kernel(density)
    assert found[0] == approx(expected[0], abs=1e-9) and found[1] == approx(expected[1], abs=1e-8)


@pytest.mark.parametrize(("model", "cavity"), [("C-PCM", "SWIG"), ("COSMO", "ISWIG")])
def test_a_conductors_forces_are_pyscfs(model, cavity, monkeypatch):
    mf = scf.RHF(molecule(BENT, "cc-pvdz")).PCM("thf")
    mf.with_solvent.set(method=model, lebedev_order=11, surface_discretization_method=cavity)
    resources = Resources.default()
    arguments = continuum.of(mf, resources), mf.get_init_guess(), mf.get_init_guess(key="1e") / 10, resources
    found = solvent.gradient(*arguments)
    monkeypatch.setattr(solvent, "CONDUCTORS", ())
    assert found == approx(solvent.gradient(*arguments), abs=1e-10)


@pytest.mark.parametrize(
    ("orbitals", "model", "spin"),
    [("rsh", "C-PCM", 0), pytest.param("pbe", "IEF-PCM", 1, marks=pytest.mark.slow)],
)
def test_forces_in_a_solvent(orbitals, model, spin):
    calc = WCM(molecule(BENT, charge=spin, spin=spin), orbitals=orbitals, solvent="Water")
    calc.mf.set(**TIGHT).with_solvent.method = model
    check_slope(calc)
    assert calc.solvent == "water" and calc.e_tot < calc.copy().set(solvent=None).kernel() - 0.005


@pytest.mark.parametrize("name", [None, "water"])
def test_a_gradients_integrals_go_without_the_garbage_collector(name, monkeypatch):
    made, make = [], Integrals.__init__
    monkeypatch.setattr(Integrals, "__init__", lambda self, *args: made.append(weakref.ref(self)) or make(self, *args))
    calc = WCM(molecule(BENT), solvent=name)
    gc.disable()
    try:
        hessian.slopes(calc, calc.mol.atom_coords(), Starts())
        calc.copy().nuc_grad_method().kernel()
        assert made and not any(integrals() for integrals in made)
    finally:
        gc.enable()


@pytest.mark.slow
def test_with_counterpoise_and_on_any_mean_field():
    calc = WCM(molecule("F 0 0 0; H 0 0.1 0.92; He 0.3 0 2.9"), solvent="thf")
    calc.mf.set(**TIGHT)
    check_slope(calc.counterpoise())
    check_slope(scf.RHF(molecule(BENT)).PCM().run(**TIGHT).CMRPA(**FEYNMAN))
