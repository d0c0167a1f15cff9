"""Fragments have all that their molecule had."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from molecules import molecule
from pyscf import gto
from pytest import approx

from pyscf_cm.host import atoms, cores
from pyscf_cm.molecular.integrals import bases

UNSORTED = [[1, [0.8, 1.0]], [0, [0.3, 1.0]], [1, [0.2, 1.0]], [0, [2.0, 1.0]]]
ATTRIBUTES = {
    "unit": ["angstrom", "bohr", 0.7],
    "cart": [False, True],
    "basis": ["def2-svp", {"default": "def2-svp", "H1": UNSORTED}],
    "ecp": [{"I": "def2-svp"}, {"I": "def2-svp", "F": "ccecp"}],
    "pseudo": [None, {"He": "gth-pade"}],
    "nucmod": [{}, {"He": "G"}, {2: "G"}, {"H": lambda charge, properties: 50.0}],
    "nucprop": [{}, {"H1": {"mass": 2.014}}, {5: {"mass": 3.016, "g": 2}}],
    "magmom": [[], [0, 0, 1, -1, 0]],
    "incore_anyway": [False, True],
    "max_memory": [777, 4000],
    "verbose": [0, 1],
    "omega": [0, 0.3],
    "remark": ["a user's attribute"],
}
SHARED = ("unit", "cart", "incore_anyway", "max_memory", "verbose", "stdout", "omega", "remark")


def test_every_attribute_of_a_mole_is_tried_or_rebuilt():
    assert set(gto.Mole._keys) <= {*ATTRIBUTES, *atoms.REBUILT, "atom", "charge", "spin"}


@given(st.fixed_dictionaries({name: st.sampled_from(values) for name, values in ATTRIBUTES.items()}), st.booleans())
def test_any_attribute_reaches_the_fragments(settings, unsorted):
    mol = gto.Mole(atom="I 0 0 0; H1 0 0 2.6; F 0 0 6; H2 1.7 0 6.3; He 5 0 0", **settings).build()
    mol.omega = settings["omega"]
    if unsorted:  # as a molden file leaves them
        rows = mol.atom_shell_ids(2)
        mol._bas[rows] = mol._bas[rows[::-1]]
    groups = [0, 1], [2, 3], [4]
    parts = [atoms.select(mol, group, 0, 0, ghosts=False) for group in groups]
    ghosted = [atoms.select(mol, group, 0, 0, ghosts=True) for group in groups]
    whole = atoms.assemble([(part, True) for part in parts])

    def attraction(system):
        return system.intor("int1e_nuc") + (system.intor("ECPscalar") if len(system._ecpbas) else 0)

    for new in (whole, *ghosted):
        assert new.intor("int1e_ovlp") == approx(mol.intor("int1e_ovlp"), abs=1e-10)
    assert sum(map(attraction, ghosted)) == approx(attraction(mol), abs=1e-8)
    assert attraction(whole) == approx(attraction(mol), abs=1e-8)
    assert whole.atom_mass_list()[[1, 3, 4]] == approx(mol.atom_mass_list()[[1, 3, 4]])
    assert [whole.atom_symbol(atom) for atom in range(5)] == ["I", "H1", "F", "H2", "He"]
    assert np.array(whole.magmom) == approx(np.array(mol.magmom))
    assert bool(parts[2]._pseudo) == bool(mol._pseudo) and not parts[1]._pseudo
    for new in (whole, *parts, *ghosted):
        assert [getattr(new, name) for name in SHARED] == [getattr(mol, name) for name in SHARED]


def test_an_isotope_in_one_molecule_leaves_the_others_masses():
    heavy, xenon = molecule("H2", nucprop={"H": {"mass": 2.014}}), molecule("Xe 4 0 0", "def2-svp", ecp="def2-svp")
    assert atoms.assemble([(heavy, True), (xenon, True)]).atom_mass_list() == approx([2.014, 2.014, 131.29], abs=0.01)


@pytest.mark.parametrize(
    ("basis", "element"),
    [("ccecp-aug-cc-pvdz", "F"), ("bfd-vdz", "O"), ("gth-aug-dzvp", "F"), ("gth-dzvp", "Li"), ("def2-mtzvpp", "I"),
     ("unc-def2-svpd", "I"), ("cc-pwcvdz-pp", "Ag"), ("aug-cc-pvdz-pp", "Au"), ("ma-def2-svp", "Rb"), ("lanl2dz", "Cl"),
     ("crenbl", "C"), ("sbkjc", "N"), ("def2-tzvp", "Au"), ("stuttgart", "Br")],
)  # fmt: skip
def test_a_valence_basis_is_known_by_its_functions(basis, element):
    shells = gto.format_basis({element: basis})
    assert cores.uncovered(molecule(element, shells, spin=None)) == [element]
    assert not cores.uncovered(molecule(element, basis, spin=None, **cores.potentials(basis, [element])))


@pytest.mark.parametrize(
    ("basis", "element"),
    [("sto-3g", "Li"), ("sto-3g", "I"), ("3-21g", "Cs"), ("lanl2dz", "F"), ("def2-mtzvpp", "Br"), ("ano-rcc", "Au")],
)
def test_an_all_electron_basis_passes(basis, element):
    assert not cores.uncovered(molecule(element, basis, spin=None))
    assert not any(cores.potentials(basis, [element]).values())


@pytest.mark.parametrize("element", ["K", "Sr", "Zn", "Pd", "Ag", "I", "Xe", "Au", "Hg", "Pb"])
def test_augmented_def2_sets_count_as_diffuse(element):
    assert not any(bases.lacks_diffuse_functions(molecule(element, b, spin=None)) for b in ("def2-svpd", "def2-tzvpd"))
    assert element not in ("I", "Xe") or bases.lacks_diffuse_functions(molecule(element, "def2-svp", spin=None))
