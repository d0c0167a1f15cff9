"""The dimers of S22, S22x5 and S66, and omega-CM's results for them, kept under ``benchmarks/cache``."""

from __future__ import annotations

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase.data import s22
from pyscf import gto

from benchmarks.common import mean_fields
from benchmarks.common.tables import KILOCALORIES
from pyscf_cm import WCM
from pyscf_cm.methods.recipe import OMEGA_CM

BASIS = "aug-cc-pvdz"
# In kcal/mol and ASE's order: Marshall, Burns and Sherrill, J. Chem. Phys. 135, 194102 (2011).
S22B = (
    -3.133, -4.989, -18.753, -16.062, -20.641, -16.934, -16.660,
    -0.527, -1.472, -1.448, -2.654, -4.255, -9.805, -4.524, -11.730,
    -1.496, -3.275, -2.312, -4.541, -2.717, -5.627, -7.097,
)  # fmt: skip
SCALES = ("0.9", "1.0", "1.2", "1.5", "2.0")


class Dimer(NamedTuple):
    name: str
    group: str
    reference: float  # kcal/mol
    atoms: tuple[list, list]

    def molecules(self, basis: str | dict = BASIS) -> list[gto.Mole]:
        return [mean_fields.molecule(own, basis) for own in self.atoms]


def _split(name: str, positions: np.ndarray) -> tuple[list, list]:
    atoms, count = list(zip(s22.data[name]["symbols"], positions, strict=True)), s22.data[name]["dimer atoms"][0]
    return atoms[:count], atoms[count:]


GROUPS = ["hydrogen bonds"] * 7 + ["dispersion"] * 8 + ["mixed"] * 7
S22 = {
    name: Dimer(name, group, reference, _split(name, s22.data[name]["positions"]))
    for name, group, reference in zip(s22.s22, GROUPS, S22B, strict=True)
}
BY_SIZE = sorted(S22.values(), key=lambda dimer: sum(map(len, dimer.atoms)))
SMALLEST = BY_SIZE[:10]


def curve(dimer: Dimer) -> list[Dimer]:
    """The four other points of S22x5 (Grafova et al., JCTC 6, 2365 (2010)), scaled to meet S22B at equilibrium."""
    energies = np.array([s22.get_interaction_energy_s22x5(dimer.name, scale, False) for scale in SCALES])
    return [
        Dimer(
            f"{dimer.name}_{scale}",
            "curves",
            energy,
            _split(dimer.name, s22.create_s22_system(dimer.name, scale).positions),
        )
        for scale, energy in zip(SCALES, energies * dimer.reference / energies[1], strict=True)
        if scale != "1.0"
    ]


def s66(path: Path) -> list[Dimer]:
    """From a JSON list of name, class, reference in kcal/mol, and the atoms a and b as [symbol, x, y, z]."""
    return [
        Dimer(
            f"S66_{e['name']}", e["class"], e["reference"], ([(s, r) for s, *r in e["a"]], [(s, r) for s, *r in e["b"]])
        )
        for e in json.loads(path.read_text())
    ]


def terms(dimer: Dimer, basis: str = BASIS) -> np.ndarray:
    """In kcal/mol: the binding with no tuning, and what a share of 1 of each tuned functional adds."""

    def compute() -> np.ndarray:
        result = WCM(dimer.molecules(basis), recipe="wcm").interaction_energy()
        if "stack" in dimer.name.lower() or "parallel" in dimer.name:  # for the checks of the fields and the grid
            mean_fields.stored(f"fluids_{dimer.name}", lambda: result.calculations)
        return KILOCALORIES * (result.terms + np.array([result.correlation, 0, 0]))

    return mean_fields.stored(f"wcm_{dimer.name}_{basis}", compute)


def error(dimer: Dimer, basis: str = BASIS) -> float:
    return terms(dimer, basis) @ (1, *OMEGA_CM.shares) - dimer.reference
