"""Distant sheets, against the laws that they must follow."""

import numpy as np
import pytest
import scipy.integrate
from crystals import LDA, converge, on_symmetric_mesh
from pyscf import dft as molecular_dft
from pyscf.pbc import gto
from pytest import approx


@pytest.mark.parametrize("fluids", ["single", "orbital", "feynman"])
def test_sheets_of_atoms_attract_as_the_inverse_fourth_power(fluids):
    """The atoms are so far apart that the sheets' law follows from their C6: -pi C6 / (2 A D^4) for each atom."""
    side = 6.0
    cell = gto.M(
        a=np.diag([side, side, 8.0]), atom="He 0 0 1", basis={"He": [[0, [0.8, 0.6], [0.3, 0.5]]]}, pseudo="gth-pade",
        mesh=[29, 29, 37], verbose=0,
    )  # fmt: skip
    options = {"fluids": fluids, "omega": 0.3}
    distances = np.array([100.0, 200.0, 400.0])
    mf = converge(cell, [1, 1, 1] if fluids == "feynman" else [2, 2, 2])
    energies = mf.CMRPA(ke_cutoff=1.5, **options).layer_interaction(distances)
    assert np.diff(np.log(-energies)) / np.log(2) == approx([-4, -4], abs=0.02)
    c6 = molecular_dft.RKS(cell.to_mol(), xc=LDA).run().CMRPA(**options).c6()
    assert energies[-1] == approx(-np.pi * c6 / (2 * cell.lattice_vectors()[0, 0] ** 2 * 400**4), rel=0.05)


def test_metal_sheets_attract_through_their_plasmons():
    """Two plasmons with omega^2 = 2 pi n q (1 +- exp(-qD)).

    All of n counts, since the pseudopotential is local and the cutoff is below the lattice's first wave in the plane.
    """
    shells = [[0, [0.3, 1.0]]]
    cell = gto.M(
        a=np.diag([1.8, 1.8, 8.0]), atom="H 0 0 0", basis=shells, pseudo="gth-pade", mesh=[7, 7, 25], verbose=0
    )
    mf = on_symmetric_mesh(cell, [6, 6, 1]).smearing(0.03).run()
    distances, area = np.array([2000.0, 4000.0]), cell.lattice_vectors()[0, 0] ** 2
    shape = scipy.integrate.quad(lambda y: y**1.5 * ((1 + np.exp(-y)) ** 0.5 + (1 - np.exp(-y)) ** 0.5 - 2), 0, 20)[0]
    expected = area * np.sqrt(2 * np.pi / area) * shape / (4 * np.pi) * distances**-2.5
    assert mf.CMRPA(fluids="feynman", ke_cutoff=1.5).layer_interaction(distances) == approx(expected, rel=0.01)
