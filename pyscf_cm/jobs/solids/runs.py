"""One step of a job for solids: a run of pw.x, and omega-CM@PBE on it."""

from __future__ import annotations

import os
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property

import numpy as np
from ase import Atoms
from pyscf.data import nist
from pyscf.lib import logger

from pyscf_cm.jobs.solids import pairwise
from pyscf_cm.jobs.solids.sampling import Sampling
from pyscf_cm.pbc.feynman import fluid
from pyscf_cm.pbc.hosts.espresso import choices, program, pw, upf
from pyscf_cm.pbc.reciprocal import coulomb
from pyscf_cm.pbc.reciprocal.plane_waves import Lattice
from pyscf_cm.recipes.recipe import Recipe
from pyscf_cm.recipes.wcm import crystal
from pyscf_cm.runtime.digest import digest
from pyscf_cm.runtime.resources import Resources
from pyscf_cm.runtime.store import Values

CURE = "take accuracy='quick', a smaller cell, or softer potentials"
DIGITS = 8  # of a position in angstrom, so that rounding errors do not make a kept step another


@dataclass(frozen=True)
class Host:
    """What the runs of a job share."""

    pseudos: choices.Pseudos
    potentials: dict[str, upf.Pseudo]  # by element
    ke_cutoff: float
    command: program.Command
    folder: str | os.PathLike[str] | None
    max_memory: float


@dataclass(frozen=True, eq=False)
class Point:
    name: str
    atoms: Atoms
    sampling: Sampling
    smearing: float | None
    keywords: dict[str, object]
    host: Host
    recipe: Recipe
    fields: dict[str, float]  # the fluid's cutoff and taper
    radius: float | None = None  # of the kernel around a molecule, in bohr
    executor: Executor | None = field(default=None)  # for the q points of a job that has no other step

    @cached_property
    def _rounded(self) -> Atoms:
        atoms = self.atoms
        cell, places = (array.round(DIGITS) + 0.0 for array in (atoms.cell.array, atoms.positions))
        return Atoms(atoms.numbers, places, cell=cell, pbc=atoms.pbc, magmoms=atoms.get_initial_magnetic_moments())

    @cached_property
    def key(self) -> str:
        atoms, host = self._rounded, self.host
        system = [atoms.numbers, atoms.positions, atoms.cell.array, atoms.pbc, atoms.get_initial_magnetic_moments()]
        potentials = {element: digest(host.potentials[element].text) for element in {*atoms.symbols}}
        recipe = asdict(self.recipe) | {"shares": None}
        settings = [asdict(self.sampling), self.smearing, self.keywords, host.ke_cutoff, self.fields, self._kernel]
        return digest([array.tolist() for array in system], potentials, recipe, settings)

    @property
    def _kernel(self) -> str | float:
        return round(self.radius, DIGITS) if self.radius else "cut" if self.atoms.pbc.sum() == 2 else "periodic"

    def mean_field(self, log: logger.Logger) -> pw.PW:
        host = self.host
        return pw.PW(
            self._rounded, kmesh=self.sampling.kmesh, kshift=self.sampling.kshift, ke_cutoff=host.ke_cutoff,
            smearing=self.smearing, pseudos=host.pseudos, folder=host.folder, command=host.command,
            input_data=self.keywords, max_memory=host.max_memory, verbose=log.verbose, stdout=log.stdout,
        )  # fmt: skip

    def plan_memory(self, resources: Resources) -> None:
        atoms, host, moments = self.atoms, self.host, self.atoms.get_initial_magnetic_moments()
        lattice, spins = Lattice(atoms.cell.array / nist.BOHR), 1 + moments.any()
        electrons = sum(host.potentials[element].valence for element in atoms.symbols)
        bands = int(np.ceil((electrons + abs(moments.sum())) / 2 * (1.2 if self.smearing else 1)))
        labels = [f"{symbol} {moment:.4f}" for symbol, moment in zip(atoms.symbols, moments, strict=True)]
        pseudos = {label: host.potentials[label.split()[0]] for label in labels}
        structure = program.Structure(lattice, labels, atoms.positions / nist.BOHR, pseudos)
        stars = pw.irreducible(structure, self.sampling.kmesh, self.sampling.kshift)
        settings = fluid.Settings(lattice, host.ke_cutoff, self.fields["ke_cutoff"], self.recipe.omega, 0)
        settings = replace(settings, cut=coulomb.Sphere(self.radius)) if self.radius else settings
        size = max(
            sum(fluid.footprint(settings, len(atoms), spins, stars, bands)),
            program.memory(structure, host.ke_cutoff, bands, spins * stars),
        )
        resources.require(size, f"The run of {self.name} ({len(atoms)} atoms, {self.sampling})", CURE)

    def compute(self, log: logger.Logger) -> Values:
        mf = self.mean_field(log).run()
        settings = {**self.fields, **self.sampling.for_fluid, "coulomb": self._kernel, "executor": self.executor}
        settings["precision"] = "single"  # it moves an energy by 1e-7 of itself
        if self.host.folder is not None:
            settings["chkfile"] = mf.save.folder.with_name("fluid.json")
        terms = crystal.terms(mf, self.recipe, **settings)
        return {name: np.array(value) for name, value in asdict(terms).items()}


@dataclass(frozen=True)
class Pairwise:
    """D3 for the structure of a point."""

    point: Point

    @property
    def name(self) -> str:
        return f"D3 of {self.point.name}"

    @property
    def key(self) -> str:
        return digest(self.point.key, pairwise.D3)

    def compute(self, log: logger.Logger) -> Values:
        host = self.point.host
        resources = Resources(host.max_memory, log)
        return {"energy": np.array(pairwise.energy(self.point.atoms, host.potentials, host.command, resources))}
