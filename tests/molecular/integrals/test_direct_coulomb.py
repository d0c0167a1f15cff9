"""The direct J against the one from stored integrals."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from molecules import WATER, molecule
from pyscf import df
from pytest import approx

from pyscf_cm.molecular.integrals import cuts
from pyscf_cm.molecular.integrals.direct_coulomb import DirectCoulomb
from pyscf_cm.molecular.integrals.split_fit import Integrals, SplitFit
from pyscf_cm.runtime.resources import Resources


def both(mol, limits=cuts.NORMAL):
    auxmol, resources = df.make_auxmol(mol, "def2-universal-jkfit"), Resources.default()
    return DirectCoulomb(mol, auxmol, limits, resources), Integrals(mol, auxmol, None, resources)


def matrices(mol, count=2):
    return np.random.default_rng(0).normal(size=(count, mol.nao, mol.nao)) / mol.nao


@pytest.mark.parametrize(("basis", "cart"), [("aug-cc-pvdz", False), ("cc-pvtz", False), ("6-31g*", True)])
def test_near_and_far_atoms_and_a_ghost(basis, cart):
    mol = molecule(f"{WATER}; Ne 1 2 9; ghost-Cl 2 -1 1.5", basis, cart=cart)
    direct, stored = both(mol)
    assert direct.coulomb(matrices(mol)) == approx(stored.coulomb(matrices(mol)), abs=2e-8)


@settings(max_examples=5)
@given(st.floats(1.0, 12.0))
def test_whatever_is_cut_j_is_the_slope_of_a_quadratic_energy(distance):
    mol = molecule(f"Li 0 0 0; H 0.3 0.2 {distance}", "6-31+g*")
    first, second = matrices(mol)
    of_first, of_second = both(mol, cuts.NORMAL._replace(product=1e-3, penetration=1e-2))[0].coulomb(matrices(mol))
    assert np.vdot(first, of_second) == approx(np.vdot(second, of_first), abs=1e-11)


def test_integrals_that_would_not_fit_are_not_stored():
    mol = molecule(WATER, "aug-cc-pvdz")
    assert isinstance(SplitFit(mol).hartree(), Integrals)
    assert isinstance(SplitFit(mol).set(max_memory=1).hartree(), DirectCoulomb)
    assert isinstance(SplitFit(mol).set(max_memory=1, cuts="none").hartree(), Integrals)
