"""Reads xyz files as people save them. A file that can be read in two ways is refused with the reason."""

from __future__ import annotations

import functools
import itertools
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.spatial
from pyscf import gto
from pyscf.data import nist

from pyscf_cm.host import private
from pyscf_cm.structure import bonding, comment, limits, text

Atoms = list[tuple[str, list[float]]]
Row = tuple[int, list[str]]  # a line's number, and its fields

ISOTOPES = {"D": 2.01410177812, "T": 3.0160492779}  # of hydrogen, with their masses
NOBLE = {"He", "Ne", "Ar", "Kr", "Xe", "Rn", "Og"}
FRAME = re.compile(r"^[ \t]*\d+(?:[ \t]+[A-Za-z]+){0,2}[ \t]*\n.*", re.MULTILINE)  # its count and its comment
VECTOR = re.compile(r"^[ \t]*VEC[123]\b", re.MULTILINE | re.IGNORECASE)
FREEZE_FLAGS = {"0", "-1", "1"}


@dataclass(frozen=True)
class Frame:
    atoms: Atoms  # in bohr
    masses: dict[int, float]  # of isotopes, by the atoms' numbers from 1
    comment: comment.Comment
    columns: dict[str, list[list[str]]]  # the fields that Properties declares, by their name and the atom
    vectors: np.ndarray  # of its lines VEC1 to VEC3, in bohr


def _number(field: str) -> float | None:
    """PySCF would evaluate it as Python."""
    try:
        value = float(field.lower().replace("d", "e"))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _bad_line(row: Row) -> ValueError:
    return ValueError(f"Line {row[0]} should have an element and x, y and z in angstrom, but is {' '.join(row[1])!r}.")


@functools.lru_cache(maxsize=4096)
def _label(field: str) -> str | None:
    """As PySCF takes it. The element is the first run of letters, so H1E is hydrogen."""
    if field.upper() in ISOTOPES or re.fullmatch(r"[DT]\d+", field):
        return "H"
    if suffixed := re.fullmatch(r"([A-Za-z]+)[^A-Za-z-].*[A-Za-z].*", field):
        field = suffixed[1]
    try:
        number = _number(field)
        label = gto.format_atom([(str(int(number)) if number and number.is_integer() else field, (0, 0, 0))])[0][0]
    except (ValueError, KeyError, IndexError, RuntimeError):
        return None
    return str(label)


def _positions(rows: list[Row], starts: list[int]) -> np.ndarray:
    table = [
        [_number(field) for field in fields[start : start + 3]] for (_, fields), start in zip(rows, starts, strict=True)
    ]
    for row, position in zip(rows, table, strict=True):
        if len(position) < 3 or None in position:
            raise _bad_line(row)
    return np.array(table) / nist.BOHR


def _declared_columns(columns: str) -> dict[str, slice]:
    """Return the fields of each property, with the names 'species' and 'pos' for the element and the position."""
    parts, found, start = columns.lower().split(":"), {}, 0
    for name, width in zip(parts[::3], parts[2::3], strict=False):
        found[name] = slice(start, start := start + (int(width) if width.isdecimal() else 1))
    for names in (("species", "symbols", "z", "numbers"), ("pos", "positions")):
        if not (given := [name for name in names if name in found]):
            raise ValueError(f"Its Properties={columns} names no species, or no pos. Add them.")
        found[names[0]] = found[given[0]]
    return found


def _overlap(positions: np.ndarray) -> bool:
    return bool(
        scipy.spatial.cKDTree(positions).query(positions, 2)[0][:, 1].min() < bonding.CLOSEST_APPROACH / nist.BOHR
    )


def _starts(rows: list[Row], labels: list[str]) -> list[int]:
    """The column of x in each row. A nuclear charge or a freeze flag may stand before it, and anything after z."""
    plain = [1] * len(rows)
    wide = [len(fields) > 4 and all(_number(field) is not None for field in fields[1:5]) for _, fields in rows]
    seconds = [(fields[1], label) for (_, fields), label, more in zip(rows, labels, wide, strict=True) if more]
    shifted = [1 + more for more in wide]
    if all(wide) and all(_number(field) == gto.charge(label) for field, label in seconds):
        return shifted
    if not seconds or not all(re.fullmatch(r"[+-]?\d+", field) for field, _ in seconds):
        return plain
    if any(_number(field) is None for _, fields in rows for field in fields[1:]):
        return plain
    flags = all(field in FREEZE_FLAGS for field, _ in seconds) and max(len(fields) for _, fields in rows) == 5
    decimals = all("." in field for (_, fields), start in zip(rows, shifted, strict=True) for field in fields[start:])
    as_plain, as_shifted = (not _overlap(_positions(rows, starts)) for starts in (plain, shifted))
    if flags and (decimals or not as_plain):
        return shifted
    if not as_shifted or len(rows) == 1:
        return plain
    raise ValueError(
        f"In line {rows[wide.index(True)][0]} it is ambiguous whether x is the first number or the second. Leave only "
        "x, y and z after each element, or name the columns with Properties= on the comment line."
    )


def _numbers(labels: list[str]) -> np.ndarray:
    return np.array([gto.charge(private.element(label)) for label in labels])


