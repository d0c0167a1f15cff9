"""The k meshes and q points that the jobs pick, with no run."""

import itertools

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene
from ase.spacegroup import crystal
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from structures import unimodular

from pyscf_cm.methods.plane_waves import primitive, sampling
from pyscf_cm.methods.plane_waves.accuracy import LEVELS, Reach
from pyscf_cm.pbc.reciprocal.zone import Grid
from pyscf_cm.structure import lattices, symmetry


def space(atoms):
    return sampling.Space(atoms.cell.array, atoms.pbc)


def nearest_alias(points, atoms):
    """The shortest lattice vector over which the mean of exp(iq.R) is not zero, by plain search."""
    steps = np.array([s for s in itertools.product(*(range(-14, 15) if flag else [0] for flag in atoms.pbc)) if any(s)])
    sizes = abs(np.exp(2j * np.pi * steps @ points.T).mean(axis=1))
    return np.linalg.norm(steps[sizes > 1e-9] @ atoms.cell.array, axis=1).min()


lengths, angles = st.floats(3.5, 12), st.floats(75, 112)


@settings(max_examples=12)
@given(lengths, lengths, lengths, angles, angles, st.booleans())
def test_the_points_reach_as_far_as_asked_and_stay_on_the_mesh(a, b, c, alpha, beta, bulky):
    atoms = Atoms("Ar", cell=[a, b, c, alpha, beta, 90], pbc=[True, True, bulky])
    reach = LEVELS["normal"].molecular
    found = sampling.choose(space(atoms), reach, LEVELS["normal"].skew)
    assert Grid(found.kmesh).holds(found.qpoints)
    assert (found.qpoints % 1).any(axis=1).all()
    assert nearest_alias(found.qpoints, atoms) >= reach.q * (1 - 2 * lattices.STRAIN)
    assert nearest_alias(Grid(found.kmesh).points, atoms) >= reach.k
    assert bulky or (found.kmesh[2] == 1 and not found.qpoints[:, 2].any())


@pytest.mark.parametrize(
    "atoms", [bulk("Si"), bulk("Fe"), bulk("Mg"), bulk("Bi"), bulk("In"), graphene(vacuum=5)], ids=str
)
def test_the_k_mesh_keeps_the_symmetry(atoms):
    found = sampling.choose(space(atoms), Reach(15, 7), 1e-3)
    points = Grid(found.kmesh, tuple(np.divide(found.kshift, found.kmesh) / 2))
    for rotation in symmetry.rotations(atoms):
        assert points.holds(points.points @ rotation)
        assert sampling.fewest(found.qpoints @ rotation) == approx(found.qpoints)


def test_a_cubic_cell_gets_the_staggered_points():
    found = sampling.choose(space(Atoms("Ar", cell=[5, 5, 5], pbc=True)), Reach(9.5, 8.2), 1e-4)
    assert found.kmesh == (2, 2, 2)
    assert sorted((2 * found.qpoints).tolist()) == [[0, 0, 1], [0, 1, 0], [1, 0, 0], [1, 1, 1]]


def test_skew_is_the_error_of_a_dipole_sum():
    """One q at the corner of a flat zone sees waves along the plane alone; a cube has no preferred direction."""
    corner = np.full((1, 3), 0.5)
    assert space(Atoms("Ar", cell=[9, 9, 9], pbc=True)).skew(corner, 8) == approx(0, abs=1e-12)
    small, large = (space(Atoms("Ar", cell=np.array([9, 9, 20]) * x, pbc=True)).skew(corner, 8 * x) for x in (1, 2))
    assert small > 1e-4 and large == approx(small / 8)


@pytest.mark.parametrize("kmesh", [(4, 4, 4), (5, 5, 5), (6, 6, 6), (1, 1, 1)])
def test_a_users_mesh_is_kept_and_the_fluid_gets_a_denser_one_if_it_must(kmesh):
    found = sampling.on_mesh(space(bulk("Si")), kmesh, (0, 0, 0), Reach(20, 7), 1e-3)
    assert found.kmesh == kmesh and (found.fluid_kmesh is None) == (kmesh[0] % 2 == 0)
    assert Grid(found.fluid_kmesh or kmesh).holds(found.qpoints) and nearest_alias(found.qpoints, bulk("Si")) >= 7


@settings(max_examples=10)
@given(st.sampled_from([bulk("Si"), bulk("Fe"), bulk("Mg"), bulk("In")]), st.integers(0, 1000))
def test_the_meshes_are_the_same_in_any_cell_and_under_a_small_strain(atoms, seed):
    random, other = np.random.default_rng(seed), atoms.copy()
    other.cell = unimodular(random) @ atoms.cell.array @ (np.eye(3) + random.uniform(-2e-3, 2e-3, (3, 3)))
    first, second = (sampling.choose(space(lattices.standard(a)), Reach(14.7, 6.9), 1e-3) for a in (atoms, other))
    assert (first.kmesh, first.kshift) == (second.kmesh, second.kshift) and first.qpoints == approx(second.qpoints)


@pytest.mark.parametrize(
    "atoms", [bulk("Si", cubic=True), bulk("Li", cubic=True), bulk("Mg") * (2, 2, 1), graphene(vacuum=5) * (2, 2, 1)]
)
def test_a_primitive_cell_has_the_very_points_of_its_supercell(atoms):
    given = sampling.choose(space(atoms), Reach(15, 7), 1e-3)
    small, found = primitive.unfolded(atoms, given)
    back = np.linalg.solve(small.cell.array.T, atoms.cell.array.T)
    ours, theirs = (Grid(s.kmesh, tuple(np.divide(s.kshift, s.kmesh) / 2)) for s in (found, given))
    assert len(small) < len(atoms) and ours.size * len(small) == theirs.size * len(atoms)
    assert theirs.holds(ours.points @ back) and found.count * len(small) == given.count * len(atoms)
    assert sampling.fewest(found.qpoints @ back) == approx(given.qpoints)


def test_a_stack_has_the_points_of_its_layer():
    atoms = crystal("C2", [(0, 0, 0.25), (1 / 3, 2 / 3, 0.25)], spacegroup=194, cellpar=[2.46, 2.46, 6.7, 90, 90, 120])
    along, reach = np.array([True, True, False]), Reach(20, 9)
    own = sampling.choose(sampling.Space(atoms.cell.array, along), reach, 1e-4)
    whole = sampling.stacked(own, space(atoms), ~along, reach, None)
    assert whole.kmesh[:2] == own.kmesh[:2] and whole.kshift[:2] == own.kshift[:2]
    assert Grid(whole.kmesh).holds(whole.qpoints)
    assert sampling.fewest(whole.qpoints * along) == approx(sampling.fewest(own.qpoints))


def test_a_hexagonal_mesh_is_not_shifted_in_the_plane_even_with_no_symmetry():
    atoms = Atoms("HeNeAr", [(0, 0, 0), (1.6, 0.3, 0.9), (0.4, 2.2, 2)], cell=[5, 5, 4, 90, 90, 120], pbc=True)
    assert space(atoms).shift((4, 4, 2)) == (0, 0, 1)
