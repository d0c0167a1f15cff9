"""The SPMS potentials: PBE's lattice constants beside published ones, and lattice energies beside PseudoDojo's.

    python -m benchmarks.accuracy.potentials DATA [constants] [lattice]

DATA is as in ``common/real_solids.py``, with bulk-solids.json: a list of name, lattice, moment, and a_pbe in angstrom.
"""

from __future__ import annotations

import functools
import json
import sys
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk

from benchmarks.common import mean_fields, real_solids
from benchmarks.common.tables import header, row
from pyscf_cm import espresso

STRAINS = np.array([-0.02, -0.01, 0, 0.01, 0.02])
INSULATORS = {"C2", "Si2", "LiF", "MgO", "SiC", "NaCl", "AlP", "BN", "GaAs"}
CRYSTALS = ("ammonia", "co2")


def constant(crystal: Atoms, cutoff: float | None = None) -> tuple[float, float]:
    """The strain at PBE's minimum, by a cubic fit, and the cutoff."""
    is_metal = crystal.get_chemical_formula("reduce") not in INSULATORS
    settings = (
        {"kmesh": (12,) * 3, "smearing": 0.005} if is_metal else {"kmesh": (6,) * 3, "kshift": (1,) * 3, "smearing": 0}
    )
    runs = []
    for strain in STRAINS:
        atoms = crystal.copy()
        atoms.set_cell((1 + strain) * crystal.cell, scale_atoms=True)
        runs.append(espresso.PW(atoms, ke_cutoff=cutoff, verbose=2, **settings).run().save)
    fit = np.polynomial.Polynomial.fit(STRAINS, [run.e_tot + run.e_entropy / 2 for run in runs], 3)
    return float(min(fit.deriv().roots().real, key=abs)), runs[0].cutoff


def crystal_of(entry: dict) -> Atoms:
    crystal = bulk(entry["name"], entry["lattice"], a=entry["a_pbe"])
    crystal.set_initial_magnetic_moments([entry["moment"]] * len(crystal))
    return crystal


def main(data: Path, parts: list[str]) -> None:
    if "constants" in parts:
        header("accuracy/potentials-constants", "solid", "cutoff, Ha", "published PBE, Å", "SPMS", "error, %")
        for entry in json.loads((data / "bulk-solids.json").read_text()):
            name, a = entry["name"], entry["a_pbe"]
            strain, cutoff = mean_fields.stored(f"spms_{name}", functools.partial(constant, crystal_of(entry)))
            row(name, f"{cutoff:g}", f"{a:.3f}", f"{a * (1 + strain):.3f}", f"{100 * strain:+.2f}")
    if "lattice" in parts:
        header("accuracy/potentials-lattice", "kJ/mol", "potentials", "cutoff, Ha", "ωCM@PBE", "PBE")
        for solid in (solid for solid in real_solids.rows(data, "fit") if solid.name in CRYSTALS):
            for name, pseudos in {"SPMS": "spms", "PseudoDojo": data / "pseudos/dojo"}.items():
                result = solid.run(pseudos=pseudos)
                row(solid.name, name, f"{result.settings['ke_cutoff']:g}", *(f"{x:.2f}" for x in solid.values(result)))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or ["constants", "lattice"])
