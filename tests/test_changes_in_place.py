"""An object whose input is changed in place gives what a fresh one gives."""

import copy
import functools

import numpy as np
import pytest
from ase import Atoms
from hypothesis import given, settings
from hypothesis import strategies as st
from molecules import FEYNMAN, molecule
from pyscf import dft, qmmm
from pytest import approx

from pyscf_cm import WCM
from pyscf_cm.ase import WCMCalculator

OF_MOLECULE = {
    "geometry": lambda mol: mol.set_geom_("He 0 0 0; H 0 0 2.2; H 0 0.2 3.1"),
    "coordinates": lambda mol: mol.set_geom_(mol.atom_coords(unit="angstrom") * 1.1),
    "charge": lambda mol: mol.set(charge=1, spin=1, magmom=[]).build(),
    "spin": lambda mol: mol.set(spin=2, magmom=[]).build(),
    "basis": lambda mol: mol.build(basis="3-21g"),
    "nuclei": lambda mol: mol.set_nuc_mod(0, 30.0),
}
OF_MEAN_FIELD = {
    "point charge": lambda mf: mf.mm_mol.set_geom_(np.array([[2.0, 0, 1]])),
    "auxbasis": lambda mf: mf.with_df.set(auxbasis="def2-svp-ri"),
    "grid": lambda mf: mf.grids.atom_grid.update(He=(12, 26)),
}
OF_WCM = {"grid_level": lambda calc: calc.set(grid_level=0)}
OF_CMRPA = {
    "omega": lambda cm: cm.set(omega=0.3),
    "sr_xc": lambda cm: cm.set(sr_xc="lda"),
    "frozen": lambda cm: cm.set(frozen=1),
    "fields": lambda cm: cm.auxbasis.pop(),
    "fluid's grid": lambda cm: cm.grids.set(level=0),
    "mf.omega": lambda cm: cm.mf.set(omega=0.2),
    "mf.xc": lambda cm: cm.mf.set(xc="pbe"),
}


def with_charges(mf):
    mf.grids.atom_grid = {}
    return qmmm.mm_charge(mf, [[3.0, 0, 1]], [0.5])


def complex_of(symmetry):
    return molecule("He 0 0 0; H 0 0 2; H 0 0 2.75", symmetry=symmetry)


@pytest.mark.slow
@settings(max_examples=20)
@given(st.sampled_from([*OF_MOLECULE, *OF_MEAN_FIELD, *OF_WCM]), st.booleans(), st.booleans())
def test_wcm(name, symmetry, reset):
    def made(mol):
        calc = WCM(mol)
        return calc.set(mf=with_charges(calc.mf))

    def change(calc, mol):
        if name in OF_MOLECULE:
            OF_MOLECULE[name](mol)
        else:
            OF_WCM[name](calc) if name in OF_WCM else OF_MEAN_FIELD[name](calc.mf)

    used = made(mol := complex_of(symmetry)).run()
    used.nuc_grad_method().kernel()
    change(used, mol)
    assert used.e_tot is None
    fresh = made(mol.copy())
    if name not in OF_MOLECULE:
        change(fresh, None)
    used = used.reset() if reset else used
    assert used.nuc_grad_method().kernel() == approx(fresh.nuc_grad_method().kernel(), abs=3e-5)
    assert used.c6() == approx(fresh.c6(), rel=1e-3)
    assert used.e_tot == approx(fresh.e_tot, abs=1e-6)


@settings(max_examples=20)
@given(st.sampled_from(["geometry", "basis", "nuclei", *OF_MEAN_FIELD, *OF_CMRPA]))
def test_cmrpa(name):
    mf = with_charges(dft.RKS(complex_of(False), xc="camb3lyp").density_fit("def2-universal-jkfit")).run()
    used = mf.CMRPA(**copy.deepcopy(FEYNMAN), omega=0.5).run()
    before = used.e_tot
    next(
        table[name](target)
        for table, target in ((OF_MOLECULE, mf.mol), (OF_MEAN_FIELD, mf), (OF_CMRPA, used))
        if name in table
    )
    assert used.e_corr is None
    mf.reset(mf.mol).set(mo_coeff=None).run()
    options = {key: getattr(used, key) for key in ("fluids", "omega", "sr_xc", "frozen", "auxbasis")}
    assert used.e_tot == approx(mf.CMRPA(**options, grids=used.grids.level).e_tot, abs=1e-9)
    assert used.e_tot != approx(before, abs=1e-9)


@settings(max_examples=8)
@given(
    st.sampled_from(
        [{"basis": "3-21g"}, {"charge": 1, "spin": 1}, {"spin": 2}, {"grid_level": 0}, {"counterpoise": True}]
    ),
    st.sampled_from(["set", "parameters", "copy"]),
)
def test_the_calculator(change, how):
    atoms = Atoms("HeH2", [(0, 0, 0), (0, 0, 2), (0, 0, 2.75)], calculator=WCMCalculator(basis="6-31g"))
    original, before = atoms.calc, atoms.get_potential_energy()
    if how == "copy":
        atoms.calc = copy.copy(original)
    atoms.calc.set(**change) if how == "set" else atoms.calc.parameters.update(change)
    fresh = WCMCalculator(**{"basis": "6-31g", **change}).get_potential_energy(atoms)
    assert atoms.get_potential_energy() == approx(fresh, abs=2e-5)
    assert how != "copy" or original.get_potential_energy(atoms) == before


def test_a_copy_of_the_calculator_has_its_own_scanner():
    first = Atoms("H2", [(0, 0, 0), (0, 0, 0.9)], calculator=WCMCalculator(basis="6-31g"))
    first.get_potential_energy()
    Atoms("H2", [(0, 0, 0), (0, 0, 0.6)], calculator=copy.copy(first.calc)).get_forces()
    assert first.get_forces() == approx(WCMCalculator(basis="6-31g").get_forces(first), abs=1e-3)


def test_a_stretched_molecule():
    calc = WCM(mol := molecule("F 0 0 0; H 0 0 0.92", "6-31+g")).run()
    mol.set_geom_("F 0 0 0; H 0 0 1.2")
    assert calc.kernel() == approx(WCM(mol.copy()).kernel(), abs=1e-6)


def test_the_parts_of_a_complex_are_followed_and_a_binding_is_not():
    helium = functools.partial(molecule, basis="6-31g")
    parts = [helium(place) for place in ("He 0 0 0", "He 0 0 2", "He 0 2 0")]
    calc, mol = WCM(parts), helium("He 0 0 0; He 0 0 2; He 0 2 0")
    corrected, binding = calc.counterpoise().run(), WCM(mol).interaction_energy()
    expected = calc.interaction_energy().many_body().pairs
    parts[2].set_geom_("He 0 3 0")
    mol.set_geom_("He 0 0 0; He 0 0 2; He 0 3 0")
    assert binding.many_body().pairs == approx(expected, abs=1e-8)
    assert calc.interaction_energy().total == approx(WCM(mol).interaction_energy().total, abs=1e-8)
    assert corrected.e_tot is None and corrected.kernel() == approx(WCM(mol).counterpoise().kernel(), abs=1e-7)
