"""The reactions, barriers and atomisation energies on which omega-CM2 is fitted and tested.

DATA/reactions.json lists each one's set, use, reference in kcal/mol and weighted species, and DATA/species.json each
species' charge, spin and atoms. docs/benchmarks/bonds.md says where they are published.
"""

from __future__ import annotations

import json
from pathlib import Path
from typing import NamedTuple

from pyscf import gto

from benchmarks.common import mean_fields

BASIS = "def2-tzvpd"
LAST_WITH_ALL_ELECTRONS = 36
GROUPS = {
    "G2RC24": "reactions", "BH46": "barriers", "DBH22": "barriers", "TAE_W4-17nonMR": "atomisation",
    "RG18": "rare gases", "ISO34": "isomers", "BHROT27": "rotations", "ACONF": "conformers",
    "CUAGAU83": "coinage clusters",
}  # fmt: skip


class Species(NamedTuple):
    name: str
    charge: int
    spin: int
    atoms: list

    def molecule(self, basis: str = BASIS) -> gto.Mole:
        atoms = [(symbol, place) for symbol, *place in self.atoms]
        ecp = {symbol: BASIS for symbol, _ in atoms if gto.charge(symbol) > LAST_WITH_ALL_ELECTRONS}
        return mean_fields.molecule(atoms, basis, charge=self.charge, spin=self.spin, ecp=ecp)


class Reaction(NamedTuple):
    name: str
    group: str
    reference: float
    peer: float  # omega-B97M-V in a large basis
    terms: list[tuple[float, Species]]


def rows(data: Path, use: str) -> list[Reaction]:
    """Return those for the 'fit', or for the 'test'."""
    species = {entry["name"]: Species(**entry) for entry in json.loads((data / "species.json").read_text())}
    return [
        Reaction(
            entry["name"], GROUPS[entry["set"]], entry["reference"], entry["peers"]["wB97M-V"],
            [(weight, species[name]) for weight, name in entry["terms"]],
        )
        for entry in json.loads((data / "reactions.json").read_text())
        if entry["use"] == use
    ]  # fmt: skip
