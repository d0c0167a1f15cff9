"""Run the test sets of omega-CM2, which had no part in its fit. It takes two hours, and a killed run resumes.

python -m benchmarks.bonds.held_out DATA
"""

from __future__ import annotations

import sys
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from benchmarks.bonds import molecules
from benchmarks.bonds.candidates import Row
from benchmarks.bonds.solids import Solids
from benchmarks.common import reactions
from benchmarks.common.tables import header, row
from pyscf_cm.methods.recipe import OMEGA_CM2_PBE, OMEGA_CM_PBE, ORBITALS, RECIPES

UNITS = {  # with their decimals
    "molecular crystals": ("kJ/mol", 1), "layered crystals": ("% of RPA", 0), "lattice constants": ("% of measured", 2),
    "cohesive energies": ("eV", 2), "surface energies": ("J/m²", 2), "adsorption": ("kJ/mol", 0), "on MgO": ("meV", 0),
}  # fmt: skip


def cells(values: Iterable[float], digits: int) -> list[str]:
    return ["" if np.isnan(value) else f"{value:.{digits}f}" for value in values]


def of_molecules(data: Path) -> None:
    rows = {orbitals: list(molecules.rows(data, "test", orbitals)) for orbitals in ORBITALS}
    groups, references = (np.array([getattr(r, name) for r in rows["rsh"]]) for name in ("group", "reference"))
    values = [[r.value(RECIPES[name][own]) for r in rows[own]] for own in ORBITALS for name in ("wcm2", "wcm")]
    peers = {reaction.name: reaction.peer for reaction in reactions.rows(data, "test")}
    errors = abs(np.array([*values, [peers.get(r.name, np.nan) for r in rows["rsh"]]]) - references)
    header("bonds/test-molecules", "kcal/mol", "rows", "ωCM2", "ωCM", "ωCM2@PBE", "ωCM@PBE", "ωB97M-V")
    for group in dict.fromkeys(groups):
        own = (groups == group) & np.isfinite(values).all(axis=0)
        row(group, own.sum(), *cells(errors[:, own].mean(axis=1), 2))


def _values(entry: Row) -> list[float]:
    return [entry.value(OMEGA_CM2_PBE), entry.value(OMEGA_CM_PBE), *entry.peers, entry.rpa]


def of_solids(data: Path) -> None:
    rows, methods = (
        list(Solids(data, "test", OMEGA_CM2_PBE.soft_window).rows()),
        ("ωCM2@PBE", "ωCM's shares", "PBE", "PBE-D3", "RPA"),
    )
    header("bonds/test-rows", "row", "reference", *methods)
    for group, (unit, digits) in UNITS.items():
        row(f"**{group}, {unit}**", *[""] * 6)
        for entry in (entry for entry in rows if entry.group == group):
            row(entry.name, *cells([entry.reference, *_values(entry)], digits))
    header("bonds/test-solids", "mean absolute error", "rows", *methods)
    for group, (unit, digits) in UNITS.items():
        errors = abs(np.array([np.subtract(_values(r), r.reference) for r in rows if r.group == group]))
        known = errors[:, -1][np.isfinite(errors[:, -1])]
        rpa = f"{known.mean():.{digits}f}" + f" on {len(known)}" * (len(known) < len(errors)) if known.any() else ""
        row(f"{group}, {unit}", len(errors), *cells(errors[:, :-1].mean(axis=0), digits), rpa)


if __name__ == "__main__":
    of_molecules(Path(sys.argv[1]))
    of_solids(Path(sys.argv[1]))
