"""A result is what it is called: a minimum, a ground state, the same molecule, each structure once."""

import json

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule as built
from ase.collections import g2
from hypothesis import given, settings
from hypothesis import strategies as st
from molecules import molecule
from pytest import approx
from scipy.spatial.transform import Rotation

import pyscf_cm
from pyscf_cm import WCM
from pyscf_cm.ase import WCMCalculator
from pyscf_cm.cli import command
from pyscf_cm.host import spin
from pyscf_cm.jobs.molecules import saddles
from pyscf_cm.structure import point_group

PLANAR = "N 0 0 0; H 1 0 0; H -0.5 0.8660254 0; H -0.5 -0.8660254 0"
BOHR = 0.52917721


def height(calc):
    nitrogen, *hydrogens = calc.mol.atom_coords()
    return np.linalg.norm(nitrogen - np.mean(hydrogens, axis=0))


def test_planar_ammonia_goes_on_to_its_pyramid():
    start = WCM(molecule(PLANAR, "sto-3g"))
    saddle, lowest = start.optimise(keep_symmetry=True), start.optimise()
    assert height(saddle) < 1e-6 and height(lowest) > 0.6 and lowest.e_tot < saddle.e_tot - 5e-3
    assert not len(lowest.vibrations().imaginary)


@pytest.mark.slow
def test_an_open_shell_and_a_constrained_molecule_leave_their_saddles_too():
    linear = WCM(molecule("N 0 0 0; H 0 0 1; H 0 0 -1", "sto-3g", spin=1)).optimise()
    assert height(linear) > 0.4
    held = WCM(molecule(PLANAR, "sto-3g")).optimise(constraints="$freeze\ndistance 1 2\n")
    assert height(held) > 0.6 and np.linalg.norm(np.diff(held.mol.atom_coords()[:2], axis=0)) == approx(1 / BOHR, 1e-3)


@settings(max_examples=10)
@given(st.sampled_from(["C2H6", "C6H6", "CH3COOH", "CO2", "CH4"]), st.integers(0, 100), st.booleans())
def test_a_negative_curvature_is_found_in_any_species(name, seed, is_saddle):
    atoms, random = built(name), np.random.default_rng(seed)
    group = point_group.find(atoms.positions / BOHR, atoms.numbers, 0.01)
    operations, size = saddles._matrices(group), 3 * len(atoms)
    model = 0.3 * np.eye(size)
    hessian = np.mean(operations @ (model + np.diag(random.uniform(0, 0.3, size))) @ operations.swapaxes(1, 2), axis=0)
    rigid = np.linalg.svd(saddles._rigid(group.positions))[2][: 5 + (name != "CO2")]
    free = (np.eye(size) - operations.mean(axis=0)) @ (np.eye(size) - rigid.T @ rigid)
    levels, vectors = np.linalg.eigh(free.T @ hessian @ free)
    chosen = abs(levels - random.choice(levels[levels > 0.1])) < 1e-9
    hessian -= is_saddle * (vectors[:, chosen] * (levels[chosen] + 0.01)) @ vectors[:, chosen].T
    found = saddles.downhill(group, lambda move: hessian @ move.ravel(), model, np.zeros((0, size)), True)
    assert (found is not None) == is_saddle and (not is_saddle or found.ravel() @ hessian @ found.ravel() < 0)


def test_an_optimisation_that_makes_a_bond_is_an_error_that_keeps_its_geometry():
    start = WCM(molecule("H 0 0 0; H 0 0 1.3", "6-31g"))
    with pytest.raises(RuntimeError, match=r"made the bond H0-H1.*reactive=True") as caught:
        start.optimise()
    allowed = start.optimise(reactive=True)
    assert caught.value.last.e_tot == approx(allowed.e_tot) and "made the bond" in allowed.warnings[-1]


def test_the_same_minimum_counts_once():
    starts = [molecule(text, "6-31g") for text in ("H 0 0 0; H 0 0 0.7", "H 0 0 0; H 0.5 0.5 0.3")]
    result = pyscf_cm.rank(starts, optimise=True)
    assert sorted(result.populations) == [0, 1] and len(result.duplicates) == 1 and "the same as" in str(result)
    assert not pyscf_cm.rank(starts).duplicates


@given(st.integers(0, 1000))
def test_a_turned_and_renumbered_molecule_is_the_same_but_its_mirror_image_is_not(seed):
    random = np.random.default_rng(seed)
    places, kinds, order = 3 * random.normal(size=(7, 3)), np.array([1, 1, 1, 6, 6, 7, 8]), random.permutation(7)
    other = Rotation.random(random_state=seed).apply(places + 0.01 * random.normal(size=(7, 3)))[order] + 1
    assert point_group.are_congruent(places, other, [kinds, kinds[order]], 0.2)
    assert not point_group.are_congruent(places, -other, [kinds, kinds[order]], 0.2)


