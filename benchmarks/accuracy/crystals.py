"""Crystals beside the values of a separate, unpublished code of our own, which are in brackets. A killed run resumes.

All mean fields are LDA in gth-dzvp, and the q mesh is the shifted 2x2x2. The cohesion of argon and the
binding of h-BN, which come last, are those of the examples.
"""

from __future__ import annotations

import functools
import runpy
from pathlib import Path
from typing import Any

import numpy as np
from pyscf.pbc import gto

from benchmarks.common import mean_fields
from benchmarks.common.tables import header, row
from pyscf_cm import CMRPA

CELLS = {"He": ("He", 4.0, 45), "Si": ("Si Si", 5.431, 32), "diamond": ("C C", 3.567, 32), "Al": ("Al", 4.05, 24)}
ONE_FLUID = [  # k, ke_cutoff, E_c, epsilon with and without local fields, dRPA's E_c
    ("He", 3, 15, -0.067229, 1.1700, 1.2015, -0.0710),
    ("Si", 4, 8, -0.259912, 4.5097, 5.4175, -0.4345),
    ("diamond", 4, 20, -0.240477, 2.8120, 2.9678, -0.5045),
    ("Al", 6, 8, -0.088130, 12.08, 12.28, None),
]
ORBITAL_FLUIDS = {  # epsilon with 1/r, and -E_c^lr in mHa, by k mesh and for dRPA
    "Ar": {2: (1.59, 28.2), 3: (1.62, 28.4), 4: (1.62, 28.4), "dRPA": (1.66, 29.7)},
    "diamond": {2: (2.99, 47.5), 3: (3.83, 55.1), 4: (4.41, 58.0), 6: (4.90, 58.8), "dRPA": (5.52, 63.0)},
    "Si": {
        2: (3.89, 87.2),
        3: (5.86, 100.0),
        4: (7.58, 104.4),
        6: (9.89, 105.7),
        8: (10.91, 105.1),
        "dRPA": (12.5, 115),
    },
    "h-BN": {6: (2.37, 41.8), "dRPA": (2.58, 44.6)},
}
ARGON_CONSTANTS = (5.0, 5.26, 5.6, 6.0)
ARGON_BINDING = {  # the options, and E_c^lr(7 angstrom) - E_c^lr(a) in mHa
    "order 5": ({"fluids": "orbital", "ke_cutoff": 4}, (6.39, 4.84, 3.20, 1.79)),
    "order 3": ({"fluids": "orbital", "ke_cutoff": 4, "order": 3}, (6.05, 4.58, 3.03, 1.69)),
    "one fluid": ({"ke_cutoff": 8}, (2.32, 1.72, 1.13, 0.65)),
}


def argon(a: float, k: int) -> Any:
    return mean_fields.crystal(f"Ar_{a}", mean_fields.fcc("Ar", a, 2 * round(3 * a) + 1), (k, k, k))


def mean_field(name: str, k: int) -> Any:
    if name == "Ar":
        return argon(5.26, k)
    if name == "h-BN":
        lattice = np.array([[2.504, 0, 0], [-1.252, 1.252 * np.sqrt(3), 0], [0, 0, 8]])
        atoms = [("B", (0, 0, 0)), ("N", np.array([1 / 3, 2 / 3, 0]) @ lattice)]
        cell = gto.M(a=lattice, atom=atoms, basis="gth-dzvp", pseudo="gth-pade", mesh=[30, 30, 96], verbose=0)
        return mean_fields.crystal(name, cell.set(max_memory=mean_fields.MAX_MEMORY), (k, k, 1))
    # Aluminium's overlap matrix is nearly singular, and with symmetry PySCF's own energy differs by 3e-4 Ha.
    options: dict[str, Any] = {"smearing": 0.01, "symmetry": False} if name == "Al" else {}
    return mean_fields.crystal(name, mean_fields.fcc(*CELLS[name]), (k, k, k), **options)


def one_fluid(name: str, k: int, cutoff: float) -> list[float]:
    cm = CMRPA(mean_field(name, k), ke_cutoff=cutoff, qmesh=(2, 2, 2))
    return [cm.kernel(), *(cm.dielectric_tensor(local)[0, 0] for local in (True, False))]


def orbital_fluids(name: str, k: int) -> list[float]:
    cm = CMRPA(mean_field(name, k), fluids="orbital", qmesh=(3, 3, 1) if name == "h-BN" else (2, 2, 2))
    epsilon = np.trace(cm.dielectric_tensor()[:2, :2]) / 2
    return [epsilon, -1e3 * cm.run(omega=0.5, ke_cutoff=4).e_corr_lr, cm.kind.fluid(cm.job(), 4).distortion]


def argon_correlation(a: float, label: str) -> float:
    return 1e3 * CMRPA(argon(a, 3), omega=0.5, qmesh=(2, 2, 2), **ARGON_BINDING[label][0]).run().e_corr_lr


def exchange(name: str, k: int) -> float:
    return CMRPA(mean_field(name, k), fluids="orbital", omega=0.5).exchange(0.5)


def kept(function: Any, *arguments: Any) -> Any:
    return mean_fields.stored(
        "_".join(map(str, (function.__name__, *arguments))), functools.partial(function, *arguments)
    )


def tables() -> None:
    header(
        "accuracy/crystals-one_fluid",
        "one fluid",
        "k",
        "ke_cutoff",
        "E_c per cell",
        "ε",
        "without local fields",
        "dRPA's E_c",
    )
    for name, k, cutoff, *theirs, drpa in ONE_FLUID:
        pairs = zip(kept(one_fluid, name, k, cutoff), theirs, (6, 4, 4), strict=True)
        row(name, f"{k}³", cutoff, *(f"{own:.{digits}f} ({other})" for own, other, digits in pairs), drpa or "")
    header("accuracy/crystals-orbital_fluids", "orbital fluids", "k", "ε", "-E_c^lr, mHa", "distortion")
    for name, columns in ORBITAL_FLUIDS.items():
        for k, (epsilon, energy) in columns.items():
            if k == "dRPA":
                row(name, k, f"({epsilon})", f"({energy})", "")
            else:
                own = kept(orbital_fluids, name, k)
                row(name, k, f"{own[0]:.2f} ({epsilon})", f"{own[1]:.1f} ({energy})", f"{own[2]:.3f}")
    header("accuracy/crystals-argon", "argon, a in Å", *map(str, ARGON_CONSTANTS))
    for label, (_, theirs) in ARGON_BINDING.items():
        own = [kept(argon_correlation, 7.0, label) - kept(argon_correlation, a, label) for a in ARGON_CONSTANTS]
        row(label, *(f"{value:.2f} ({other:.2f})" for value, other in zip(own, theirs, strict=True)))
    row("dRPA", "(6.68)", "(5.05)", "(3.33)", "(1.87)")
    header("accuracy/crystals-exchange", "long-range exchange, Ha", *(f"k {k}³" for k in (2, 3, 4, 6)))
    for name in ("Ar", "Si"):
        row(name, *(f"{kept(exchange, name, k):.6f}" for k in (2, 3, 4, 6)))


if __name__ == "__main__":
    tables()
    for script in ("07-solid_argon.py", "08-boron_nitride.py"):
        runpy.run_path(str(Path(__file__).parents[2] / "examples" / script))
