"""What the k points' symmetry saves must change nothing."""

import functools
import itertools

import numpy as np
import pytest
from crystals import LDA, SOFT_ALUMINIUM, fcc
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf.pbc import dft, gto
from pytest import approx

from pyscf_cm.pbc.reciprocal import symmetry

SHELLS = [[0, [0.3, 1.0]], [1, [0.3, 1.0]]]
HEXAGONAL = np.array([[3.4, 0, 0], [-1.7, 1.7 * 3**0.5, 0], [0, 0, 3.6]])


def cell_of(name):
    if name == "glide planes":
        return fcc("Si Si", 5.43, 12, SHELLS), (2, 2, 2)
    if name == "no inversion":
        return fcc("Al P", 5.45, 12, SHELLS), (2, 2, 2)
    if name == "a mesh of less symmetry":
        return fcc("Al", 4.05, 9, SOFT_ALUMINIUM), (4, 2, 2)
    atoms = [("Al", (0, 0, 0)), ("Al", np.array([1 / 3, 2 / 3, 1 / 2]) @ HEXAGONAL)]
    return gto.M(a=HEXAGONAL, atom=atoms, basis=SHELLS, pseudo="gth-pade", mesh=[12] * 3, verbose=0), (3, 3, 2)


@functools.cache
def both_forms(name):
    """The same orbitals with their symmetry, and as a plain list."""
    cell, mesh = cell_of(name)
    cell.build(space_group_symmetry=True, symmorphic=False)
    kpts = cell.make_kpts(mesh, space_group_symmetry=True, time_reversal_symmetry=True)
    mf = dft.KRKS(cell, kpts, xc=LDA).smearing(0.02).run(conv_tol=1e-10)
    plain = dft.KRKS(cell, kpts.kpts, xc=LDA).smearing(0.02)
    plain.mo_coeff, plain.mo_occ = kpts.transform_mo_coeff(mf.mo_coeff), kpts.transform_mo_occ(mf.mo_occ)
    return mf, plain.set(mo_energy=kpts.transform_mo_energy(mf.mo_energy), converged=True)


CRYSTALS = ["glide planes", "no inversion", "a mesh of less symmetry", "a screw axis"]


@pytest.mark.parametrize("name", CRYSTALS)
def test_the_density_and_the_total_are_those_of_the_whole_zone(name):
    ours, plain = (mf.CMRPA(fluids="feynman", omega=0.3, ke_cutoff=1.5) for mf in both_forms(name))
    assert len(ours.ground_state().stars.operations) > 2
    assert ours.e_tot == approx(plain.e_tot, abs=1e-6)
    assert ours.ground_state().density_on_mesh == approx(plain.ground_state().density_on_mesh, abs=1e-6)


@pytest.mark.parametrize("name", CRYSTALS)
@pytest.mark.parametrize(("q", "window"), [((0, 0, 0.5), 0), ((0.5, 0, 0.5), 0.1), ((1 / 3, 1 / 3, 0), 0)])
def test_the_modes_are_those_of_the_whole_zone(name, q, window):
    ours, plain = (mf.CMRPA(fluids="feynman", ke_cutoff=1.5, window=window).bare_modes(q) for mf in both_forms(name))
    responses = [own.coupling / (own.omega2 + 0.1) @ own.coupling.conj().T for own in (ours, plain)]
    assert responses[0] == approx(responses[1], abs=2e-5)


def test_grids_that_a_rotation_does_not_keep_take_every_k(monkeypatch):
    def total():
        return both_forms("a screw axis")[0].CMRPA(fluids="feynman", omega=0.3, ke_cutoff=1.5).e_tot

    expected = total()
    monkeypatch.setattr("pyscf_cm.pbc.natural_orbitals.NaturalOrbitals.is_kept_by", lambda *_: False)
    monkeypatch.setattr("pyscf_cm.pbc.reciprocal.symmetry.Stars.keep", lambda *_: False)
    assert total() == approx(expected, abs=1e-6)


CUBE = [
    np.eye(3, dtype=int)[list(order)] * signs
    for order in itertools.permutations(range(3))
    for signs in itertools.product((1, -1), repeat=3)
]


@settings(max_examples=5)
@given(st.permutations(CUBE[1:]))
def test_the_cosets_make_each_rotation_once(others):
    group = [CUBE[0], *others]
    choices = itertools.product(*symmetry.cosets(group))
    products = [functools.reduce(np.matmul, (group[index] for index in choice)).tobytes() for choice in choices]
    assert sorted(products) == sorted(own.tobytes() for own in group)
