"""omega-CM2: its shares against the stored fit, its forces against differences, and its name in each interface."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms, units
from molecules import WATER, molecule
from pyscf import dft
from pytest import approx

from benchmarks.bonds import fit
from pyscf_cm import WCM, rank
from pyscf_cm.ase import WCMCalculator
from pyscf_cm.cli import command
from pyscf_cm.host import atoms
from pyscf_cm.methods.recipe import OMEGA_CM, ORBITALS, WHOLE_EXCHANGE, chosen

KCAL = 627.5095
BENT = "O 0 0 0; H 0.1 0.8 0.55; H 0 -0.72 0.6"
both_orbitals = pytest.mark.parametrize("orbitals", ORBITALS)


@both_orbitals
def test_the_shares_are_those_of_the_fit(orbitals):
    recipe, training = chosen("wcm2", orbitals), fit.Training(orbitals)
    assert training.fit(recipe.labels).shares == approx(recipe.shares, abs=5e-4)
    assert len(recipe.shares) <= 10 and {*training.choose()} == {*recipe.labels}


def test_the_first_recipe_keeps_the_identity_of_its_stored_steps():
    functionals, replacements = ("GGA_X_PBE_ERF_GWS,", ",GGA_C_PBE_ERF_GWS"), ("GGA_X_HJS_PBE,", ",MGGA_C_R2SCAN")
    assert chosen("wcm", "pbe").identity == ("PBE", 0.5, functionals, replacements, (0.913, 0.326))
    assert len({chosen(name, orbitals).identity for name in ("wcm", "wcm2") for orbitals in ORBITALS}) == 4


def test_all_exchange_given_back_is_pbes():
    recipe = replace(chosen("wcm", "pbe"), replacements=(WHOLE_EXCHANGE, ",PBE"), shares=(1, 1))
    calc = WCM(molecule(WATER), recipe=recipe, grid_level=3)
    calc.mf.grids.level = 3
    assert calc.run().e_mean_field == approx(calc.mf.e_tot, abs=1e-7)
    assert calc.e_mean_field == approx(dft.RKS(molecule(WATER), xc="pbe").kernel(), abs=1e-4)


@both_orbitals
@pytest.mark.parametrize(
    ("geometry", "spin", "solvent"),
    [(BENT, 0, None), ("N 0 0 0; H 0.1 0.8 0.65; H 0 -0.8 0.6", 1, None),
     pytest.param(BENT, 0, "water", marks=pytest.mark.slow)],
)  # fmt: skip
def test_the_forces_are_the_slopes_of_the_energy(orbitals, geometry, spin, solvent):
    mol, step = molecule(geometry, spin=spin), 2e-3
    calc, direction = (
        WCM(mol, orbitals=orbitals, recipe="wcm2", solvent=solvent),
        np.random.default_rng(0).normal(size=(3, 3)) / 3,
    )
    calc.mf.set(conv_tol=1e-11, conv_tol_grad=1e-7)
    forces, scanner = calc.nuc_grad_method().kernel(), calc.as_scanner()
    up, down = (scanner(atoms.placed(mol, mol.atom_coords() + h * direction)) for h in (step, -step))
    assert not calc.obstacle() and np.vdot(forces, direction) == approx((up - down) / (2 * step), abs=5e-6)


@pytest.mark.slow
@both_orbitals
def test_nitrogen_has_its_atomisation_energy(orbitals):
    """228.5 kcal/mol, with no zero-point motion, is from W4-17 (Karton, Sylvetsky and Martin, 2017)."""
    whole, atom = (
        WCM(molecule(name, "def2-tzvpd"), orbitals=orbitals, recipe="wcm2").kernel()
        for name in ("N 0 0 0; N 0 0 1.098", "N")
    )
    assert KCAL * (2 * atom - whole) == approx(228.5, abs=7)


def test_the_name_and_the_orbitals_are_set_in_any_order():
    calc = WCM(molecule(WATER), recipe="wcm").run()
    first = calc.e_tot
    assert calc.recipe == OMEGA_CM and calc.set(recipe="wcm2").e_tot is None and abs(calc.kernel() - first) > 1e-3
    assert calc.set(orbitals="pbe").recipe == WCM(calc.mol, orbitals="pbe").recipe
    assert pickle.loads(pickle.dumps(calc)).recipe.title == "omega-CM2@PBE" and calc.mf.xc == "PBE"
    with pytest.raises(ValueError, match=r"recipe.*wcm2"):
        calc.recipe = "wcm3"


@pytest.mark.parametrize(("name", "title"), [("wcm", "omega-CM"), ("wcm2", "omega-CM2")])
def test_the_call_the_calculator_and_the_command_agree(name, title, tmp_path, capsys):
    water = Atoms("OH2", (mol := molecule(WATER)).atom_coords(unit="angstrom"))
    water.write(path := tmp_path / "water.xyz")
    water.calc, energy = WCMCalculator(basis="6-31g", recipe=name), WCM(mol, recipe=name).kernel()
    assert not command.main([str(path), "--basis", "6-31g", "--recipe", name, "--json", "--quiet"])
    record = json.loads(capsys.readouterr().out)
    assert (record["e_tot"], water.get_potential_energy() / units.Hartree) == approx((energy, energy), abs=1e-5)
    assert record["recipe"]["name"] == title and f"from {title} (" in record["methods"]


def test_only_the_first_recipe_warns_of_other_bonds():
    isomers = [molecule(f"H 0 0 -1.05; {first} 0 0 0; {second} 0 0 1.16") for first, second in ("CN", "NC")]
    said = [" ".join(rank(isomers, recipe=name).warnings) for name in ("wcm", "wcm2")]
    assert "wcm2" in said[0] and "bonds" not in said[1]
