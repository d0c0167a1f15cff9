"""The candidates' integrals in solids and on surfaces, with PBE and PBE-D3 beside them. A killed run resumes.

Each function yields the rows of one group, for the 'fit' or for the 'test'.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import bulk
from pyscf.data import nist

from benchmarks.bonds import surfaces
from benchmarks.bonds.candidates import Row, survey
from benchmarks.common import structures
from benchmarks.common.mean_fields import CACHE, MAX_MEMORY, stored
from benchmarks.common.tables import KILOJOULES
from pyscf_cm import solids
from pyscf_cm.jobs.solids.eos import birch_murnaghan
from pyscf_cm.methods.plane_waves.crystal import Terms

MEV, JOULES_PER_SQUARE_METRE = 1e3 * nist.HARTREE2EV, nist.HARTREE2J / 1e-20
GRAPHITE, BILAYER = 3.34, (3.0, 3.2, 3.35, 3.5, 4.0, 4.5)  # spacings in angstrom
SURFACE_CUTOFF = 25  # hartree: three quarters of what oxygen needs, since only a difference from PBE is taken


def vector(terms: Terms) -> np.ndarray:
    return np.array([terms.untuned, *terms.gains, terms.pbe, terms.pbe + terms.dispersion])


@dataclass(frozen=True)
class Solids:
    data: Path
    use: str
    soft_window: float

    def entries(self, file: str) -> list[dict]:
        found = json.loads((self.data / f"{file}.json").read_text())
        return [entry for entry in found if entry.get("use", self.use) == self.use]

    def kept(self, name: str, job: Callable[..., Any], take: Callable[[Any], Any], *given: Any, **options: Any) -> Any:
        """Return what ``take`` wants of a job's result."""
        recipe = replace(survey("pbe"), soft_window=self.soft_window)
        common = {"recipe": recipe, "d3": True, "folder": CACHE / "solids", "max_memory": MAX_MEMORY, "verbose": 1}
        return stored(f"bonds_{name}_{self.soft_window}", lambda: take(job(*given, **common | options)))

    def total(self, name: str, atoms: Atoms, **options: Any) -> np.ndarray:
        return self.kept(name, solids.WCM, lambda calc: vector(calc.run().result.terms), atoms, **options)

    def curve(self, name: str, job: Callable[..., Any], *given: Any, **options: Any) -> np.ndarray:
        return self.kept(name, job, lambda found: np.array(list(map(vector, found.points))), *given, **options)

    def crystals(self) -> Iterator[Row]:
        """In kJ/mol."""
        for entry in self.entries("molecular-crystals"):
            name, path = entry["name"], self.data / "molecular-crystals.json"
            parts = [structures.molecular(path, name, part) for part in ("atoms", "molecule")]
            terms = self.kept(name, solids.lattice_energy, lambda found: vector(found.terms), *parts)
            yield Row("molecular crystals", name, entry["ccsd_t"], KILOJOULES * terms)

    def layers(self) -> Iterator[Row]:
        """In per cent of RPA's binding."""
        stacks = {}
        for entry in self.entries("layered-crystals"):
            stack = structures.molecular(self.data / "layered-crystals.json", entry["name"])
            stacks[entry["name"]] = stack, entry["rpa"] * stack.cell.area(2) * len(stack) / 3
        if self.use == "fit":
            rpa = next(e for e in self.entries("graphene") if (e["system"], e["method"]) == ("graphite", "RPA"))
            stacks["graphite"] = structures.graphite(GRAPHITE), 4 * rpa["energy"]
        for name, (stack, reference) in stacks.items():
            terms = self.curve(name, solids.layer_binding, stack, moments=0)[0]
            yield Row("layered crystals", name, 100, 100 * MEV * terms / reference, rpa=100)

    def _bilayer(self) -> Iterator[Row]:
        """In meV per atom."""
        entry = next(e for e in self.entries("graphene") if e.get("stacking") == "AB" and "top" in e)
        places = [(x, y, z) for z, sheet in ((0, "bottom"), (3.35, "top")) for _, x, y in entry[sheet]]
        sheets = Atoms("C4", places, cell=np.pad(entry["cell"], (0, 1)), pbc=(True, True, False))
        curve = self.curve("bilayer AB", solids.layer_binding, sheets, np.divide(BILAYER, nist.BOHR), moments=0)
        for spacing, terms in zip(BILAYER, curve, strict=True):
            reference = entry["energy"][entry["distance"].index(spacing)]
            yield Row("bilayer", f"AB at {spacing}", reference, MEV / 4 * terms)

    def wall(self) -> Iterator[Row]:
        """The AB bilayer against its widest spacing, since the Monte Carlo studies differ in their zero."""
        *nearer, far = self._bilayer()
        for row in nearer:
            yield Row("bilayer's wall", row.name, row.reference - far.reference, row.terms - far.terms)

    def on_nickel(self) -> Iterator[Row]:
        """In meV per carbon, on three layers, at RPA's height. The carbons lie on the top and the fcc sites."""
        entry = next(e for e in self.entries("graphene") if (e["system"], e["method"]) == ("graphene/Ni(111)", "RPA"))
        sites = [("Ni", column, -2.03 * layer) for layer, column in enumerate((0, 1, -1))]
        atoms, height = structures.hexagonal(2.49, 25, [*sites, ("C", 0, 3), ("C", -1, 3)], False), entry["distance"]
        given = atoms, [3, 4], [height / nist.BOHR]
        (terms,) = self.curve("graphene on Ni", solids.adsorption_energy, *given, moments={"Ni": 0.7})
        yield Row("graphene on metals", f"Ni at {height}", entry["energy"], MEV / 2 * terms)

    def _bulk(self, entry: dict) -> tuple[Atoms, np.ndarray, np.ndarray, float]:
        """The crystal, its volumes over the measured one, its energies there, and their cutoff."""
        crystal = bulk(entry["name"], entry["lattice"], a=entry["a"])

        def take(found: Any) -> tuple[np.ndarray, np.ndarray, float]:
            volumes = found.volumes * nist.BOHR**3 / crystal.get_volume()
            return volumes, np.array(list(map(vector, found.points))), found.settings["ke_cutoff"]

        return crystal, *self.kept(entry["name"], solids.equation_of_state, take, crystal, moments=entry["moment"])

    def constants(self) -> Iterator[Row]:
        """In per cent of the measured one. The fit takes them from the pressure there and the measured stiffness."""
        for entry in self.entries("bulk-solids"):
            crystal, volumes, curve, _ = self._bulk(entry)
            rpa = 100 * entry.get("harl", {}).get("a_rpa", np.nan) / entry["a"]
            row = Row("lattice constants", entry["name"], 100, curve, rpa=rpa)
            if self.use == "test":
                yield row._replace(measure=lambda e, v=volumes: 100 * birch_murnaghan(v, e).volume ** (1 / 3))
                continue
            stiffness = entry["bulk_modulus"] * 1e9 * crystal.get_volume() * 1e-30 / nist.HARTREE2J
            terms = -100 / 3 * np.polyfit(np.log(volumes), curve - curve[0], 3)[-2] / stiffness
            terms[[0, -2, -1]] += 100
            yield row._replace(terms=terms)

    def cohesion(self) -> Iterator[Row]:
        """In eV per atom, at the measured volume."""
        for entry in self.entries("bulk-solids"):
            crystal, volumes, curve, cutoff = self._bulk(entry)
            free = sum(self.total(f"atom {s} {cutoff}", Atoms(s), ke_cutoff=cutoff) for s in crystal.symbols)
            terms = (free - curve[abs(volumes - 1).argmin()]) * nist.HARTREE2EV / len(crystal)
            rpa = entry.get("harl", {}).get("cohesive_rpa", np.nan)
            yield Row("cohesive energies", entry["name"], entry["cohesive"], terms, rpa=rpa)

    def faces(self) -> Iterator[Row]:
        """In J/m^2: the published PBE value, plus our difference from PBE on slabs of three and six layers."""
        for entry in self.entries("surface-energies"):
            slabs = [surfaces.slab(entry["metal"], layers) for layers in (3, 6)]
            thin, thick = (self.total(f"slab {slab.symbols}", slab, moments=0) for slab in slabs)
            terms = JOULES_PER_SQUARE_METRE * (2 * thin - thick) / (2 * slabs[0].cell.area(2))
            yield Row(
                "surface energies", entry["metal"], entry["experiment"], _published(terms, entry), rpa=entry["rpa"]
            )

    def adsorbed(self, gas: str, metal: str, site: str, layers: int = 2) -> np.ndarray:
        """Return the energy per adsorbate on a thin slab, in kJ/mol."""
        bare, guest = surfaces.covered(gas, metal, site, layers)
        shared = {"ke_cutoff": SURFACE_CUTOFF, "kmesh": (6, 6, 1), "moments": 0}
        whole = self.total(f"{gas} {site} on {bare.symbols}", bare + guest, **shared)
        free = self.total(f"gas {gas}", molecule := surfaces.GASES[gas], ke_cutoff=SURFACE_CUTOFF)
        return KILOJOULES * (
            whole - self.total(f"bare {bare.symbols}", bare, **shared) - free * len(guest) / len(molecule)
        )

    def adsorption(self) -> Iterator[Row]:
        """In kJ/mol per adsorbate: the published PBE value, plus our difference from PBE on two layers."""
        for entry in self.entries("adsorption"):
            gas, _, face, *_ = entry["reaction"].split()
            each = {key: entry["weight"] * entry[key] for key in ("experiment", "pbe", "pbe_d3", "rpa")}
            terms = self.adsorbed(gas, face[:2], entry["site"][:3])
            yield Row("adsorption", f"{gas} on {face}", each["experiment"], _published(terms, each), rpa=each["rpa"])

    def ionic(self) -> Iterator[Row]:
        """In meV, on the upper two of the four layers."""
        for entry in self.entries("ionic-surfaces"):
            atoms = structures.molecular(self.data / "ionic-surfaces.json", entry["name"])
            heights = atoms.positions[:, 2]
            atoms = Atoms(atoms[heights > heights.min() + 3], pbc=(True, True, False))
            options = {"kmesh": (2, 2, 1), "ke_cutoff": SURFACE_CUTOFF, "smearing": 0, "moments": 0}
            terms = self.curve(entry["name"], solids.adsorption_energy, atoms, entry["adsorbate"], **options)[0]
            yield Row("on MgO", entry["name"], entry["ccsd_t"], MEV * terms, rpa=entry["rpa"])

    def rows(self) -> Iterator[Row]:
        sheets = [self.wall(), self.on_nickel()] if self.use == "fit" else []
        bulk_rows = self.crystals(), self.layers(), self.constants(), self.cohesion()
        for group in (*bulk_rows, self.faces(), *sheets, self.adsorption(), self.ionic()):
            yield from group


def _published(terms: np.ndarray, entry: dict) -> np.ndarray:
    """Ours as a difference from the published PBE, beside the published peers."""
    return np.array([terms[0] - terms[-2] + entry["pbe"], *terms[1:-2], entry["pbe"], entry["pbe_d3"]])
