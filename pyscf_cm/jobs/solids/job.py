"""The options that all jobs for solids share, and the way from a structure to the energies of its runs."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TextIO, TypeVar

import numpy as np
from ase import Atoms
from numpy.typing import ArrayLike
from pyscf import lib
from pyscf.data import nist
from pyscf.lib import logger

from pyscf_cm.jobs import steps
from pyscf_cm.jobs.solids import cells, files, primitive, sampling
from pyscf_cm.jobs.solids.accuracy import LEVELS, SMALL_MOLECULE, TAPER, Reach
from pyscf_cm.jobs.solids.runs import CONTRADICTION, Host, Pairwise, Point, Survey
from pyscf_cm.jobs.solids.sampling import Sampling, Space
from pyscf_cm.pbc.hosts.espresso import choices, magnetism, program, pw, schema
from pyscf_cm.pbc.reciprocal.plane_waves import Mesh
from pyscf_cm.recipes.recipe import OMEGA_CM_PBE, Recipe
from pyscf_cm.recipes.wcm.crystal import Terms
from pyscf_cm.runtime import notices, options
from pyscf_cm.runtime.digest import digest
from pyscf_cm.runtime.resources import Resources
from pyscf_cm.runtime.store import Store, Values, warnings_of
from pyscf_cm.structure import bonding, checks, hydrogens, lattices, symmetry, vacuum

OF_ONE_RUN = ("starting_magnetization", "tot_magnetization", "nbnd", "nr1", "nr2", "nr3", "assume_isolated", "ecutwfc")
PROBE_GAP = 0.012  # hartree: the least gap of an insulator in a quick run
TAIL = 0.75  # angstrom of vacuum, over which the stray electrons fall by the factor e
MOST_VACUUM = 6.0  # angstrom that are added if the electrons do not fit
Outcome = TypeVar("Outcome")


class Replan(Exception):
    """The plan has changed, so the job starts again."""


@dataclass
class Plan:
    """The choices that all runs of a job share, beside the potentials and the cutoff. Its meshes follow from them."""

    smearing: float | None  # None until it is known whether the job has a metal
    vacuum: float  # in angstrom, beyond the usual reach of the electrons
    fields: float  # their cutoff, over omega^2
    width: float = choices.SMEARING  # the smearing that a metal gets
    moments: dict[str, np.ndarray] = field(default_factory=dict)  # that quick runs have found, by the part's name
    may_be_magnetic: bool = False  # whether the bands of the whole are so flat that each part's spin is in doubt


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
    hydrogens: str = "neutron"
    moments: ArrayLike | Mapping[str, float] | None = None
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
        self.resources = Resources(options.positive_number("max_memory", chosen.max_memory), self.log)
        self.level = options.choice("accuracy", chosen.accuracy, tuple(LEVELS))
        self.accuracy, self.store = LEVELS[self.level], Store(chosen.folder)
        self.kmesh = None if chosen.kmesh is None else options.mesh("kmesh", chosen.kmesh)
        self.keywords = pw.user_keywords(chosen.input_data)
        self._check_options()
        self.warnings: list[str] = []
        self.settings: dict[str, object] = {}  # as they were used
        with notices.collecting(self.warnings):
            self.atoms = self.checked(_with_moments(files.read(source), chosen.moments), not files.is_run(source))
        self.plan = Plan(self._given_smearing(), self.accuracy.vacuum, self.accuracy.fields)
        self._is_automatic = self.plan.smearing is None
        self._unknown: dict[str, Atoms] = {}  # the parts whose spin has not been looked for
        self._finished: dict[str, Values] = {}
        self._used: list[str] = []  # the keys of the steps that the result rests on

    def checked(self, atoms: Atoms, may_change: bool = True, is_part: bool = False) -> Atoms:
        """With neutron lengths for the hydrogens from X-rays, if it is periodic or ``is_part`` of a crystal."""
        checks.structure(atoms)
        if options.choice("hydrogens", self.options.hydrogens, ("neutron", "keep")) == "keep":
            return atoms
        hydrogens.require(atoms, "give hydrogens='keep', or --hydrogens keep")
        mended, text = hydrogens.normalised(atoms)
        if text is None or not may_change or not (is_part or vacuum.opened(atoms).pbc.any()):
            return atoms
        notices.warn(self.log, text)
        return mended

    def _given_smearing(self) -> float | None:
        if "occupations" not in self.keywords:
            return self.options.smearing
        if self.keywords["occupations"] != "smearing":
            return 0.0
        return float(str(self.keywords.get("degauss", 0))) / 2 or self.options.smearing or choices.SMEARING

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
        if others := [element for element, found in potentials.items() if not choices.is_made_for(found, "pbe")]:
            raise ValueError(choices.NOT_MADE_FOR.format(", ".join(others), "pbe"))
        if chosen.ke_cutoff is None:
            automatic = choices.cutoff(list(potentials.values()), chosen.pseudos is not None)
            cutoff = float(round(self.accuracy.bands * automatic))
        else:
            cutoff = options.positive_number("ke_cutoff", chosen.ke_cutoff)
        return Host(chosen.pseudos, potentials, cutoff, chosen.command, self.store.folder, self.resources.max_memory)

    def opened(self) -> Atoms:
        """The job's atoms, with ``pbc`` False across each vacuum."""
        atoms = vacuum.opened(self.atoms, self.log)
        if self.kmesh is not None and atoms.pbc.any() and not np.allclose(atoms.cell, self.atoms.cell):
            raise ValueError(
                "This slab or chain does not lie along its lattice vectors, so kmesh does not suit it. Leave out kmesh."
            )
        return atoms

    def prepared(self, atoms: Atoms, marks: np.ndarray | None = None) -> Atoms:
        """Symmetrised, with the vacuum that it needs, and in its lattice's standard cell unless a kmesh is given."""
        atoms = lattices.standard(atoms) if self.kmesh is None else atoms
        if atoms.pbc.all():
            return symmetry.symmetrised(atoms, self.log, marks)
        like, extra = atoms.cell.array if atoms.cell.rank == 3 else None, self.plan.vacuum
        exact = symmetry.symmetrised(cells.in_vacuum(atoms, extra, like=like), self.log, marks)
        return cells.in_vacuum(exact, extra, like=exact.cell.array)

    def with_spin(self, part: str, atoms: Atoms, is_derived: bool = False) -> Atoms:
        """With its own moments, or else with those that quick runs find for all structures of this ``part``.

        Zeros count as the atoms' own only if the job's atoms have no others, and it is no gas molecule ``is_derived``
        from them.
        """
        has_no_spin = magnetism.are_stated(self.atoms) and not self.atoms.get_initial_magnetic_moments().any()
        if atoms.get_initial_magnetic_moments().any() or (has_no_spin and not is_derived):
            return atoms
        if part not in self.plan.moments:
            self._unknown.setdefault(part, atoms)
        result = atoms.copy()
        result.set_initial_magnetic_moments(self.plan.moments.get(part, np.zeros(len(atoms))))
        return result

    def reach(self, atoms: Atoms) -> Reach:
        if self.plan.smearing:
            return self.accuracy.metal
        if not bonding.is_molecular(atoms):
            return self.accuracy.insulator
        k, q = self.accuracy.molecular
        size = (atoms.get_volume() / len(bonding.pieces(atoms))) ** (1 / 3) if atoms.pbc.all() else 0
        return Reach(k, q * max(1, size / SMALL_MOLECULE))

    def sampling(self, atoms: Atoms, along: np.ndarray | None = None) -> Sampling:
        """Along the periodic axes, or some of them."""
        space = Space(atoms.cell.array, atoms.pbc if along is None else along)
        if self.kmesh is None:
            return sampling.choose(space, self.reach(atoms), self.accuracy.skew)
        return sampling.on_mesh(space, self.kmesh, self.options.kshift, self.reach(atoms), self.accuracy.skew)

    def point(self, name: str, atoms: Atoms, mesh: Sampling, polar: bool = False, reduce: bool = True) -> Point:
        """A periodic run, in its primitive cell if ``reduce`` allows that.

        ``polar`` is for a slab in the middle of its cell, whose dipole must not feel its images.
        """
        keywords, recipe, smearing, count = dict(self.keywords), self.options.recipe, self.plan.smearing, len(atoms)
        if reduce and self.kmesh is None:
            atoms, mesh = primitive.unfolded(atoms, mesh)
        if polar:
            keywords = _without_images(atoms, keywords) | keywords
        if smearing and not atoms.pbc.all():
            keywords.setdefault("mixing_mode", "local-TF")
        fluid = {"ke_cutoff": self.plan.fields * recipe.omega**2, "taper": TAPER}
        shared = name, atoms, mesh, smearing or 0.0, keywords, self.host, recipe, fluid
        return Point(*shared, copies=count // len(atoms), checks_gap=self._is_automatic and not smearing)

    def molecule(self, name: str, atoms: Atoms, is_derived: bool = True) -> Point:
        """A run in a box. One that ``is_derived`` from the job's structure takes none of its smearing."""
        boxed, radius = cells.in_box(atoms, self.plan.vacuum)
        boxed = self.with_spin(f"{name} {digest(boxed.numbers, boxed.positions.round(2))}", boxed, is_derived)
        smearing = None if is_derived or self._is_automatic else self.plan.smearing
        point = self.point(name, boxed, Sampling((1, 1, 1)), reduce=False)
        return replace(
            point, smearing=smearing, keywords=dict(self.keywords), radius=radius / nist.BOHR, checks_gap=False
        )

    def _values(self, todo: Sequence[steps.Step], executor: Executor | None = None) -> list[Values]:
        """No step runs twice, even in a job that has no folder."""
        if missing := [step for step in todo if step.key not in self._finished]:
            found = steps.run(missing, self.store, executor, self.log, CONTRADICTION)
            self._finished |= {step.key: values for step, values in zip(missing, found, strict=True) if values}
        return [self._finished.get(step.key, {}) for step in todo]

    def _make_metallic(self, width: float) -> None:
        if self._is_automatic and (self.plan.smearing or np.inf) > (width := min(width, self.plan.width)):
            self.plan.smearing = width
            raise Replan

    def _survey(self, points: Sequence[Point]) -> None:
        """Settle the smearing and the spins, by quick runs where the structure does not tell."""
        first, plan, unknown, self._unknown = points[0], self.plan, self._unknown, {}
        atoms, is_metal = first.atoms, False
        if any(point.atoms.pbc.any() and point.atoms.get_initial_magnetic_moments().any() for point in points):
            self._make_metallic(choices.MAGNET_SMEARING)
        elif plan.smearing is None and not bonding.is_molecular(atoms):
            is_metal = bool(atoms.numbers.sum() % 2) or choices.is_plainly_metallic(atoms)
            if not is_metal:
                (found,) = self._values([Survey(first, of_spin=False)])
                is_metal, plan.may_be_magnetic = bool(found["gap"] < PROBE_GAP), bool(found["flat"])
        for part, own in unknown.items():
            plan.moments[part] = np.zeros(len(own))
            if magnetism.is_in_doubt(own) or (plan.may_be_magnetic and own.pbc.any()):
                point = replace(first, name=own.get_chemical_formula(), atoms=own, radius=None)
                plan.moments[part] = self._values([Survey(point, of_spin=True)])[0]["moments"]
        if any(plan.moments[part].any() for part in unknown):
            plan.smearing = plan.width if is_metal else plan.smearing
            raise Replan
        if is_metal or (plan.smearing is None and any(p.atoms.pbc.any() and p.electrons % 2 for p in points)):
            self._make_metallic(plan.width)

    def _follow(self, point: Point, values: Values) -> None:
        """Change the plan for all runs, since one of them contradicts it."""
        if values[CONTRADICTION] == "metal":
            self.log.note("The run of %s finds no gap, so all runs are planned again with smearing.", point.name)
            self._make_metallic(self.plan.width)
        if self.plan.vacuum >= MOST_VACUUM:
            raise RuntimeError(f"The electrons of {point.name} fill any vacuum, so some of them seem to be unbound.")
        self.log.note("The electrons of %s reach far, so all runs are planned again with more vacuum.", point.name)
        self.plan.vacuum += round(float(np.log(2.5 * values["excess"])) * TAIL, 1)
        raise Replan

    def run(self, points: Sequence[Point]) -> list[Terms]:
        """The energies of all runs of the job, per cell as each was asked for. It is called within ``carry_out``."""
        for point in points:
            point.plan_memory(self.resources)
        self._survey(points)
        executor = self.options.executor
        if len(points) == 1:
            points, executor = [replace(points[0], executor=executor)], None
        results = self._values(points, executor)
        for point, values in zip(points, results, strict=True):
            if CONTRADICTION in values:
                self._follow(point, values)
        found, self._used = [Terms.of(values) for values in results], [point.key for point in points]
        self.settings = self._settings(points[0], float(results[0]["moment"]))
        if self.options.d3:
            pairwise = steps.run([Pairwise(point) for point in points], self.store, executor, logger.Logger(verbose=0))
            found = [replace(terms, dispersion=float(d3["energy"])) for terms, d3 in zip(found, pairwise, strict=True)]
        return [Terms.combined([point.copies], [terms]) for point, terms in zip(points, found, strict=True)]

    def carry_out(self, work: Callable[[], Outcome]) -> Outcome:
        """Call ``work``, and again whenever the plan has changed. Its warnings go to ``warnings``."""
        while True:
            self._unknown = {}
            with notices.collecting() as warnings, contextlib.suppress(Replan):
                outcome = work()
                used = (text for key in self._used for text in warnings_of(self._finished[key]))
                self.warnings += [text for text in dict.fromkeys([*used, *warnings]) if text not in self.warnings]
                return outcome

    def _settings(self, point: Point, moment: float) -> dict[str, object]:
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
            "moment": round(moment * point.copies, 3) if point.atoms.get_initial_magnetic_moments().any() else None,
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


def _with_moments(atoms: Atoms, moments: ArrayLike | Mapping[str, float] | None) -> Atoms:
    """``moments`` has one for each atom, one for all, or one for each of some elements."""
    if isinstance(moments, Mapping):
        if absent := sorted({*moments} - {*atoms.symbols}):
            raise ValueError(f"moments names {absent[0]}, which this structure does not have.")
        moments = [moments.get(symbol, 0.0) for symbol in atoms.symbols]
    if moments is not None:
        values = np.array(moments, dtype=float).ravel()
        if len(values) not in (1, len(atoms)) or not np.isfinite(values).all():
            raise ValueError(f"moments needs a finite number for each of the {len(atoms)} atoms, or one for all.")
        atoms.set_initial_magnetic_moments(None)
        atoms.set_initial_magnetic_moments(np.broadcast_to(values, len(atoms)).copy())
    return atoms
