"""The last structure and moments in the output of a run of pw.x or of VASP. ASE reads the structure."""

from __future__ import annotations

import re

import numpy as np
from ase import Atoms

from pyscf_cm.structure import moments

RUN_AGAIN = "taken_from"  # a key of ASE's info: the output or the run whose own energy is of no use here
CHARGED = "Its cell is charged, which is not supported. Give a neutral cell, with its counter-ions."


def _last(pattern: str, text: str) -> float | None:
    return float(found[-1]) if (found := re.findall(pattern, text, re.MULTILINE)) else None


def _require_neutral(electrons: float | None, valence: float) -> None:
    if electrons is not None and valence and abs(electrons - valence) > 0.01:
        raise ValueError(CHARGED)


def of_pw(atoms: Atoms, text: str) -> None:
    """Set the elements from the table of potentials, since the labels may be any words, and set the moments."""
    rows = re.findall(r"^ +(\S+) +(\d+\.\d\d) +\d+\.\d+ +([A-Za-z]{1,2}) *\( ?1\.00\)", text, re.MULTILINE)
    species = {label: (element.capitalize(), float(valence)) for label, valence, element in rows}
    sites = re.findall(r"^ +\d+ +(\S+) +tau\(", text, re.MULTILINE)[: len(atoms)]
    if len(sites) == len(atoms) and {*sites} <= {*species}:
        atoms.symbols = [species[label][0] for label in sites]
        _require_neutral(_last(r"number of electrons += *(\S+)", text), sum(species[label][1] for label in sites))
    atoms.set_initial_magnetic_moments(None)
    if (total := _last(r"^\s*total magnetization += *(\S+) +Bohr", text)) is not None:
        found = re.findall(r"^\s*atom.*magn\s*[:=]\s*(\S+)", text, re.MULTILINE)[-len(atoms) :]
        atoms.set_initial_magnetic_moments(moments.of_run(np.array(found or [0] * len(atoms), dtype=float), total))
    elif re.search(r"^\s*total magnetization", text, re.MULTILINE):
        found = re.findall(r"^\s*magnetization *: *(\S+) +(\S+) +(\S+)", text, re.MULTILINE)[-len(atoms) :]
        atoms.set_initial_magnetic_moments(moments.of_run(moments.collinear(np.array(found, dtype=float)), None))


def of_vasp(atoms: Atoms, text: str) -> None:
    """Set the moments of an OUTCAR with LORBIT, or else start from MAGMOM. With neither, they are left unstated."""
    kinds = re.findall(r"<rc><c> *(\d+)</c><c>[^<]*</c><c>[^<]*</c><c> *([\d.]+)</c>", text)
    counts, valences = (
        "".join(re.findall(rf"^ *{name} *=([\d. ]+)$", text, re.MULTILINE)[:1]) for name in ("ions per type", "ZVAL")
    )
    valence = sum(
        int(count) * float(own) for count, own in kinds or zip(counts.split(), valences.split(), strict=False)
    )
    _require_neutral(_last(r'NELECT(?: *=|">) *([\d.]+)', text), valence)
    results, given = getattr(atoms.calc, "results", {}), getattr(atoms.calc, "parameters", {})
    atoms.set_initial_magnetic_moments(None)
    if (found := results.get("magmoms")) is not None:
        is_collinear = np.ndim(found) == 1
        along = found if is_collinear else moments.collinear(found.round(1))
        atoms.set_initial_magnetic_moments(moments.of_run(along, results.get("magmom") if is_collinear else None))
    elif given.get("ispin") == 2 and np.shape(given.get("magmom")) == (len(atoms),):
        atoms.set_initial_magnetic_moments(given["magmom"])
        atoms.info[moments.ONLY_A_START] = True
