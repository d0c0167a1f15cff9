"""Long-range exchange by quadrature, against PySCF's exact integrals and against its own differences."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from molecules import WATER, hartree_fock, molecule
from pytest import approx
from scipy.special import erf
from scipy.stats import ortho_group

from pyscf_cm.molecular.exchange import fock
from pyscf_cm.molecular.exchange.mesh import Mesh, interaction
from pyscf_cm.molecular.exchange.pairs import Exchange
from pyscf_cm.molecular.integrals import cuts
from pyscf_cm.runtime.resources import Resources

SYSTEM = f"{WATER}; F 0.3 0.2 -2.8; H 0.2 0.1 -1.87; Ne 1 2 7"
RANDOM = np.random.default_rng(0)


def mesh_of(mol, limits=cuts.NORMAL.energy):
    return Mesh(mol, 0.5, limits, Resources.default())


@pytest.fixture(scope="module")
def mf():
    return hartree_fock(SYSTEM, "6-31+g")


@pytest.fixture(scope="module")
def orbitals(mf):
    return mf.mo_coeff[:, mf.mo_occ > 0]


@pytest.fixture(scope="module")
def spin(mf, orbitals):
    return fock.Spin(mesh_of(mf.mol), orbitals, forces=True)


def test_the_interaction_is_erf_over_r():
    distances = np.geomspace(1e-4, 60, 2000)
    found = interaction(np.zeros((1, 3)), np.outer(distances, [0.6, 0, 0.8]), 0.5)[0]
    assert found == approx(erf(distances / 2) / distances, abs=2e-14)


@pytest.mark.parametrize(("limits", "error"), [(cuts.NORMAL.energy, 2e-5), (cuts.TIGHT.energy, 1e-6)])
def test_the_energy(mf, orbitals, limits, error):
    density = orbitals @ orbitals.T
    exact = np.vdot(density, mf.get_k(dm=density, omega=0.5))
    assert fock.Spin(mesh_of(mf.mol, limits), orbitals).energy == approx(exact, abs=error)


def test_weak_pairs_need_few_nodes(mf, orbitals):
    mesh, full = (mesh_of(mf.mol, cuts.NORMAL.energy._replace(weak=weak)) for weak in (cuts.NORMAL.energy.weak, 1))
    local = orbitals @ fock.localiser(mesh, orbitals)
    fewer, every = (Exchange(own, local, slopes=False) for own in (mesh, full))
    assert any(flags.any() for flags in fewer.pairs.is_weak) and not any(flags.any() for flags in every.pairs.is_weak)
    assert fewer.energy == approx(every.energy, abs=1e-6)


def test_the_rough_mesh_holds_the_most_diffuse_orbitals():
    methane = molecule("C 0 0 0; H .63 .63 .63; H -.63 -.63 .63; H -.63 .63 -.63; H .63 -.63 -.63", "aug-cc-pvdz")
    mesh = mesh_of(methane, cuts.ROUGH.scf)
    values = methane.eval_gto("GTOval", mesh.points)
    assert scipy.linalg.eigvalsh(values.T * mesh.weights @ values, mesh.overlap) == approx(1, abs=0.1)


def test_the_matrix_and_its_response(mf, orbitals, spin):
    c, exact = mf.mo_coeff, mf.get_k(dm=orbitals @ orbitals.T, omega=0.5)
    assert c.T @ spin.applied == approx(c.T @ exact @ orbitals, abs=1e-4)
    assert c.T @ spin.matrix(complete=True) @ c == approx(c.T @ exact @ c, abs=2e-3)
    change = c @ RANDOM.normal(size=orbitals.shape) @ orbitals.T / mf.mol.nao
    change += change.T
    spin = fock.Spin(mesh_of(mf.mol, cuts.NORMAL.energy._replace(pair=0.0)), orbitals)  # it moves charge far
    ours, theirs = spin.response(change, complete=True), mf.get_k(dm=change, omega=0.5)
    assert c.T @ ours @ orbitals == approx(c.T @ theirs @ orbitals, abs=1e-4)


@settings(max_examples=3)
@given(st.integers(0, 100), st.floats(0.5, 2.0))
def test_the_energy_is_quadratic_in_the_density_matrix_alone(mf, orbitals, spin, seed, scale):
    mixed = scale * orbitals @ ortho_group.rvs(orbitals.shape[1], random_state=seed)
    assert fock.Spin(mesh_of(mf.mol), mixed).energy == approx(scale**4 * spin.energy, rel=1e-9)


@pytest.mark.parametrize("room", [0, 100])
def test_the_derivatives_are_those_of_the_energy(mf, orbitals, room):
    mol, limits, step = mf.mol, cuts.NORMAL.scf._replace(level=0), 1e-4
    mesh = mesh_of(mol, limits)
    mesh.most_doubled = room
    exchange = Exchange(mesh, orbitals)
    by_orbitals, by_nuclei = exchange.derivatives(by_nuclei=True)
    along, moves = RANDOM.normal(size=orbitals.shape) / 30, RANDOM.normal(size=(mol.natm, 3))

    def slope(energy):
        return (energy(step) - energy(-step)) / (2 * step)

    def turned(h):
        return Exchange(mesh, orbitals + h * along, exchange.pairs, slopes=False).energy

    def moved(h):
        """With the same nodes and pairs: another choice of them moves the energy by its own error."""
        other = mesh_of(mol.set_geom_(mol.atom_coords() + h * moves, "bohr", inplace=False), limits)
        other.regions = [new._replace(nodes=old.nodes) for new, old in zip(other.regions, mesh.regions, strict=True)]
        return Exchange(other, orbitals, exchange.pairs).energy

    assert np.vdot(by_orbitals, along) == approx(slope(turned), abs=1e-6)
    assert np.vdot(by_nuclei, moves) == approx(slope(moved), abs=1e-6)
