"""The solids on which omega-CM@PBE is fitted and tested, and their references. Runs are kept, so a killed one resumes.

DATA is a folder with molecular-crystals.json, layered-crystals.json, and the folders pseudos/sg15 and pseudos/dojo;
docs/benchmarks/solids.md says where they are published.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ase import Atoms
from ase.build import bulk
from pyscf.data import nist

from benchmarks.common import structures
from benchmarks.common.mean_fields import CACHE, MAX_MEMORY
from benchmarks.common.tables import KILOJOULES
from pyscf_cm import solids

MEV = 1e3 * nist.HARTREE2EV
# Angstrom: experiment without zero-point motion.
FIT_CONSTANTS = {"Si": ("diamond", 5.421), "Cu": ("fcc", 3.595)}
TEST_CONSTANTS = {
    "Na": ("bcc", 4.214), "Al": ("fcc", 4.018), "C": ("diamond", 3.553), "Ag": ("fcc", 4.062),
    "LiF": ("rocksalt", 3.972), "MgO": ("rocksalt", 4.189),
}  # fmt: skip
GRAPHITE = 3.34, -48.0  # RPA's spacing, and its binding in meV per atom


class Row(NamedTuple):
    name: str
    kind: str  # 'molecular', 'layered' or 'constant'
    reference: float  # in kJ/mol, meV per square angstrom, or angstrom
    job: Callable[..., Any]
    arguments: tuple[Atoms, ...]
    pseudos: Path | None

    def run(self, **options: Any) -> Any:
        common = {"pseudos": self.pseudos, "folder": CACHE / "solids", "max_memory": MAX_MEMORY, "verbose": 2}
        return self.job(*self.arguments, **common | {"recipe": "wcm"} | options)

    def values(self, result: Any) -> list[float]:
        """Ours, PBE's and PBE-D3's, in the reference's unit."""
        if self.kind == "constant":
            return [nist.BOHR * result.edge_at(fit.volume) for fit in result.fits.values()]
        return [self.factor(result) * energy for energy in result.methods(result.terms).values()]

    def factor(self, result: Any) -> float:
        return KILOJOULES if self.kind == "molecular" else MEV / nist.BOHR**2 * result.per_area / result.total


def rows(data: Path, use: str) -> list[Row]:
    """Those for the 'fit', or for the 'test'. PseudoDojo's set here lacks Li, F and Mg, which take SPMS."""
    sg15, dojo, found = data / "pseudos/sg15", data / "pseudos/dojo", []
    path = data / "molecular-crystals.json"
    for entry in json.loads(path.read_text()):
        parts = tuple(structures.molecular(path, entry["name"], part) for part in ("atoms", "molecule"))
        found += [Row(entry["name"], "molecular", entry["ccsd_t"], solids.lattice_energy, parts, sg15)] * (
            entry["use"] == use
        )
    if use == "fit":
        graphite = structures.graphite(GRAPHITE[0])
        found.append(
            Row("graphite", "layered", 2 * GRAPHITE[1] / graphite.cell.area(2), solids.layer_binding, (graphite,), dojo)
        )
    path = data / "layered-crystals.json"
    for entry in json.loads(path.read_text()):
        stack = structures.molecular(path, entry["name"])
        found += [Row(entry["name"], "layered", entry["rpa"], solids.layer_binding, (stack,), dojo)] * (
            entry["use"] == use
        )
    for name, (lattice, a) in (FIT_CONSTANTS if use == "fit" else TEST_CONSTANTS).items():
        pseudos = None if lattice == "rocksalt" else dojo
        found.append(Row(name, "constant", a, solids.equation_of_state, (bulk(name, lattice, a=a),), pseudos))
    return found
