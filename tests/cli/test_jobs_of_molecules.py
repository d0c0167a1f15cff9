import csv
import json
from pathlib import Path

import pytest
from molecules import molecule, read
from pytest import approx

import pyscf_cm
from pyscf_cm import WCM
from pyscf_cm.cli import command, reading
from pyscf_cm.cli import flags as table
from pyscf_cm.structure import xyz


def frame(length, comment="", more=""):
    return f"{2 + bool(more)}\n{comment}\nH 0 0 0\nH 0 0 {length}\n{more}"


@pytest.fixture
def call(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")

    def run(text, flags, status=0):
        Path("input.xyz").write_text(text)
        assert command.main(["input.xyz", *flags.split(), "--basis", "6-31g"]) == status
        printed = capsys.readouterr()
        assert Path("input.xyz").read_text() == text
        return json.loads(printed.out) if "--json" in flags else printed

    return run


def test_from_a_file_to_a_free_energy_and_its_record(call):
    found = call(frame(0.8).replace("H", "D"), "--opt --freq --temperature 300 --solvent water --json --plot ir.png")
    mol = molecule(read(Path("input_opt.xyz")), unit="bohr")
    modes = WCM(mol, solvent="water").vibrations(isotopes=["D", "D"])
    assert found["wavenumbers"] == approx(modes.wavenumbers, abs=0.1) and not len(modes.imaginary)
    assert found["thermo"]["free_energy"] == approx(modes.thermo(300).free_energy, abs=1e-6)
    assert (found["version"], found["basis"], found["thermo"]["standard_state"]) == (1, "6-31g", "1 mol/L")
    assert found["versions"]["pyscf_cm"] == pyscf_cm.__version__ and found["geometry"][0][0] == "D"
    assert (
        all(word in found["methods"] for word in ("6-31g", "water", "geomeTRIC")) and "Gould" in found["citations"][0]
    )
    assert len(xyz.frames(Path("input_trajectory.xyz"))) == found["steps"]
    assert Path("input.molden").exists() and Path("ir.png").exists()


def test_an_optimisation_that_stops_keeps_its_geometry(call):
    assert "not converged" in call(frame(0.9), "--opt --max-steps 1", 1).err
    (first, second), (comment, _) = read(Path("input_opt.xyz")), xyz.frames(Path("input_opt.xyz"))[0]
    assert abs(first[1][2] - second[1][2]) < 1.65 and "not converged" in comment


def test_a_scan_with_a_broken_frame(call):
    frames = [frame(0.75, "=cmd()", f"He 0 0 {z}\n") for z in ("3", "3.5", "4,0", "4.5")]
    found = call("".join(frames), "--csv table.csv --plot scan.png --folder kept --json", 1)["frames"]
    expected = WCM(molecule("H 0 0 0; H 0 0 0.75; He 0 0 3")).counterpoise().run()
    assert (found[0]["e_tot"], found[0]["total"]) == approx((expected.e_tot, expected.binding.total), abs=1e-8)
    assert "Line 15" in found[2]["failure"] and sum(own.get("population", 0) for own in found) == approx(1)
    rows = list(csv.DictReader(Path("table.csv").read_text().splitlines()))
    assert [row["comment"] for row in rows] == ["'=cmd()"] * 4 and Path("scan.png").exists()


@pytest.mark.slow
def test_other_atoms_are_not_ranked_on_two_workers(call):
    Path("atom.xyz").write_text("1\n\nHe 0 0 0\n")
    found = call(frame(0.8).replace("H", "D"), "atom.xyz --opt --freq --jobs 2 --json")
    assert "not ranked" in found["warnings"][0] and not any("relative" in own for own in found["frames"])
    # Sackur and Tetrode's entropy of helium is 126.04 J/K/mol at 1 atm.
    heat = found["frames"][1]["free_energy"] - found["frames"][1]["e_tot"]
    assert 2625.5 * heat == approx(0.29815 * (2.5 * 8.3145 - 126.04), abs=0.01)
    relaxed = molecule(xyz.frames(Path("input_opt.xyz"))[0][1].atoms, unit="bohr")
    heavy = WCM(relaxed).vibrations(isotopes=["D", "D"]).thermo()
    assert found["frames"][0]["free_energy"] == approx(heavy.free_energy, abs=2e-6)


@pytest.mark.slow
def test_a_complex_gets_its_association(call):
    text = call(frame(0.75, "charge=1", "Li 2.2 0 0.375\n"), "--opt --freq").out
    assert all(word in text for word in ("deformation", "-D0", "Delta G", "298.15 K and 1 atm", "Versions"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--csv input.xyz", "input file"),
        ("--solvent etanol", "ethanol"),
        ("--follow", "--freq"),
        ("--temperature 300", "--freq"),
        ("--freq --temperature -1", "temperature"),
        ("--opt --counterpoise", "two fragments"),
        ("--basis Hx=sto-3g", "no element"),
    ],
)
def test_bad_flags(call, flags, message):
    printed = call(frame(0.8), flags, 1)
    assert message in printed.err and not printed.out


def test_a_basis_for_each_element(call):
    assert reading.basis(["6-31+g(d,p),i=def2-svp"], "") == {"default": "6-31+g(d,p)", "I": "def2-svp"}
    found = call(frame(0.75, "", "He 0 0 3\n"), "--basis He=cc-pvdz --total --json")
    mol = molecule("H 0 0 0; H 0 0 0.75; He 0 0 3", {"H": "6-31g", "He": "cc-pvdz"})
    assert found["e_tot"] == approx(WCM(mol).kernel(), abs=1e-8) and found["basis"] == "6-31g on H; cc-pvdz on He"


def test_the_version_and_released_short_flags(capsys):
    with pytest.raises(SystemExit):
        command.main(["--version"])
    assert pyscf_cm.__version__ in capsys.readouterr().out
    short = {"--o": "--orbitals", "--fo": "--folder", "--v": "--volumes", "--fr": "--fragments", "--con": "--conv-tol"}
    assert {word: table._in_full(word) for word in short} == short
