"""A scanner that has seen another system equals a fresh object, and forces follow PySCF's conventions."""

import numpy as np
import pytest
from molecules import ORBITAL_FLUIDS, molecule
from pyscf import dft, qmmm, scf
from pytest import approx

from pyscf_cm import RSH

DIMER = "F 0 0 0; H 0 0 0.92; F 0 0 2.8; H 0.8 0 3.3"
MEAN_FIELDS = {
    "RHF": scf.RHF,
    "UHF": scf.UHF,
    "ROHF": scf.rohf.ROHF,
    "RKS": lambda mol: dft.RKS(mol, xc="pbe"),
    "UKS": dft.UKS,
    "fitted": lambda mol: scf.RHF(mol).density_fit(),
    "range-separated": RSH,
    "newton": lambda mol: scf.RHF(mol).newton(),
    "smeared": lambda mol: scf.RHF(mol).smearing(0.005),
    "X2C": lambda mol: scf.RHF(mol).x2c(),
    "PCM": lambda mol: scf.RHF(mol).PCM(),
    "ddCOSMO": lambda mol: scf.RHF(mol).ddCOSMO(),
    "point charges": lambda mol: qmmm.mm_charge(scf.RHF(mol), [[3, 0, 0]], [0.3]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MEAN_FIELDS)
def test_a_scanner_keeps_nothing_from_its_first_system(name):
    def fresh(mol):
        return MEAN_FIELDS[name](mol).run(conv_tol=1e-11).CMRPA(**ORBITAL_FLUIDS, omega=0.5).set_frozen()

    scanner = fresh(molecule(DIMER, "sto-3g")).run().as_scanner()
    for mol in (molecule("HF", "cc-pvdz"), molecule("F 0 0 0; H 0 0 1", "cc-pvdz")):
        assert scanner(mol) == approx(fresh(mol).e_tot, abs=2e-7)
        assert scanner.frozen == 1


def test_only_the_chemical_core_follows_the_system():
    cm = molecule(DIMER, "sto-3g").HF().run().CMRPA(**ORBITAL_FLUIDS).set_frozen()
    assert cm.copy().reset(molecule("HF")).frozen == 1
    assert cm.set(frozen=2).reset(molecule("HF")).frozen == 2


@pytest.mark.slow
def test_forces_hold_the_solvent_and_take_pyscfs_arguments():
    mf = scf.RHF(molecule("HF", "sto-3g")).PCM().run(conv_tol=1e-11)
    cm = mf.CMRPA(**ORBITAL_FLUIDS)
    scanner, correlation = cm.as_scanner(), []
    for step in (0.01, -0.01):
        scanner(mf.mol.set_geom_(mf.mol.atom_coords() + np.array([[0, 0, 0], [0, 0, step]]), "bohr", inplace=False))
        correlation.append(scanner.e_corr)
    expected = mf.Gradients().kernel()[1, 2] + (correlation[0] - correlation[1]) / 0.02
    assert cm.Gradients().grad()[1, 2] == approx(expected, abs=2e-5)
    assert cm.Gradients().kernel(atmlst=[1]) == approx(np.array([[0, 0, expected]]), abs=2e-5)
    with pytest.raises(ValueError, match="atmlst"):
        cm.Gradients().kernel(atmlst=[2])


@pytest.mark.parametrize(("omega", "warns"), [(None, True), (0.3, True), ("auto", True), (0.5, False)])
def test_a_range_separated_mean_field_with_another_omega(omega, warns, log):
    RSH(molecule("He")).run().CMRPA(**ORBITAL_FLUIDS, omega=omega, **log).kernel()
    assert ("range-separated at omega = 0.5" in log["stdout"].getvalue()) == warns
