"""Run the training set of omega-CM2, and store its integrals in ``benchmarks/data/bonds``. A killed run resumes.

    python -m benchmarks.bonds.survey DATA

DATA is a folder with the JSON files that docs/benchmarks/bonds.md describes.
"""

from __future__ import annotations

import sys
from pathlib import Path

from benchmarks.bonds import molecules
from benchmarks.bonds.candidates import survey
from benchmarks.bonds.solids import Solids
from benchmarks.common import tables
from pyscf_cm.methods.recipe import ORBITALS, SOFT_WINDOW


def main(data: Path) -> None:
    for orbitals in ORBITALS:
        rows, labels = [*molecules.rows(data, "fit", orbitals)], survey(orbitals).labels
        rows += Solids(data, "fit", SOFT_WINDOW).rows() if orbitals == "pbe" else []
        tables.header(f"bonds/integrals-{orbitals}", "group", "name", "reference", "no shares", *labels)
        for row in rows:
            tables.row(*row[:2], *(f"{value:.7g}" for value in (row.reference, *row.terms[: 1 + len(labels)])))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
