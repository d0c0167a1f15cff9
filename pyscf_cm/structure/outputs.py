"""The last structure and moments in the output of a run of pw.x or of VASP. ASE reads VASP's structure."""

from __future__ import annotations

import re

import numpy as np
from ase import Atoms
from pyscf.data import nist

from pyscf_cm.structure import labels, limits, moments
from pyscf_cm.structure import text as texts

RUN_AGAIN = "taken_from"  # a key of ASE's info: the output or the run whose own energy is of no use here
CHARGED = "Its cell is charged, which is not supported. Give a neutral cell, with its counter-ions."


def _last(pattern: str, text: str) -> float | None:
    return float(found[-1]) if (found := re.findall(pattern, text, re.MULTILINE)) else None


def _require_neutral(electrons: float | None, valence: float) -> None:
    if electrons is not None and valence and abs(electrons - valence) > 0.01:
        raise ValueError(CHARGED)


def _vectors(pattern: str, text: str) -> np.ndarray:
    """Return the three numbers after each match. Fortran may run them together."""
    return np.array(
        [re.findall(r"-?\d*\.\d+", row)[:3] for row in re.findall(pattern, text, re.MULTILINE)], dtype=float
    )


def _structure(text: str, part: str | None) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Return the labels, the cell and the positions: those of the summary, or those that a later step prints."""
    alat = nist.BOHR * float(re.findall(r"celldm\(1\)= *([\d.]+)", text)[0])
    count = int(re.findall(r"number of atoms/cell *= *(\d+)", text)[0])
    limits.atoms(count)
    names = re.findall(r"^ +\d+ +(\S+) +tau\(", text, re.MULTILINE)[:count]
    cell, places = (
        alat * _vectors(r"^ +a\([123]\) = (.*)", text)[:3],
        alat * _vectors(r" tau\( *\d+\) = (.*)", text)[:count],
    )
    steps = list(re.finditer(rf"^ATOMIC_POSITIONS *\((\w+)\).*\n((?:.+\n){{{count}}})", text, re.MULTILINE))
    if index := texts.frame(1 + len(steps), part or "-1"):
        units, step = {"alat": alat, "bohr": nist.BOHR, "angstrom": 1.0}, steps[index - 1]
        for unit, edge, rows in re.findall(
            r"^CELL_PARAMETERS *\((\w+)=? *([\d.]*)\).*\n((?:.+\n){3})", text[: step.start()], re.MULTILINE
        )[-1:]:
            cell = (nist.BOHR * float(edge) if edge else units[unit]) * _vectors("^.+", rows)
        places = _vectors(r"^ *\S+(.+)", step[2])
        places = places @ cell if step[1] == "crystal" else places * units[step[1]]
    return names, cell[[0, 1, 2]], places[np.arange(count)]  # which fails if rows are missing


def of_pw(text: str, part: str | None) -> Atoms:
    """Return the structure of the last step, or of the one that ``part`` chooses, with the last moments."""
    text = text[text.rfind("Program PWSCF") :]
    rows = re.findall(r"^ +(\S+) +(\d+\.\d\d) +(\d+\.\d+) +([A-Za-z]{0,2}) *\( ?1\.00\)", text, re.MULTILINE)
    species = {
        label: (labels.element(element) or labels.of_species(label, float(mass), ""), float(valence))
        for label, valence, mass, element in rows
    }
    try:
        names, cell, places = _structure(text, part)
        elements, valences = zip(*map(species.__getitem__, names), strict=True)
    except LookupError:
        raise ValueError("It ends before pw.x has printed the whole structure. Give the run's input instead.") from None
    _require_neutral(_last(r"number of electrons += *(\S+)", text), sum(valences))
    atoms = Atoms(elements, places, cell=cell, pbc=True)
    if (total := _last(r"^\s*total magnetization += *(\S+) +Bohr", text)) is not None:
        found = re.findall(r"^\s*atom.*magn\s*[:=]\s*(\S+)", text, re.MULTILINE)[-len(atoms) :]
        atoms.set_initial_magnetic_moments(moments.of_run(np.array(found or [0] * len(atoms), dtype=float), total))
    elif len(vectors := _vectors(r"^\s*magnetization *:(.*)", text)[-len(atoms) :]) == len(atoms):
        vectors[np.linalg.norm(vectors, axis=1) < moments.LEAST] = 0
        atoms.set_initial_magnetic_moments(moments.of_run(moments.collinear(vectors), None))
    return atoms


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
    elif given.get("ispin") == 2 and np.shape(given.get("magmom", ())) == (len(atoms),):
        atoms.set_initial_magnetic_moments(given["magmom"])
        atoms.info[moments.ONLY_A_START] = True
