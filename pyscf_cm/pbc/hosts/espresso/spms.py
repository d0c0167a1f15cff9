"""The SPMS potentials, converted to UPF from the psp8 files of the package sparc-x-api.

They are soft, norm-conserving PBE potentials by Shojaei, Pask, Medford and Suryanarayana, Comput. Phys. Commun. 283,
108594 (2023).
"""

from __future__ import annotations

import functools
import importlib.metadata
import re
from pathlib import Path

import numpy as np

from pyscf_cm.pbc.hosts.espresso import radial, upf
from pyscf_cm.pbc.hosts.espresso.upf import Radial

POINTS = 1500  # of the mesh, which is extended to 15 bohr to hold the free atom
LEAST_SHARE = 0.9  # of its cutoff, for a quick run
# Hartree. The makers' cutoffs are those of the free atoms, which leave empty a p, d or f shell that binds these solids.
RAISED = {"Li": 28, "Al": 14, "K": 19, "Ca": 20, "Rb": 18, "Sr": 20, "Cs": 20, "Ba": 18, "La": 25}


@functools.cache
def files() -> dict[str, Path]:
    """The psp8 file of each element."""
    folder = Path(str(importlib.metadata.distribution("sparc-x-api").locate_file("sparc/psp")))
    return {path.name.split("_")[1]: path for path in folder.glob("*.psp8")}


def _tables(lines: list[str], valence: float) -> radial.Tables:
    """A psp8 file has six lines of counts, and then blocks of rows that start with an index and the radius."""
    size, has_core = int(lines[2].split()[4]), float(lines[3].split()[1]) > 0
    counts, rows = [int(word) for word in lines[4].split()[: int(lines[2].split()[2]) + 1]], iter(lines[6:])

    def block() -> np.ndarray:
        columns = np.array([next(rows).split()[1:] for _ in range(size)], dtype=float).T
        return np.pad(columns, ((0, 0), (0, POINTS - size)))

    projectors, strengths = [], list[float]()
    for angular in np.flatnonzero(counts).tolist():
        strengths += map(float, next(rows).split()[1:])
        projectors += [Radial(angular, values) for values in block()[1:]]
    next(rows)
    r, local = block()
    r = r[1] * np.arange(POINTS)
    local[size:] = -valence / r[size:]
    core = block()[1] / (4 * np.pi) if has_core else None
    reach = max(np.flatnonzero(beta.values)[-1] for beta in projectors) + 2
    return radial.Tables(r, np.full(POINTS, r[1]), local, projectors, np.diag(strengths), int(reach), core)


def _electrons(text: str) -> list[float]:
    """The valence electrons of each angular momentum, from the generator's input at the end of the file."""
    first, *rows = (
        line.split() for line in text.partition("<INPUT>")[2].splitlines() if line.strip("# ")[:1] and "#" not in line
    )
    core, valence = int(first[2]), int(first[3])
    shells = np.array(rows[core : core + valence], dtype=float)
    return np.bincount(shells[:, 1].astype(int), shells[:, 2]).tolist()


@functools.cache
def pseudo(element: str) -> upf.Pseudo:
    """Its suggested cutoff is the one at which its makers find an error of 1 mHa per atom, unless we raise it."""
    text = files()[element].read_text()
    electrons, cutoff = _electrons(text), float(re.findall(r"Ecut \(1e-3.*?: *([\d.]+)", text)[0])
    cutoff = RAISED.get(element, cutoff)
    header = {"generated": "from the SPMS table", "element": element, "functional": "PBE", "wfc_cutoff": 2 * cutoff}
    return upf.parse(
        radial.upf_text(_tables(text.splitlines(), sum(electrons)), electrons, header), f"SPMS of {element}"
    )
