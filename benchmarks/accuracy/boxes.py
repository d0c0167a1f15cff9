"""How a molecule's energy depends on its box, on pw.x. A killed run resumes.

python -m benchmarks.accuracy.boxes SG15_FOLDER
"""

from __future__ import annotations

import sys
from pathlib import Path

from ase import Atoms
from ase.build import molecule

from benchmarks.common import structures
from benchmarks.common.tables import header, row

KILOJOULES = 0.0964853  # per mole, in a meV
CASES = [
    ("H2O", 30, (9, 10.5, 12)),
    ("H2O", 40, (9.05, 10.5, 12)),
    ("C6H6", 30, (12.5, 14, 16)),
    ("C6H6", 40, (14, 16)),
]


def main(pseudos: Path) -> None:
    header("accuracy/boxes", "molecule", "pw.x's cutoff, Ha", "box, Å", "PBE", "e_tot")
    for name, cutoff, boxes in CASES:
        settings = {"pseudos": pseudos, "ke_cutoff": cutoff, "smearing": 0, "input_data": {"conv_thr": 1e-8}}
        *smaller, widest = (
            structures.energies(
                f"box_{name}_{box}", Atoms(molecule(name), cell=[box] * 3), settings, ke_cutoff=4.5, taper=0.4
            )
            for box in boxes
        )
        for box, energies in zip(boxes, smaller, strict=False):
            total, _, pbe = KILOJOULES * (energies - widest)
            row(name, cutoff, f"{box} less {boxes[-1]}", f"{pbe:+.2f}", f"{total:+.2f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
