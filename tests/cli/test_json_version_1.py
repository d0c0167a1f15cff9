"""The stored files come from version 0.1 of the command. Each key must keep its meaning, and so its value."""

import json
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from pyscf_cm.cli import command

RUNS = {
    "molecule": ("2\n\nF 0 0 0\nH 0 0 0.92\n", ""),
    "binding": (
        "5\n\nF 0 0 0\nH 0 0 2.0\nH 0 0 2.75\nHe 2.8 0 0.3\nH 0 3 0.5\n",
        "--charges -1 0 0 0 --spins 0 0 0 1 --by-atom --many-body",
    ),
}


@pytest.mark.parametrize("name", RUNS)
def test_each_key_keeps_its_meaning(name, tmp_path, capsys):
    text, flags = RUNS[name]
    (path := tmp_path / "input.xyz").write_text(text)
    assert command.main([str(path), "--basis", "6-31+g", "--recipe", "wcm", "--json", *flags.split()]) == 0
    now = json.loads(capsys.readouterr().out)
    for key, stored in json.loads(Path(__file__).with_name(f"{name}_version_1.json").read_text()).items():
        numeric = np.asarray(stored).dtype == float
        assert now[key] == (approx(np.array(stored), abs=1e-6) if numeric else stored), key
