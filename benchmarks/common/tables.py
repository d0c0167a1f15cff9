"""The tables that the benchmarks print. Each is also a CSV file under ``benchmarks/data``, which the manual shows."""

from __future__ import annotations

import csv
from pathlib import Path

from pyscf.data import nist

DATA = Path(__file__).parents[1] / "data"
KILOJOULES = nist.HARTREE2J * nist.AVOGADRO / 1000  # per mole, in a hartree
KILOCALORIES = KILOJOULES / 4.184

_files: list[Path] = []  # of the tables begun so far


def read(name: str) -> list[list[str]]:
    """Return the header and the rows of a stored table."""
    with (DATA / f"{name}.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def markdown(name: str) -> str:
    """Return a stored table as Markdown."""
    first, *rest = (f"| {' | '.join(cells)} |\n" for cells in read(name))
    return first + "|" + "---|" * len(read(name)[0]) + "\n" + "".join(rest)


def header(name: str, *cells: str) -> None:
    """Begin the table of this name afresh."""
    _files.append(DATA / f"{name}.csv")
    _files[-1].write_text("")
    print()
    row(*cells)


def row(*cells: object) -> None:
    """Print a row, and add it to the table that was begun last."""
    print(*cells, sep=" | ", flush=True)
    with _files[-1].open("a", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(cells)
