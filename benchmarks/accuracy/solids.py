"""Lattice constants and bulk moduli from the Feynman fluid on pw.x, beside PBE's. A killed run resumes.

    python -m benchmarks.accuracy.solids PSEUDODOJO_FOLDER [SOLID ...]

Five cells about the measured one are fitted with a cubic in V^(-2/3), which is Birch and Murnaghan's form.
"""

from __future__ import annotations

import functools
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.build import bulk
from pyscf.data import nist

from benchmarks.common import mean_fields, structures
from benchmarks.common.tables import header, row
from pyscf_cm import espresso

GIGAPASCALS = 1e-3 * nist.E_CHARGE / 1e-30 / 1e9  # of a meV per cubic angstrom
STRAINS = np.linspace(-0.03, 0.03, 5)
EPSILON_MESHES = (4, 6, 8, 12)


class Solid(NamedTuple):
    a: float  # angstrom
    k: int
    coarse: int  # the k mesh on which the settings are varied
    smearing: float = 0.0


SOLIDS = {
    "Al": Solid(4.02, 12, 8, 0.005),
    "Na": Solid(4.21, 12, 8, 0.003),
    "Si": Solid(5.42, 8, 8),
    "C": Solid(3.55, 8, 8),
}
GTH = {"pseudos": "gth"}
CUTOFFS = {"Al": 30, "Na": 40, "Si": 30, "C": 35}  # of the bands, with PseudoDojo


def cell(name: str, strain: float) -> Atoms:
    return bulk(name, a=SOLIDS[name].a * (1 + strain))


def energies(name: str, strain: float, k: int, settings: dict[str, Any], **options: Any) -> np.ndarray:
    """Per atom."""
    atoms, settings = cell(name, strain), {"kmesh": (k, k, k), "smearing": SOLIDS[name].smearing, **settings}
    if settings["pseudos"] != "gth":
        settings["ke_cutoff"] = CUTOFFS[name]
    return structures.energies(f"{name}_{strain:.3f}", atoms, settings, **options) / len(atoms)


def equilibrium(name: str, values: np.ndarray) -> tuple[float, float, float]:
    """The lattice constant, the bulk modulus in GPa, and the fit's largest residual."""
    share = cell(name, 0).get_volume() / len(cell(name, 0)) / SOLIDS[name].a ** 3
    points = (share * (SOLIDS[name].a * (1 + STRAINS)) ** 3) ** (-2 / 3)
    fit = np.polynomial.Polynomial.fit(points, values, 3)
    x = max((root.real for root in fit.deriv().roots()), key=fit.deriv(2))
    return (x**-1.5 / share) ** (1 / 3), 4 / 9 * fit.deriv(2)(x) * x**3.5 * GIGAPASCALS, abs(fit(points) - values).max()


def rise(name: str, k: int, settings: dict[str, Any], **options: Any) -> float:
    """From the smallest cell to the largest."""
    small, large = (energies(name, strain, k, settings, **options)[0] for strain in STRAINS[[0, -1]])
    return float(large - small)


def epsilon(k: int, files: dict[str, Any]) -> float:
    """Silicon's, at its measured lattice constant."""
    mf = structures.run(bulk("Si", a=5.431), kmesh=(6, 6, 6), ke_cutoff=12, smearing=0, **files)
    return float(mf.CMRPA(ke_cutoff=6, kmesh=(k, k, k)).dielectric_tensor()[0, 0])


def main(pseudos: Path, names: list[str]) -> None:
    files = {"pseudos": pseudos}
    header(
        "accuracy/solids-constants",
        "solid",
        "k mesh",
        "Feynman fluid, Å (GPa)",
        "PBE, Å (GPa)",
        "residual of the fit, meV",
    )
    for name in names:
        ours, _, pbe = np.transpose([energies(name, strain, SOLIDS[name].k, files) for strain in STRAINS])
        fits = [equilibrium(name, values) for values in (ours, pbe)]
        row(name, f"{SOLIDS[name].k}³", *(f"{a:.3f} ({modulus:.3g})" for a, modulus, _ in fits), f"{fits[0][2]:.2f}")
    header("accuracy/solids-fluid", "solid", "k mesh", "ke_cutoff=4.5", "ke_cutoff=10", "qmesh 2³")
    for name in names:
        k, variants = SOLIDS[name].coarse, [{"ke_cutoff": x, "taper": 0.4} for x in (4.5, 10)] + [{"qmesh": (2, 2, 2)}]
        row(name, f"{k}³", *(f"{rise(name, k, files, **options) - rise(name, k, files):+.2f}" for options in variants))
    header("accuracy/solids-bands", "solid", "GTH's automatic cutoff, Ha", "change with 1.5 times that")
    for name in [name for name in names if name != "Na"]:  # its GTH potential needs 230 Ha
        cutoff = espresso.PW(cell(name, 0), kmesh=(2, 2, 2), pseudos="gth", verbose=0).run().save.cutoff
        row(name, f"{cutoff:g}", f"{rise(name, 4, GTH | {'ke_cutoff': 1.5 * cutoff}) - rise(name, 4, GTH):+.2f}")
    header("accuracy/solids-epsilon", "Si, kmesh", *(f"{k}³" for k in EPSILON_MESHES))
    row(
        "ε",
        *(f"{mean_fields.stored(f'pw_epsilon_{k}', functools.partial(epsilon, k, files)):.2f}" for k in EPSILON_MESHES),
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or list(SOLIDS))
