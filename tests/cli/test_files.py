"""What an xyz file says is read, or refused with its cause."""

import json
import re

import numpy as np
import pytest
from molecules import load, molecule, read
from pytest import approx

from pyscf_cm import WCM
from pyscf_cm.cli import command
from pyscf_cm.structure import comment

KCAL = 627.5095
WATER = "O 0.0 0.0 0.0\nH 0.0 0.757 0.587\nH 0.0 -0.757 0.587"
DIMER = "F 0 0 0\nH 0 0 0.92\nF 0 0 2.8\nH 0.85 0 3.15"


@pytest.fixture
def file(tmp_path):
    def write(rows, line=""):
        (path := tmp_path / "input.xyz").write_text(f"{len(rows.splitlines())}\n{line}\n{rows}\n")
        return path

    return write


@pytest.fixture
def run(file, capsys):
    def result(rows, line="", flags="", basis="6-31+g"):
        code = command.main([str(file(rows, line)), "--basis", basis, "--json", "--quiet", *flags.split()])
        printed = capsys.readouterr()
        return printed.err if code else json.loads(printed.out) | {"log": printed.err}

    return result


@pytest.mark.parametrize(
    ("line", "electrons", "charge", "unpaired"),
    [
        ("charge=1", 10, 1, None),
        ("energy=-1.5 CHARGE = -1 Multiplicity=3", 10, -1, 2),
        ('Charge: +2, mult="1"', 10, 2, 0),
        ("charge=1- spin=1", 10, -1, 0),
        ("spin=1", 9, None, 1),
        ("spin=2", 9, None, 1),
        ("spin=2", 16, None, 2),
        ("spin=3 charge=0.0", 16, 0, 2),
        ("spin=1/2", 9, None, 1),
        ("spin=1 multiplicity=3", 16, None, 2),
        (" -1  2 ", 9, -1, 1),
        ("discharge=3 of 2 3", 10, None, None),
        ("Properties=species:S:1:pos:R:3:charge:R:1", 10, None, None),
        ("-76.4", 10, None, None),
    ],
)
def test_the_comment_line(line, electrons, charge, unpaired):
    said = comment.parse(line)
    assert (said.charge, said.unpaired_electrons(electrons)) == (charge, unpaired)


@pytest.mark.parametrize(
    ("rows", "line"),
    [
        ("O 8 0 0 0\nH 1 0 0.757 0.587\nH 1 0 -0.757 0.587", "Properties=species:S:1:Z:I:1:pos:R:3"),
        (
            "0 0 0 8\n0 0.757 0.587 1\n0 -0.757 0.587 1",
            'Properties=pos:R:3:Z:I:1 pbc="F F F" Lattice="9 0 0 0 9 0 0 0 9"',
        ),
        ("O 8.0 0 0 0\nH 1.0 0 0.757 0.587\nH 1.0 0 -0.757 0.587", ""),
        ("O -1 0.0 0.0 0.0\nH 0 0.0 0.757 0.587\nH 0 0.0 -0.757 0.587", ""),
        ("O -1 0.0 0.0 0.0\nH 0.0 0.757 0.587\nH 0.0 -0.757 0.587", ""),
        ("O 0.0 0.0 0.0 -0.8\nH 0.0 0.757 0.587 0.4\nH 0.0 -0.757 0.587 0.4", ""),
        ("O1 0 0 0\nH1E 0 0.757 0.587\nD 0 -0.757 0.587", ""),
    ],
)
def test_columns_and_labels(rows, line, file):
    labels, positions = zip(*read(file(rows, line)), strict=True)
    assert [label.rstrip("1") for label in labels] == ["O", "H", "H"]
    assert np.array(positions) == approx(np.array([place for _, place in read(file(WATER))]))


def test_isotopes_and_capitals(file):
    structure = load(file("D 0 0 0\nT 0 0 0.74\nNE 3 0 0\nCA 0 3 0\nCL 8 0 0\nC 9.77 0 0"))
    assert [label for label, _ in structure.atoms] == ["H", "H", "Ne", "Ca", "Cl", "C"]
    assert structure.masses == approx({1: 2.0141, 2: 3.0160}, abs=1e-4)


