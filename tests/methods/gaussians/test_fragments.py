"""Fragments as people write them, and the states of open shells."""

import numpy as np
import pytest
from molecules import molecule
from pyscf import gto
from pytest import approx

from pyscf_cm import interaction_energy
from pyscf_cm.host import atoms

KCAL = 627.5095
MIDBOND = [[0, [0.6, 1.0]], [1, [0.4, 1.0]]]


@pytest.mark.slow
def test_an_open_shell_complex_is_in_its_lowest_state_however_it_is_turned():
    radical = molecule("O 0 0 0; H 0 0 -0.97", "6-31+g*", spin=1)
    partners = "H 1.6 0 .92; F 2.4 0 1.38", "H 0 1.6 .92; F 0 2.4 1.38"
    for partner in partners:
        result = interaction_energy(radical, molecule(partner, "6-31+g*"))
        assert KCAL * result.total == approx(-6.48, abs=0.01)
        whole, own = (calculation.mf.make_rdm1() for calculation in result.calculations[:2])
        assert abs((whole[0] - whole[1]) - (own[0] - own[1])).max() < 0.05


def test_two_bases_for_one_element():
    first, second = molecule("He", "aug-cc-pvdz"), molecule("He 0 0 3", "cc-pvdz")
    labelled = molecule("He1 0 0 0; He2 0 0 3", {"He1": "aug-cc-pvdz", "He2": "cc-pvdz"})
    partner = molecule("He 0 0 6", "6-31g")
    expected = interaction_energy(labelled, partner).total
    assert interaction_energy(first + second, partner).total == approx(expected, abs=1e-9)
    scanner = (first + second).HF().CMRPA(fluids="orbital", order=2).as_scanner()
    fresh = labelled.HF().run().CMRPA(fluids="orbital", order=2).e_tot
    assert scanner(f"He 0 0 0; He 0 0 {labelled.atom_coord(1)[2]}") == approx(fresh, abs=1e-8)


def test_two_core_potentials_for_one_element():
    parts = [molecule(f"Xe 0 0 {z}", name, ecp=name) for z, name in ((0, "def2-svp"), (4, "lanl2dz"))]
    both = parts[0] + parts[1]
    rebuilt = atoms.assemble([(both, True)])
    assert rebuilt.nelectron == 26 + 8
    for integral in ("int1e_nuc", "ECPscalar"):
        assert rebuilt.intor(integral) == approx(both.intor(integral), abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("label", "basis"),
    [
        ("X", {"He": "6-31g", "X": MIDBOND}),
        ("ghost", {"He": "6-31g", "ghost": MIDBOND}),
        ("X1", {"He": "6-31g", "X1": MIDBOND}),
        ("ghost-He", {"He": "6-31g"}),
        ("X-He", "6-31g"),
    ],
)
def test_midbond_functions(label, basis):
    """The reference has the same functions on a labelled ghost of helium."""
    partner = molecule("He 0 0 3")
    mol = molecule(f"He 0 0 0; {label} 0 0 1.5", basis)
    shells = gto.load("6-31g", "He") if "He" in label else MIDBOND
    plain = molecule("He 0 0 0; ghost-He1 0 0 1.5", {"He": "6-31g", "ghost-He1": shells})
    result, expected = (interaction_energy(own, partner) for own in (mol, plain))
    assert result.calculations[0].mol.nao == mol.nao + 2
    assert KCAL * result.total == approx(KCAL * expected.total, abs=2e-3)
    assert np.isfinite(result.partition().atoms).all()
