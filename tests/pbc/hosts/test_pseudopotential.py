"""The projectors of GTH pseudopotentials."""

import numpy as np
import pytest
from pyscf import dft, gto
from pyscf.pbc.gto import pseudo
from pytest import approx

from pyscf_cm.pbc.hosts.gaussian import pseudopotential


@pytest.mark.parametrize("symbol", ["Si", "Ge", "Au"])
def test_projectors_in_space_and_on_plane_waves_give_pyscfs_matrix(symbol):
    basis = {symbol: [[angular, [0.7, 1.0]] for angular in range(4)]}
    mol = gto.M(atom=f"{symbol} 0.1 0.2 0.3", basis=basis, pseudo="gth-pade", spin=None, verbose=0)
    (atom,) = pseudopotential.projectors(mol)
    grids = dft.Grids(mol).set(level=4, prune=None).build()
    values = atom.in_space(grids.coords - atom.position) * grids.weights
    overlaps = values[:, 0] @ mol.eval_gto("GTOval", grids.coords)
    cell = mol.to_cell(box=40 * np.eye(3))
    assert overlaps.T @ atom.coupling @ overlaps == approx(pseudo.pp_int.get_pp_nl(cell), abs=1e-6)
    wave = np.array([0.4, -0.3, 0.9])
    integrals, spectrum = values @ np.exp(-1j * grids.coords @ wave), atom.transform(wave[None])
    assert integrals == approx(spectrum * np.append(1, 1j * wave), abs=1e-6)