@pytest.mark.parametrize(
    ("rows", "line", "text"),
    [
        (WATER, 'Lattice="5 0 0 0 5 0 0 0 5"', "periodic"),
        (WATER, 'pbc="F F T"', "is periodic"),
        (WATER, "coordinates in Bohr", "bohr"),
        ("O 0 0 0\nH 0 1.43 1.11\nH 0 -1.43 1.11", "", "bohr"),
        ("N 0 0 0\nCA 1.46 0 0", "", "CA in line 4 is ambiguous"),
        ("C 0 0 0\nHG 1.09 0 0", "", "HG in line 4 is ambiguous"),
        ("C 0 0 0\nNE 1.46 0 0", "", "NE in line 4 is ambiguous"),
        ("F 0 0 0 1\nH 0 1 0 0", "", "first number or the second"),
        (WATER, "0 2", "does not suit 10 electrons"),
        (WATER, "charge=one", "no number"),
        (DIMER, "charge=1", "--charges"),
    ],
)
def test_what_is_unclear_is_refused(rows, line, text, run):
    assert text in run(rows, line)


def test_the_files_charge_goes_to_the_ion_and_flags_override_it(run):
    rows = f"{WATER}\nNa 0 0 -2.25"
    result = run(rows, "charge=1")
    assert [fragment["charge"] for fragment in result["fragments"]] == [0, 1]
    assert (result["charge"], result["spin"]) == (1, 0)
    assert result["total"] == approx(run(rows, "0 2", "--charges 0 1")["total"], abs=1e-8)
    assert result["total"] == approx(run(rows, "", "--charge 1")["total"], abs=1e-8)
    assert KCAL * result["total"] == approx(-31, abs=1)


def test_one_molecule_takes_the_files_state(run):
    triplet, singlet = (run("O 0 0 0\nO 0 0 1.208", "0 3", flags) for flags in ("", "--spin 0"))
    assert triplet["spin"] == 2 and triplet["e_tot"] < singlet["e_tot"] - 0.03
    assert run("O 0 0 0\nH 0 0 0.97", "-1 1")["e_tot"] < run("O 0 0 0\nH 0 0 0.97")["e_tot"] - 0.03


def test_a_salt_has_a_total_energy_and_a_binding(run):
    rows = "Li 0 0 0\nF 0 0 1.56"
    totals = [run(rows, "", flags)["e_tot"] for flags in ("", "--total", "--fragments 0-1")]
    assert totals == approx([totals[0]] * 3, abs=1e-8)
    ions = WCM([molecule("Li", "6-31+g", charge=1, spin=0), molecule("F 0 0 1.56", "6-31+g", charge=-1)])
    assert run(rows, "", "--charges 1 -1")["total"] == approx(ions.interaction_energy().total, abs=1e-8)


def test_given_fragments_may_cut_a_bond(run):
    result = run("F 0 0 0\nH 0 0 1.14\nF 0 0 2.28", "charge=-1", "--fragments 0 1-2")
    assert "covalent bond" in result["log"] and -75 < KCAL * result["total"] < -55


@pytest.mark.slow
@pytest.mark.parametrize("basis", ["ccecp-aug-cc-pvdz", "bfd-vdz", "gth-aug-dzvp"])
def test_a_valence_basis_brings_its_potential(basis, run):
    assert KCAL * run(DIMER, "", "--recipe wcm", basis=basis)["total"] == approx(
        -4.28, abs=0.01 if "ccecp" in basis else 0.6
    )


def test_the_cure_for_an_scf_works(run):
    cure = re.search(r"use (--.*)\.$", run(DIMER, "", "--max-cycle 1").strip())[1]
    assert KCAL * run(DIMER, "", f"{cure} --recipe wcm")["total"] == approx(-5.250, abs=0.005)
