"""The parts of the jobs that need no electrons: on springs with an exact Hessian, and against PySCF."""

from types import SimpleNamespace

import numpy as np
import pytest
from ase.build import molecule as built
from hypothesis import given, settings
from hypothesis import strategies as st
from molecules import molecule
from pyscf.data import nist
from pyscf.hessian import thermo
from pytest import approx
from scipy.spatial.transform import Rotation

from pyscf_cm import WCM
from pyscf_cm.host import atoms
from pyscf_cm.jobs.molecules import displacements, scan
from pyscf_cm.jobs.molecules.modes import Vibrations
from pyscf_cm.structure import point_group

# The symmetry number, and the most gradients that a Hessian may take.
SHAPES = {
    "H2O": (2, 6), "NH3": (3, 6), "CH4": (12, 3), "C6H6": (12, 6), "CO2": (2, 3), "HCN": (1, 6), "C2H6": (6, 6),
    "CH3OH": (1, 22), "H2O2": (2, 12), "C3H4_D2d": (4, 7),
}  # fmt: skip


def shape(name, seed=0):
    own = built(name)
    places = Rotation.random(random_state=seed).apply(own.positions / nist.BOHR) + np.array([1, 2, 3])
    return own.get_chemical_symbols(), places


def springs(symbols, positions):
    """The gradient of a pair potential, and last a dipole, both of which have the atoms' symmetry."""
    sizes = np.array([len(symbol) + ord(symbol[0]) / 50 for symbol in symbols])
    bonds = positions[:, None] - positions
    weights = np.exp(-np.linalg.norm(bonds, axis=2) / sizes / sizes[:, None])
    return np.vstack([(weights[:, :, None] * bonds).sum(axis=1), np.einsum("ab,a,abx->x", weights, sizes, bonds)])


@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
@pytest.mark.parametrize("name", SHAPES)
def test_symmetry_saves_gradients_and_keeps_the_hessian(name, seed):
    symbols, places = shape(name, seed)
    noise = np.random.default_rng(seed).uniform(-4e-3, 4e-3, places.shape)
    rough = point_group.find(places + noise, symbols, 0.06)
    group = point_group.find(places := rough.positions, symbols, displacements.SYMMETRIC)
    assert rough.symmetry_number == group.symmetry_number == SHAPES[name][0]
    plan, step, size = displacements.moves(group), 1e-4, len(symbols)
    assert displacements.count(plan) <= SHAPES[name][1]

    def change(atom, direction):
        return (
            springs(symbols, places + step * np.outer(np.eye(size)[atom], direction)) - springs(symbols, places)
        ) / step

    changes = [np.array([change(m.atom, sign * m.direction) for sign in (1, -1)[: 1 + m.both]]) for m in plan]
    plain = [[(change(atom, axis) - change(atom, -axis)) / 2 for axis in np.eye(3)] for atom in range(size)]
    assert displacements.assemble(group, plan, changes) == approx(np.array(plain), abs=1e-7)


def on_springs(name):
    symbols, places = shape(name)
    mol = molecule(list(zip(symbols, point_group.find(places, symbols, 0.01).positions, strict=True)), unit="bohr")
    size = 3 * mol.natm
    root = np.random.default_rng(0).normal(size=(size, size)) * np.geomspace(1e-3, 0.3, size)
    hessian = (root @ root.T + 1e-3 * np.eye(size)).reshape(mol.natm, 3, mol.natm, 3).transpose(0, 2, 1, 3)
    charges = np.multiply.outer(np.arange(mol.natm) - (mol.natm - 1) / 2, np.eye(3))
    return Vibrations(
        WCM(mol), displacements.Curvature(-1.0, np.zeros((mol.natm, 3)), hessian, charges, 0), atoms.masses(mol)
    )


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize("name", ["H2O", "CO2", "CH4", "CH3OH"])
def test_modes_and_heat_are_pyscfs(name, soft):
    modes = on_springs(name)
    theirs = thermo.harmonic_analysis(modes.mol, modes.hessian)
    assert modes.wavenumbers == approx(theirs["freq_wavenumber"], rel=1e-6)
    heat = thermo.thermo(SimpleNamespace(mol=modes.mol, e_tot=-1.0), theirs["freq_au"], 250, 2e5, qrrho=soft)
    ours = modes.thermo(250, 2e5, quasi_harmonic=soft)
    found = ours.zero_point, ours.enthalpy, ours.free_energy, ours.symmetry_number
    assert found == approx([heat[key][0] for key in ("ZPE", "H_tot", "G_tot", "sym_number")], abs=1e-7)


def test_isotopes_the_standard_state_and_the_unit_of_intensity():
    water, fluoride = on_springs("H2O"), on_springs("HF")
    assert [water.with_isotopes(own).symmetry_number for own in ({1: "D"}, {1: "D", 2: 2.0141}, {0: 18})] == [1, 2, 2]
    crowding = water.thermo(concentration=1).free_energy - water.thermo().free_energy
    assert 627.5095 * crowding == approx(1.894, abs=1e-3)  # R T ln 24.47
    assert fluoride.intensities == approx([974.88 / 4 * (1 / fluoride.masses).sum()], rel=1e-4)
    for wrong in ({0: "D"}, {3: 2.0}, {1: -1}, [1, 2]):
        with pytest.raises(ValueError, match=r"atom|masses"):
            water.with_isotopes(wrong)
    with pytest.raises(ValueError, match="temperature"):
        water.thermo(-5)


def test_the_scanned_coordinate_is_found():
    def frames(change, values):
        for value in values:
            change(own := built("H2O2"), value)
            yield molecule(list(zip(own.get_chemical_symbols(), own.positions, strict=True)))

    label, found = scan.coordinate(list(frames(lambda own, x: own.set_dihedral(2, 0, 1, 3, x), (120, 160, 200, 240))))
    assert label.startswith("dihedral") and found == approx([120, 160, 200, 240])
    label, found = scan.coordinate(list(frames(lambda own, x: own.set_distance(0, 2, x, fix=0), (0.9, 1.0, 1.2))))
    assert label.startswith("bond O0-H2") and found == approx([0.9, 1.0, 1.2])
