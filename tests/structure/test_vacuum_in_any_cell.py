"""The dimension of a structure, whichever lattice vectors describe it."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, graphene, molecule, nanotube
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from structures import graphite, unimodular, urea

from pyscf_cm.structure import bonding, vacuum

SHAPES = {
    "water": (Atoms(molecule("H2O"), cell=[7.5] * 3), 0),
    "benzene": (Atoms(molecule("C6H6"), cell=[13, 12, 9]), 0),
    "tube": (nanotube(4, 4, length=1, vacuum=5), 1),
    "graphene": (graphene(vacuum=6), 2),
    "adsorbate": (fcc111("Al", (1, 1, 2), vacuum=9) + Atoms("Ar", [(0, 0, 15)]), 2),
    "graphite": (graphite(), 3),
    "urea": (urea(), 3),
    "xenon": (bulk("Xe", a=6.2), 3),
}


@pytest.mark.parametrize("name", SHAPES)
@settings(max_examples=6)
@given(seed=st.integers(0, 1000))
def test_a_structure_has_its_dimension_in_any_cell(name, seed):
    (own, dimension), random = SHAPES[name], np.random.default_rng(seed)
    atoms = Atoms(
        own.numbers, own.positions + random.normal(size=3), cell=unimodular(random) @ own.cell.array, pbc=True
    )
    atoms.wrap()
    found = vacuum.opened(atoms)
    assert found.pbc.sum() == dimension and found.get_volume() == approx(own.get_volume())
    assert np.sort(bonding.bonds(found).lengths) == approx(np.sort(bonding.bonds(atoms).lengths))
    steps = own.cell.scaled_positions(found.positions - atoms.positions)
    assert steps == approx(steps.round(), abs=1e-8)
    if dimension == 2:
        assert np.ptp(found.positions[:, 2]) == approx(np.ptp(own.positions[:, 2]))