def _refuse_ambiguous_labels(rows: list[Row], fields: list[str], labels: list[str], positions: np.ndarray) -> None:
    """In capitals, CA is calcium or a protein's carbon. It is taken for calcium unless it is bonded as carbon is."""
    names = [re.sub(r"[^A-Za-z]", "", field) for field in fields]
    doubtful = [len(name) == 2 and name.isupper() and name[0] in "HCNOS" for name in names]
    firsts = [name[0] if doubt else label for name, label, doubt in zip(names, labels, doubtful, strict=True)]
    if len(rows) < 2 or not any(doubtful):
        return
    heavy, light = (bonding.radii(_numbers(reading)) / nist.BOHR for reading in (labels, firsts))
    for index in np.flatnonzero(doubtful):
        distances = np.linalg.norm(positions - positions[index], axis=1)
        distances[index] = np.inf
        other, symbol = distances.argmin(), private.element(labels[index])
        as_light, as_heavy = (distances[other] - (radius[index] + radius[other]) for radius in (light, heavy))
        if as_light < bonding.MARGIN / nist.BOHR and (abs(as_light) < abs(as_heavy) or symbol in NOBLE):
            raise ValueError(
                f"The label {fields[index]} in line {rows[index][0]} is ambiguous: it may be {symbol}, but it is "
                f"bonded as {names[index][0]} would be. Write {symbol} or {names[index][0]}."
            )


def looks_like_bohr(atoms: Atoms) -> bool:
    """Whether no atom is bonded, while each that could be would be if the numbers were in bohr."""
    bonded = [
        (label, place)
        for label, place in atoms
        if gto.charge(label) and private.element(label) not in NOBLE | bonding.IONIC
    ]
    if len(bonded) < 2:
        return False
    distances = scipy.spatial.distance.squareform(scipy.spatial.distance.pdist([place for _, place in bonded]))
    np.fill_diagonal(distances, np.inf)
    numbers = _numbers([label for label, _ in bonded])
    reach = bonding.longest(numbers[:, None], numbers) / nist.BOHR
    return bool((distances > reach).all() and (distances * nist.BOHR < reach).any(axis=1).all())


def parse(frame: str, before: int = 0) -> Frame:
    """Return the structure in the text of one frame. ``before`` counts the file's lines before it."""
    limits.atoms(frame.strip().count("\n") - 4)
    lines = ["" if line.strip() == ">" else line for line in frame.split("\n")]  # ORCA puts that between frames
    first = next((index for index, line in enumerate(lines) if line.strip()), 0)
    count = (lines[first].split() or [""])[0]
    if not count.isdecimal() or not int(count) or len(lines[first].split()) > 3:
        raise ValueError("It is not an xyz file: its first line must give the number of atoms.")
    rows = [(n, line.split()) for n, line in enumerate(lines[first + 2 :], before + first + 3) if line.strip()]
    vectors = sorted((row for row in rows if VECTOR.match(row[1][0])), key=lambda row: row[1][0][-1])
    rows = [row for row in rows if row not in vectors]
    if int(count) not in (len(rows), len(rows) + len(vectors)) or not rows:
        raise ValueError(
            f"It announces {count} atoms, but {len(rows)} lines follow its comment line. It must hold one "
            "geometry, with one line, which may be blank, between the count and the atoms."
        )
    said = comment.parse(lines[first + 1])
    if said.in_bohr:
        raise ValueError(f"Its comment line says bohr, and an xyz file is in angstrom. Multiply by {nist.BOHR:.6f}.")
    declared = _declared_columns(said.columns) if said.columns else {}
    fields = ["".join(row[1][declared.get("species", slice(1))][:1]) for row in rows]
    if not all(labels := [_label(field) or "" for field in fields]):
        raise _bad_line(rows[labels.index("")])
    positions = _positions(rows, [declared["pos"].start] * len(rows) if declared else _starts(rows, labels))
    _refuse_ambiguous_labels(rows, fields, labels, positions)
    isotopes = {number: field[0].upper() for number, field in enumerate(fields, 1) if labels[number - 1] == "H"}
    masses = {number: ISOTOPES[letter] for number, letter in isotopes.items() if letter in ISOTOPES}
    columns = {name: [row[1][place] for row in rows] for name, place in declared.items()}
    atoms = list(zip(labels, positions.tolist(), strict=True))
    return Frame(atoms, masses, said, columns, _positions(vectors, [1] * len(vectors)).reshape(-1, 3))


def split(content: str) -> list[tuple[str, int]]:
    """Return the text of each frame, with the number of lines before it."""
    starts = [0, *(found.start() for found in itertools.islice(FRAME.finditer(content), limits.MOST_FRAMES + 1))]
    limits.frames(len(starts) - 1)
    starts = starts[1:] if len(starts) > 1 and not content[: starts[1]].strip() else starts
    pieces = [content[start:end] for start, end in itertools.pairwise([*starts, len(content)])]
    before = itertools.accumulate((piece.count("\n") for piece in pieces), initial=content.count("\n", 0, starts[0]))
    return list(zip(pieces, before, strict=False))


def frames(path: Path) -> list[tuple[str, Frame | ValueError]]:
    """Return each frame's comment line, with its molecule or with its fault."""
    content, found = text.of(path), list[tuple[str, Frame | ValueError]]()
    with text.naming(path):
        pieces = split(content)
    for piece, before in pieces:
        said = "".join(piece.lstrip().split("\n", 2)[1:2]).strip()
        try:
            with text.naming(path):
                if (frame := parse(piece, before)).comment.periodic or len(frame.vectors):
                    raise ValueError(
                        "It is periodic, by its Lattice or pbc, and this job is for molecules. For a molecule in a box "
                        'write pbc="F F F" on the comment line.'
                    )
            found.append((said, frame))
        except ValueError as error:
            found.append((said, error))
    return found
