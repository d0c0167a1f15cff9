"""C6 of 46 atoms and molecules, from the Feynman fluid and from orbital fluids on the range-separated hybrid.

python -m benchmarks.accuracy.c6_molecules c6.json

The file is a list of name, c6, spin, and atoms as [symbol, x, y, z]. The
values are those from dipole oscillator strengths by Meath and co-workers, as github.com/azag0/mbd-vv collects them.
"""

from __future__ import annotations

import functools
import json
import sys
from pathlib import Path

import numpy as np

from benchmarks.common import mean_fields
from benchmarks.common.tables import header, row
from pyscf_cm import WCM


def coefficients(entry: dict) -> list[float]:
    atoms = [(symbol, position) for symbol, *position in entry["atoms"]]
    options = {"basis": "def2-tzvpd", "ecp": "def2-tzvpd"} if entry["name"] == "Xe" else {"basis": "aug-cc-pvdz"}
    calculation = WCM(mean_fields.molecule(atoms, spin=entry["spin"], **options), grid_level=0)
    return [calculation.c6(), calculation.mf.CMRPA(fluids="orbital", omega=0.5).set_frozen().c6()]


def kept(entry: dict) -> list[float]:
    return mean_fields.stored(f"c6_hybrid_{entry['name']}", functools.partial(coefficients, entry))


def main() -> None:
    entries = json.loads(Path(sys.argv[1]).read_text())
    errors = np.array([100 * (np.array(kept(entry)) / entry["c6"] - 1) for entry in entries])
    header("accuracy/c6_molecules", "error of C6, %", "Feynman fluid", "orbital fluids")
    row("mean absolute", *abs(errors).mean(axis=0).round(1))
    row("mean", *errors.mean(axis=0).round(1))
    row("median absolute", *np.median(abs(errors), axis=0).round(1))
    for index in np.argsort(-abs(errors[:, 0])):
        row(entries[index]["name"], *(f"{error:+.0f}" for error in errors[index]))


if __name__ == "__main__":
    main()
