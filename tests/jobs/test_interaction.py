"""The recipe for binding energies."""

import functools

import numpy as np
import pytest
from ase.data import s22
from molecules import WATER, molecule
from pytest import approx

from pyscf_cm import RSH, interaction_energy

KCAL = 627.5095


def fragments(name):
    entry = s22.data[name]
    atoms, split = list(zip(entry["symbols"], entry["positions"], strict=True)), entry["dimer atoms"][0]
    return molecule(atoms[:split], "aug-cc-pvdz"), molecule(atoms[split:], "aug-cc-pvdz")


@functools.cache
def water_dimer():
    return interaction_energy(*fragments("Water_dimer"))


def test_water_dimer_gives_the_reference_values():
    result = water_dimer()
    assert [result.mean_field * KCAL, result.correlation * KCAL] == approx([-4.593, -0.733], abs=0.002)
    assert result.total == result.mean_field + result.correlation


@pytest.mark.parametrize(("name", "c6"), [("Water_dimer", 49.1), ("Methane_dimer", 128.5)])
def test_the_recipes_c6(name, c6):
    cm = RSH(fragments(name)[0]).run().CMRPA(fluids="orbital", omega=0.5).set_frozen()
    assert cm.c6() == approx(c6, abs=0.1)


def test_the_partition_adds_up_and_finds_the_hydrogen_bond():
    result = water_dimer()
    partition = result.partition()
    assert partition.pairs.sum() == approx(result.correlation, abs=1e-9)
    assert partition.atoms.sum() == approx(result.correlation, abs=1e-9)
    assert sorted(partition.fragments) == [0] * 4 + [1] * 4
    assert partition.dispersion < result.correlation < 0
    assert partition.atoms[2] < partition.atoms[1]  # the donated hydrogen, and the free one


@pytest.mark.slow
@pytest.mark.parametrize(
    ("atom", "charge", "spin", "other_spin"), [("He", 0, 0, 0), ("Li", 1, 0, 0), ("Li", 0, 1, 0), ("H", 0, 1, -1)]
)
def test_shared_work_equals_three_separate_calculations(atom, charge, spin, other_spin):
    other = "N" if other_spin else "Ne"
    other_spin *= 3

    def parts(first, second, guess=None, **options):
        mf = RSH(molecule(f"{first} 0 0 0; {second} 0 0 3.4", "6-31+g", **options))
        mf = (mf.to_uks(mf.xc) if other_spin else mf).set(conv_tol=1e-10).run(guess)
        cm = mf.CMRPA(fluids="orbital", omega=0.5, order=3, grids=2).set_frozen().run()
        return np.array([mf.e_tot, cm.e_corr_lr]), np.asarray(mf.make_rdm1())

    first, own = parts(atom, f"ghost-{other}", charge=charge, spin=spin)
    second, others = parts(f"ghost-{atom}", other, spin=other_spin)
    # From the default guess, an antiparallel pair need not find that state.
    dimer, _ = parts(atom, other, own + others if other_spin else None, charge=charge, spin=spin + other_spin)
    result = interaction_energy(
        molecule(atom, "6-31+g", charge=charge, spin=spin),
        molecule(f"{other} 0 0 3.4", "6-31+g", spin=other_spin),
        order=3,
        grids=2,
    )
    assert [result.mean_field, result.correlation] == approx(dimer - first - second, abs=2e-7)
    assert result.partition().pairs.sum() == approx(result.correlation, abs=1e-9)


@pytest.mark.slow
def test_a_binding_curve_is_smooth():
    distances = np.linspace(2.9, 3.4, 6)
    curve = [
        interaction_energy(molecule("Ne", "6-31+g*"), molecule(f"H 0.3 0 {z}; H 0.3 0.74 {z}", "6-31+g*")).total * KCAL
        for z in distances
    ]
    assert np.polynomial.Polynomial.fit(distances, curve, 3)(distances) == approx(curve, abs=0.002)
    assert np.ptp(curve) > 0.004


@pytest.mark.parametrize(("atom", "spin"), [("Li", 1), ("Be", 0), ("Mg", 0)])
def test_shells_with_one_centre_do_not_mix(atom, spin):
    """If they did, the atom's own correlation would differ in the dimer, and swamp the dispersion."""
    result = interaction_energy(molecule(atom, "6-31+g", spin=spin), molecule("He 0 0 5", "6-31+g"), order=3)
    assert result.correlation == approx(result.partition().dispersion, rel=0.15)


def test_far_fragments_add():
    result = interaction_energy(molecule("Ne"), molecule("He 0 0 25"))
    assert abs(result.correlation) < 1e-9
    assert abs(result.total) < 1e-6


@pytest.mark.parametrize(
    ("second", "options", "error", "message"),
    [
        ("He 0 0 0.2", {}, ValueError, "overlap"),
        ("He 0 0 3", {"order": 0}, ValueError, "at least 1"),
        ("He 0 0 3", {"omega": 0}, ValueError, "omega"),
        ("He 0 0 3", {"scf_options": {"maxcycle": 3}}, TypeError, "max_cycle"),
        ("He 0 0 3", {"scf_options": {"max_cycle": 1}}, RuntimeError, "SCF of fragment A.*did not converge"),
    ],
)
def test_bad_input(second, options, error, message):
    with pytest.raises(error, match=message):
        interaction_energy(molecule(WATER), molecule(second), **options)
