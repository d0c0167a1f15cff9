"""An xyz file as people save it. PySCF reads the atoms; this takes off what would trip it, and checks the count."""

from __future__ import annotations

import codecs
import math
from pathlib import Path

from pyscf import gto

Atoms = list[tuple[str, list[float]]]


def _text(data: bytes) -> str:
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return data.decode("utf-16" if wide else "utf-8-sig", errors="replace")  # only the comment may be beyond ASCII


def _atom(path: Path, number: int, line: str) -> tuple[str, list[float]]:
    fields = line.split()
    try:
        # PySCF would evaluate the coordinates as Python, so it gets them as numbers.
        position = [float(field.lower().replace("d", "e")) for field in fields[1:4]]
        if len(position) == 3 and all(map(math.isfinite, position)):
            return gto.format_atom([(fields[0], position)], unit="angstrom")[0]
    except (ValueError, KeyError, IndexError, RuntimeError):
        pass
    raise ValueError(f"Line {number} of {path} should have an element and x, y and z in angstrom, but is {line!r}.")


def read(path: Path) -> Atoms:
    """The atoms, in bohr."""
    lines = _text(path.read_bytes()).replace("\r\n", "\n").replace("\r", "\n").rstrip().split("\n")
    first = next((index for index, line in enumerate(lines) if line.strip()), 0)
    count = (lines[first].split() or [""])[0]
    if not count.isdecimal() or not int(count) or len(lines[first].split()) > 3:
        raise ValueError(f"{path} is not an xyz file: its first line must give the number of atoms.")
    body = [(number, line) for number, line in enumerate(lines[first + 2 :], first + 3) if line.strip()]
    if len(body) != int(count):
        raise ValueError(
            f"{path} announces {count} atoms, but {len(body)} lines follow its comment line. It must hold one "
            "geometry, with one line, which may be blank, between the count and the atoms."
        )
    return [_atom(path, number, line) for number, line in body]
