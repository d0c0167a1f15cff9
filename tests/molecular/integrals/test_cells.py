import numpy as np
import pytest
from molecules import molecule
from pyscf import dft
from pytest import approx

from pyscf_cm.molecular.integrals import cells


@pytest.mark.parametrize("scheme", [dft.gen_grid.original_becke, dft.gen_grid.stratmann])
def test_the_weights_are_pyscfs(scheme):
    places = 3.0 * np.array(list(np.ndindex(2, 2, 5))) + np.random.default_rng(0).uniform(-0.5, 0.5, (20, 3))
    mol = molecule(list(zip(["O", "H", "Cl", "ghost-C"] * 5, places, strict=True)), "sto-3g", unit="bohr")
    ours, theirs = (dft.Grids(mol).set(level=0, becke_scheme=scheme) for _ in range(2))
    cells.build(ours, sort_grids=False)
    theirs.build(sort_grids=False)
    assert ours.coords == approx(theirs.coords, abs=1e-14)
    assert (abs(ours.weights - theirs.weights) <= 1e-11 * abs(theirs.quadrature_weights)).all()
