"""VASP's POSCAR, CONTCAR and XDATCAR. The names and counts are read here, and ASE reads the cell and positions."""

from __future__ import annotations

import io
import itertools
import re
from pathlib import Path

import ase.io.vasp
from ase import Atoms

from pyscf_cm.structure import labels, limits
from pyscf_cm.structure import text as texts

CONFIGURATION = re.compile(r"^ *(?:direct|cartesian) +configuration.*\n", re.IGNORECASE | re.MULTILINE)
ROW = re.compile(r"\s*(?:[-+]?[\d.]+(?:[eEdD][-+]?\d+)?(?:\s+|$|(?=[!#]))){3}")


def _words(line: str) -> list[str]:
    return re.split("[!#]", line)[0].split()


def _header(lines: list[str]) -> tuple[list[str], list[int], int]:
    """Return the names, the counts, and the index of the line after them. Both may run over several lines."""
    rows = [_words(line) for line in lines[5 : 5 + limits.MOST_ATOMS // 5]]
    named = [*itertools.takewhile(lambda row: row and row[0][0].isalpha(), rows)]
    counted = [*itertools.takewhile(lambda row: row and row[0].isdecimal(), rows[len(named) :])]
    counts = [int(word) for row in counted for word in itertools.takewhile(str.isdecimal, row)]
    if not counts:
        raise ValueError(
            "It has no counts of atoms after its lattice vectors. It needs one title line before its scale."
        )
    limits.atoms(sum(counts))
    return [word for row in named for word in row], counts, 5 + len(named) + len(counted)


def _elements(names: list[str], counts: list[int], potcar: Path) -> list[str]:
    """A name may be that of a potential, such as Na_pv. The title is never read: 'CO on Pt' names no order."""
    if not names and potcar.is_file():
        names = re.findall(r"TITEL\s*=\s*\S+\s+(\S+)", texts.of(potcar))
    if len(names) != len(counts):
        raise ValueError(
            f"It has {len(counts)} counts of atoms and {len(names)} names. Put a line with the element of each count "
            "above the counts."
        )
    found = [labels.element("".join(re.findall(r"^[A-Za-z]+", name))) or "" for name in names]
    if not all(found):
        raise ValueError(f"The name {names[found.index('')]} is no element. Write its symbol above its count.")
    return found


def _frame(text: str, part: str | None) -> list[str]:
    """Return the lines of one frame, as a POSCAR. An XDATCAR repeats its header only if its cell changes."""
    marks = list(itertools.islice(CONFIGURATION.finditer(text), limits.MOST_FRAMES + 1))
    index = texts.frame(len(marks) or 1, part)
    if not marks:
        return text.split("\n", 3 * limits.MOST_ATOMS)
    header = text[: marks[0].start()].splitlines()
    count, ends = sum(_header(header)[1]), [*(mark.start() for mark in marks[1:]), len(text)]
    before, rows = (text[marks[i].end() : ends[i]].splitlines() for i in (max(index - 1, 0), index))
    own = before[count:] if index and len(before) > count + 1 else header
    return [*own, marks[index][0].split()[0], *rows[:count]]


def parse(text: str, part: str | None, folder: Path) -> Atoms:
    """Return the structure. A file with no names takes those of the POTCAR in its ``folder``."""
    lines = _frame(text, part)
    names, counts, end = _header(lines)
    symbols = _elements(names, counts, folder / "POTCAR")
    start = end + 1 + "".join(lines[end : end + 1]).lstrip().lower().startswith("s")
    rows = [*itertools.takewhile(ROW.match, lines[start:])]
    if len(rows) != sum(counts):
        raise ValueError(
            f"Its counts add up to {sum(counts)} atoms, but {len(rows)} rows of positions follow from line "
            f"{start + 1}. Mend the counts or the rows."
        )
    numbers = [re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", " ".join(_words(line))) for line in (*lines[1:5], *rows)]
    modes = [line.strip() or "Direct" for line in lines[end:start]]
    plain = ["", *numbers[:4], " ".join(symbols), " ".join(map(str, counts)), *modes, *numbers[4:], ""]
    try:
        return ase.io.vasp.read_vasp(io.StringIO("\n".join(plain)))
    except (ValueError, IndexError, RuntimeError):
        raise ValueError(
            "Its scale, its lattice vectors or its flags of selective dynamics cannot be read. Check lines 2 to 5, "
            "and that each row has its three flags."
        ) from None
