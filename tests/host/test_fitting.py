"""A fitting basis must suit the atom's core, and the term that it fits."""

import pytest
from molecules import ONE_FLUID, molecule
from pyscf import dft, gto, scf
from pytest import approx

from pyscf_cm import RSH
from pyscf_cm.host import fitting


@pytest.mark.parametrize(
    ("atom", "basis", "options"),
    [
        ("I", "6-311g", {"charge": -1}),
        ("Xe", "3-21g", {}),
        ("Th", "stuttgart_rsc", {"ecp": "stuttgart_rsc", "charge": 4}),
        ("Xe", "def2-svp", {"ecp": "def2-svp"}),
    ],
)
def test_the_recipes_fit_gives_the_unfitted_energy(atom, basis, options):
    mf = RSH(molecule(atom, basis, **options))
    mf.grids.level = 1
    assert mf.run().e_tot == approx(mf.undo_df().set(direct_scf=True).energy_tot(mf.make_rdm1()), abs=5e-4)


def test_a_ghost_gets_its_atoms_fit_and_a_scanner_chooses_anew():
    assert fitting.exchange_fit(molecule("ghost-I 0 0 0; He 0 0 3", "def2-svp")) == fitting.JK_FIT
    real = fitting.exchange_fit(molecule("I 0 0 0; He 0 0 3", "3-21g", charge=-1))
    ghost = fitting.exchange_fit(molecule("ghost-I 0 0 0; He 0 0 3", "3-21g"))
    assert ghost["GHOST-I"] == real["I"] != fitting.JK_FIT
    xenon = molecule("Xe", "3-21g")
    assert RSH(molecule("He")).as_scanner()(xenon) == approx(RSH(xenon).kernel(), abs=1e-7)


@pytest.mark.parametrize(
    "auxbasis",
    ["weigend", {e: gto.load("weigend", e) for e in "HF"}, {"F": "ahlrichs", "H": "cc-pvdz-jkfit"}, "cc-pvdz-ri"],
    ids=["name", "shells", "one element", "made for MP2"],
)
def test_exchange_does_not_come_from_a_fit_that_is_unfit_for_it(auxbasis):
    mf = dft.RKS(molecule("HF"), xc="pbe").density_fit(auxbasis).run()
    density = mf.make_rdm1()
    exact = -(scf.RHF(mf.mol).get_k(dm=density) * density).sum() / 4
    assert mf.CMRPA().exchange(None) == approx(exact, abs=1e-4)


def test_a_coulomb_fit_is_found_out_whatever_its_exponents():
    shifted = [[shell[0], *([1.01 * a, c] for a, c in shell[1:])] for shell in gto.load("weigend", "F")]
    assert fitting.flaws(molecule("HF"), {"F": shifted, "H": "cc-pvdz-jkfit"}) == ([], ["F"])
    assert fitting.flaws(molecule("H2O", "aug-cc-pvdz"), fitting.JK_FIT) == ([], [])


def test_a_users_fit_that_misses_the_core_is_named():
    mf = scf.RHF(molecule("Xe", "3-21g")).density_fit(fitting.JK_FIT).run()
    with pytest.raises(ValueError, match="does not cover the core of Xe"):
        mf.CMRPA(**ONE_FLUID).exchange(None)
