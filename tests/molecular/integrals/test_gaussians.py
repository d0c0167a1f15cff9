import numpy as np
import pytest
from molecules import molecule
from pyscf.dft import numint
from pytest import approx

from pyscf_cm.molecular.integrals import gaussians


@pytest.mark.parametrize(("basis", "cart"), [("aug-cc-pvqz", False), ("6-31g*", False), ("6-31g*", True)])
@pytest.mark.parametrize("centre", [0.0, 9.0, 200.0])
def test_orbitals_and_density_are_pyscfs(basis, cart, centre):
    mol, random = molecule("Cl 0 0 0; H 0.3 0.2 1.3; ghost-O 3 0 0", basis, cart=cart), np.random.default_rng(0)
    points = centre + random.normal(size=(50, 3)) * np.geomspace(1e-3, 3, 50)[:, None]
    orbitals, ours = random.normal(size=(mol.nao, 4)), gaussians.Basis(mol)
    values = numint.eval_ao(mol, points, deriv=1)
    assert ours.orbitals(orbitals, points) == approx((values[0] @ orbitals).T, abs=1e-8)
    expected = numint.eval_rho(mol, values, orbitals @ orbitals.T, xctype="GGA")
    assert ours.density([orbitals, orbitals[:, :0]], points) == approx(np.array([expected, 0 * expected]), 1e-9, 1e-8)
