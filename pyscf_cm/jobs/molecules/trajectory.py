"""Writes geometries as xyz text, and checks that a trajectory overwrites no input."""

from __future__ import annotations

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pyscf import gto
from pyscf.data import nist

from pyscf_cm.host import atoms
from pyscf_cm.structure.xyz import ISOTOPES

HYDROGENS = {round(mass): letter for letter, mass in ISOTOPES.items()}
LONGEST_LINE = 1000  # bytes


class Frame(NamedTuple):
    positions: np.ndarray  # in bohr
    energy: float
    largest_force: float


def symbols(mol: gto.Mole) -> list[str]:
    pairs = zip(mol.elements, atoms.masses(mol), strict=True)
    return [HYDROGENS.get(round(mass), symbol) if symbol == "H" else symbol for symbol, mass in pairs]


def xyz(mol: gto.Mole, positions: np.ndarray, energy: float, note: str = "") -> str:
    """The command reads it again, with its charge and spin."""
    rows = zip(symbols(mol), positions * nist.BOHR, strict=True)
    comment = f"energy={energy:.10f} charge={mol.charge} multiplicity={abs(mol.spin) + 1} {note}".rstrip()
    lines = [f"{symbol:<2} {x:16.10f} {y:16.10f} {z:16.10f}" for symbol, (x, y, z) in rows]
    return "\n".join([str(mol.natm), comment, *lines, ""])


def check_target(path: str | os.PathLike[str], mol: gto.Mole) -> None:
    """A trajectory replaces only an earlier one, and never the file that ``mol`` came from."""
    if not (target := Path(path)).is_file():
        return
    with target.open("rb") as stream:
        head = [stream.readline(LONGEST_LINE) for _ in range(2)]
    is_source = isinstance(mol.atom, str) and os.path.isfile(mol.atom) and target.samefile(mol.atom)
    if is_source or (head[0] and not (head[1].startswith(b"energy=") and head[1].rstrip().endswith(b" step=0"))):
        raise ValueError(f"The trajectory would overwrite {target}, which may be an input. Take another name.")
