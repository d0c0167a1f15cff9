import json

import pytest
from molecules import molecule, read
from pytest import approx

from pyscf_cm import WCM
from pyscf_cm.cli import command

CLEAN = "3\nfluoride and hydrogen\nF 0 0 0\nH 0 0 2.0\nH 0 0 2.75\n"
SAVED = {
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "tabs": CLEAN.replace(" ", "\t").encode(),
    "lower case": CLEAN.lower().encode(),
    "atomic numbers": CLEAN.replace("F ", "9 ").replace("H ", " 1 ").encode(),
    "extra columns": b"3\n\xc5\nF 0 0 0 -1.0 x\nH 0 0 2.0 0.1 y\nH 0 0 275e-2 0 z",
    "blank lines": (CLEAN.replace("fluoride and hydrogen", "") + "\n \n\n").encode(),
}


@pytest.fixture
def path(tmp_path):
    (tmp_path / "complex.xyz").write_text(CLEAN)
    return tmp_path / "complex.xyz"


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_people_save_it(name, path):
    clean = read(path)
    path.write_bytes(SAVED[name])
    assert read(path) == clean


def test_json_has_the_result_and_progress_goes_elsewhere(path, capsys):
    assert command.main([str(path), "--basis", "6-31+g", "--charges", "-1", "0", "--json", "--by-atom"]) == 0
    printed = capsys.readouterr()
    record, mol = json.loads(printed.out), molecule("F 0 0 0; H 0 0 2; H 0 0 2.75", "6-31+g", charge=-1)
    assert record["total"] == approx(WCM(mol).interaction_energy(charges=[-1, 0]).total, abs=1e-9)
    assert sum(record["dispersion_by_atom"]) == approx(record["correlation"], abs=1e-8)
    assert "fragment 1 is H2" in printed.err


def test_a_basis_brings_its_core_potential(path, capsys):
    path.write_text("1\n\nXe 0 0 0\n")
    assert command.main([str(path), "--basis", "def2-svp", "--json"]) == 0
    expected = WCM(molecule("Xe", "def2-svp", ecp="def2-svp")).kernel()
    assert json.loads(capsys.readouterr().out)["e_tot"] == approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("", [], "not an xyz file"),
        (CLEAN + "H 0 0 9\n", [], "one geometry"),
        (CLEAN.replace("2.75", "2,75"), [], "Line 5"),
        (CLEAN.replace("2.0", "1+1"), [], "Line 4"),
        (CLEAN.replace("F ", "Qq "), [], "Line 3"),
        (CLEAN, ["--basis", "no-such-basis"], "no-such-basis"),
        (CLEAN, ["--spins", "0", "0"], "spins"),
        (CLEAN, ["--fragments", "0-1", "2", "--spin", "3"], "covalent bond"),
    ],
)
def test_bad_input_is_one_line_and_no_result(text, flags, message, path, capsys):
    path.write_text(text)
    assert command.main([str(path), *flags]) == 1
    printed = capsys.readouterr()
    assert message in printed.err and not printed.out