def test_there_is_no_free_energy_away_from_a_stationary_point():
    found = WCM(molecule("H 0 0 0; H 0 0 0.85", "6-31g")).vibrations()
    assert found.as_dict()["thermo"] is None and "no free energy" in str(found)
    with pytest.raises(ValueError, match="Optimise it first"):
        found.thermo()


@pytest.mark.parametrize("name", ["O2", "NH", "CH2_s3B1d", "SiH2_s3B1d", "P", "H2O", "OH", "C6H6", "CH3CH2SH", "N2"])
def test_the_spin_is_in_doubt_where_the_measured_state_has_more_than_the_least(name):
    is_high = g2[name].get_initial_magnetic_moments().sum() > 1.5
    assert spin.is_in_doubt(g2[name].numbers.tolist(), g2[name].positions / BOHR) == is_high


@pytest.mark.parametrize(("rings", "is_in_doubt"), [(5, False), (8, True)])
def test_an_acene_has_a_clear_spin_until_it_is_long_enough_to_be_a_diradical(rings, is_in_doubt):
    x = 1.22 * np.arange(-rings, rings + 1)
    half = [(6, at, 1.41 if step % 2 else 0.72) for step, at in enumerate(x)] + [(1, at, 2.5) for at in x[1::2]]
    half += [(1, sign * (x[-1] + 0.94), 1.26) for sign in (1, -1)]
    numbers, places = 2 * [row[0] for row in half], np.array([(a, sign * b, 0) for sign in (1, -1) for _, a, b in half])
    assert spin.flip(numbers, places / BOHR)[0] < spin.CLEAR_GAP
    assert spin.is_in_doubt(numbers, places / BOHR) == is_in_doubt


def test_a_calculator_takes_the_atoms_moments_or_finds_the_spin():
    stated, bare = built("NH"), Atoms("NH", built("NH").positions)
    triplet = WCM(molecule(list(zip("NH", stated.positions, strict=True)), "sto-3g", spin=2)).kernel() * 27.211386
    for atoms in (stated, bare):
        assert WCMCalculator(basis="sto-3g", verbose=0).get_potential_energy(atoms) == approx(triplet, abs=1e-4)


class TestCommand:
    @pytest.fixture
    def call(self, tmp_path, monkeypatch, capsys):
        def result(atoms, *flags, comment=""):
            rows = [row.strip() for row in atoms.split(";")]
            (tmp_path / "in.xyz").write_text("\n".join([str(len(rows)), comment, *rows, ""]))
            code, printed = command.main(["in.xyz", "--basis", "sto-3g", "--json", *flags]), capsys.readouterr()
            return printed.err if code else json.loads(printed.out)

        monkeypatch.chdir(tmp_path)
        return result

    def test_oxygen_is_a_triplet_unless_it_is_told_otherwise(self, call):
        oxygen = "O 0 0 0; O 0 0 1.21"
        found, singlet = call(oxygen), call(oxygen, comment="multiplicity=1")
        assert (found["spin"], singlet["spin"]) == (2, 0) and found["e_tot"] < singlet["e_tot"] - 0.04
        assert [part["spin"] for part in call(f"{oxygen}; He 3 0 0")["fragments"]] == [2, 0]
        assert "ambiguous. Give --spin" in call(f"{oxygen}; O 3.5 0 0; O 3.5 0 1.21")

    def test_a_ring_with_no_hydrogens_is_refused(self, call):
        ring = "; ".join("C {} {} {}".format(*place) for place in built("C6H6").positions[:6])
        assert "Hydrogens seem to be missing" in call(ring)

    def test_an_earlier_result_is_never_overwritten(self, call, tmp_path):
        (tmp_path / "in_opt.xyz").write_text("mine")
        assert call("H 0 0 0; H 0 0 0.75", "--opt")["geometry_file"] == "in-2_opt.xyz"
        assert (tmp_path / "in_opt.xyz").read_text() == "mine"

    def test_warnings_are_in_the_json_and_survive_a_resume(self, call):
        flags = "--folder", "steps", "--charges", "1", "0", "--spins", "1", "0", "--fragments", "0", "1"
        first, again = (call("He 0 0 0; He 0 0 1.1", *flags)["warnings"] for _ in range(2))
        assert first == again and any("diffuse" in text for text in first) and any("has changed" in t for t in first)
