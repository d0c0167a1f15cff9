"""The options that all jobs for solids share, and the way from a structure to the energies of its runs."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TextIO

import numpy as np
from ase import Atoms
from pyscf import lib
from pyscf.data import nist
from pyscf.lib import logger

from pyscf_cm.jobs import steps
from pyscf_cm.jobs.solids import cells, checks, files, sampling, symmetry
from pyscf_cm.jobs.solids.accuracy import LEVELS, SMALL_MOLECULE, TAPER, Reach
from pyscf_cm.jobs.solids.runs import Host, Pairwise, Point
from pyscf_cm.jobs.solids.sampling import Sampling, Space
from pyscf_cm.pbc import bonding
from pyscf_cm.pbc.hosts.espresso import choices, program, pw, schema
from pyscf_cm.pbc.reciprocal.plane_waves import Mesh
from pyscf_cm.recipes.recipe import OMEGA_CM_PBE, Recipe
from pyscf_cm.recipes.wcm.crystal import Terms
from pyscf_cm.runtime import options
from pyscf_cm.runtime.resources import Resources
from pyscf_cm.runtime.store import Store

OF_ONE_RUN = ("starting_magnetization", "tot_magnetization", "nbnd", "nr1", "nr2", "nr3", "assume_isolated", "ecutwfc")
# A quick run tells a metal from an insulator: this share of the cutoff, k points that reach so far, and this least gap.
PROBE_CUTOFF, PROBE_REACH, PROBE_GAP = 0.6, 12.0, 0.012
SMEARING = choices.SMEARING


@dataclass(frozen=True)
class Options:
    """docs/solids.md describes them."""

    accuracy: str = "normal"
    kmesh: Mesh | None = None
    kshift: Mesh = (0, 0, 0)
    ke_cutoff: float | None = None
    xc: str = "pbe"
    smearing: float | None = None
    pseudos: choices.Pseudos = None
    folder: str | os.PathLike[str] | None = None
    command: program.Command = None
    input_data: Mapping[str, object] | None = None
    d3: bool = False
    executor: Executor | None = None
    recipe: Recipe = OMEGA_CM_PBE
    verbose: int = logger.NOTE
    stdout: TextIO | None = None
    max_memory: float = lib.param.MAX_MEMORY


NAMES = tuple(entry.name for entry in fields(Options))


class Job:
    """It reads and checks its structure and its options at once. ``atoms`` is as the user gave it."""

    def __init__(self, source: files.Source, given: Mapping[str, object]) -> None:
        options.refuse_unknown(given, NAMES)
        inherited = {
            name: getattr(source, name) for name in ("verbose", "stdout", "max_memory") if hasattr(source, name)
        }
        self.options = chosen = Options(**inherited | dict(given))  # type: ignore[arg-type]
        self.log = logger.Logger(chosen.stdout or sys.stdout, chosen.verbose)
        self.silent = logger.Logger(self.log.stdout, logger.QUIET)
        self.resources = Resources(options.positive_number("max_memory", chosen.max_memory), self.log)
        self.level = options.choice("accuracy", chosen.accuracy, tuple(LEVELS))
        self.accuracy, self.store = LEVELS[self.level], Store(chosen.folder)
        self.kmesh = None if chosen.kmesh is None else options.mesh("kmesh", chosen.kmesh)
        self.atoms = files.read(source)
        self.keywords = pw.user_keywords(chosen.input_data)
        self._check_options()
        checks.structure(self.atoms, self.log)
        self.fields = self.accuracy.fields
        self.width, self.smearing = SMEARING, chosen.smearing
        self.settings: dict[str, object] = {}  # as they were used
        self._warned = False

    def _check_options(self) -> None:
        chosen = self.options
        options.executor(chosen.executor)
        if chosen.smearing is not None:
            options.positive_number("smearing", chosen.smearing, or_zero=True)
        if pw.check_shift(chosen.kshift) != [0, 0, 0] and self.kmesh is None:
            raise ValueError("kshift goes with a kmesh of your own. Give both, or neither.")
        if schema.functional(str(self.keywords.get("input_dft", chosen.xc)))[0] != "pbe":
            raise ValueError("omega-CM@PBE is fitted on PBE's orbitals. Leave out xc and input_dft.")
        if misplaced := [name for name in self.keywords if name.startswith(OF_ONE_RUN)]:
            raise ValueError(
                f"A job sets {misplaced[0]} for each of its runs. Take it out of input_data. The atoms' initial "
                "magnetic moments give the spin, and ke_cutoff the cutoff."
            )
        if {"vdw_corr", "london", "xdm", "ts_vdw"} & {*self.keywords}:
            raise ValueError("omega-CM takes no dispersion correction. For PBE-D3(BJ) beside it, give d3=True.")

    @cached_property
    def host(self) -> Host:
        chosen = self.options
        potentials = {
            element: choices.pseudo(chosen.pseudos, element, "pbe") for element in sorted({*self.atoms.symbols})
        }
        if chosen.ke_cutoff is None:
            automatic = choices.cutoff(list(potentials.values()), chosen.pseudos is not None)
            cutoff = float(round(self.accuracy.bands * automatic))
        else:
            cutoff = options.positive_number("ke_cutoff", chosen.ke_cutoff)
        return Host(chosen.pseudos, potentials, cutoff, chosen.command, self.store.folder, self.resources.max_memory)

    def crystal(self, atoms: Atoms) -> Atoms:
        """Symmetrised; and primitive, unless the user's k mesh belongs to this cell."""
        exact = symmetry.symmetrised(atoms, self.log)
        if self.kmesh is None and len(small := symmetry.primitive(exact)) <= len(exact):
            if len(small) < len(exact):
                self.log.note("The runs take the primitive cell, with %d of the %d atoms.", len(small), len(exact))
            return small
        return exact

    def in_vacuum(self, atoms: Atoms, marks: np.ndarray | None = None) -> Atoms:
        """Symmetrised, and if it is a slab or a chain, with the vacuum that it needs."""
        if atoms.pbc.all():
            return symmetry.symmetrised(atoms, self.log, marks)
        like, extra = atoms.cell.array if atoms.cell.rank == 3 else None, self.accuracy.vacuum
        exact = symmetry.symmetrised(cells.in_vacuum(atoms, extra, like=like), self.log, marks)
        return cells.in_vacuum(cells.opened(exact, self.silent), extra, like=exact.cell.array)

    def reach(self, atoms: Atoms) -> Reach:
        if self.smearing:
            return self.accuracy.metal
        if not _is_molecular(atoms):
            return self.accuracy.insulator
        k, q = self.accuracy.molecular
        size = (atoms.get_volume() / len(bonding.pieces(atoms))) ** (1 / 3) if atoms.pbc.all() else 0
        return Reach(k, q * max(1, size / SMALL_MOLECULE))

    def sampling(self, atoms: Atoms, along: np.ndarray | None = None) -> Sampling:
        """Along the periodic axes, or some of them."""
        space = Space(atoms.cell.array, atoms.pbc if along is None else along, symmetry.rotations(atoms))
        if self.kmesh is None:
            return sampling.choose(space, self.reach(atoms), self.accuracy.skew)
        found, enough = sampling.on_mesh(space, self.kmesh, self.options.kshift, self.reach(atoms), self.accuracy.skew)
        if not enough and not self._warned:
            self._warned = True
            self.log.warn(
                "kmesh=%s has too few q points for accuracy=%r. Leave it out, or enlarge it.", self.kmesh, self.level
            )
        return found

    def point(self, name: str, atoms: Atoms, mesh: Sampling, polar: bool = False) -> Point:
        """``polar`` is for a slab in the middle of its cell, whose dipole must not feel its images."""
        keywords, recipe = dict(self.keywords), self.options.recipe
        if polar:
            keywords = _without_images(atoms, keywords) | keywords
        if self.smearing and not atoms.pbc.all():
            keywords.setdefault("mixing_mode", "local-TF")
        fluid = {"ke_cutoff": self.fields * recipe.omega**2, "taper": TAPER}
        return Point(name, atoms, mesh, self.smearing, keywords, self.host, recipe, fluid)

    def molecule(self, name: str, atoms: Atoms) -> Point:
        boxed, radius = cells.in_box(atoms, self.accuracy.vacuum)
        if atoms.numbers.sum() % 2 and not atoms.get_initial_magnetic_moments().any():
            raise ValueError(
                f"{atoms.get_chemical_formula()} has an odd number of electrons. Give it initial magnetic moments."
            )
        point = self.point(name, boxed, Sampling((1, 1, 1)))
        return replace(point, smearing=0, keywords=dict(self.keywords), radius=radius / nist.BOHR)

    def _has_gap(self, point: Point) -> bool:
        """By a quick run. Its mesh holds the corners of the zone, where a semimetal's bands touch."""
        atoms, turns = point.atoms, symmetry.rotations(point.atoms)
        sizes = 2 * np.ceil(PROBE_REACH / 2 / atoms.cell.lengths()).astype(int)
        threefold = [turn for turn in turns if np.trace(turn) == 0 and abs(turn).sum() == 4]
        thirds = np.diag(threefold[0]) != 1 if threefold else atoms.pbc.sum() == 1  # of a hexagonal plane, or a tube
        a, b, c = map(int, np.where(atoms.pbc, np.where(thirds & (sizes > 2), 6 * -(-sizes // 6), sizes), 1))
        host = replace(self.host, ke_cutoff=PROBE_CUTOFF * self.host.ke_cutoff)
        keywords: dict[str, object] = {"conv_thr": 1e-5 * len(atoms)}
        self.log.note("A quick run looks for a gap.")
        mf = replace(point, sampling=Sampling((a, b, c)), smearing=SMEARING, keywords=keywords, host=host).mean_field(
            self.log
        )
        levels = np.array([point.energies for point in mf.run().save.points[0]])
        filled = round(sum(self.host.potentials[element].valence for element in atoms.symbols) / 2)
        return bool(levels[:, filled].min() - levels[:, filled - 1].max() > PROBE_GAP)

    def _checked(self, points: Sequence[Point]) -> Sequence[Point]:
        for point in points:
            point.plan_memory(self.resources)
        return points

    def run(self, plan: Callable[[], Sequence[Point]]) -> list[Terms]:
        """``plan`` is called again if its first structure turns out to be a metal. The smearing then holds for all."""
        points = self._checked(plan())
        self.store.prepare()
        if self.smearing is None and "occupations" not in self.keywords and not self.settings:
            atoms = points[0].atoms
            if not _is_molecular(atoms):
                odd = atoms.numbers.sum() % 2 or atoms.get_initial_magnetic_moments().any()
                if odd or choices.is_plainly_metallic(atoms) or not self._has_gap(points[0]):
                    self.smearing = self.width
                    points = self._checked(plan())
        self.settings = self._settings(points[0])
        executor = self.options.executor
        if len(points) == 1:
            points, executor = [replace(points[0], executor=executor)], None
        found = [Terms.of(values) for values in steps.run(points, self.store, executor, self.log)]
        if not self.options.d3:
            return found
        pairwise = steps.run([Pairwise(point) for point in points], self.store, executor, self.silent)
        return [replace(terms, dispersion=float(d3["energy"])) for terms, d3 in zip(found, pairwise, strict=True)]

    def _settings(self, point: Point) -> dict[str, object]:
        mesh, pseudos = point.sampling, self.options.pseudos
        files = (
            {} if not isinstance(pseudos, Mapping) else {element: pseudos[element] for element in self.host.potentials}
        )
        named = ", ".join(os.path.basename(file) for file in files.values())
        return {
            "accuracy": self.level,
            "omega": point.recipe.omega,
            "pseudos": "GTH" if pseudos is None else named if isinstance(pseudos, Mapping) else os.fspath(pseudos),
            "ke_cutoff": self.host.ke_cutoff,
            "fluid_cutoff": point.fields["ke_cutoff"],
            "smearing": float(point.smearing or 0),
            "atoms_in_run": len(point.atoms),
            "space_group": symmetry.dataset(point.atoms).international if point.atoms.pbc.all() else None,
            "kmesh": list(mesh.kmesh),
            "kshift": list(mesh.kshift),
            "q_points": mesh.count,
            "dispersion": "D3(BJ)" if self.options.d3 else None,
        }


def _without_images(slab: Atoms, given: Mapping[str, object]) -> dict[str, object]:
    """pw.x drops all symmetry with a dipole correction. Its cut kernel keeps it, but needs the xy plane."""
    axis = int(slab.pbc.argmin())
    if axis == 2 and abs(slab.cell[:2, 2]).max() < 1e-8 and "tefield" not in given:
        return {"assume_isolated": "2D"}
    return dict(tefield=True, dipfield=True, edir=axis + 1, eamp=0.0, emaxpos=0.975, eopreg=0.05)


def _is_molecular(atoms: Atoms) -> bool:
    return not any(piece.dimension for piece in bonding.pieces(atoms))
