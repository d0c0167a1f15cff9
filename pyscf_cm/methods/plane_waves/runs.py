"""The plane-wave kind of method: one run of pw.x with a recipe on it, and the quick runs beside it."""

from __future__ import annotations

import os
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, field, replace

import numpy as np
from ase import Atoms
from pyscf.data import nist
from pyscf.lib import logger

from pyscf_cm.base import CMRPAOptions
from pyscf_cm.methods.method import Method
from pyscf_cm.methods.plane_waves import NO_FORCES, crystal, pairwise
from pyscf_cm.methods.plane_waves.sampling import Sampling
from pyscf_cm.methods.plane_waves.series import Series
from pyscf_cm.methods.recipe import Recipe
from pyscf_cm.pbc.feynman import fluid
from pyscf_cm.pbc.hosts.espresso import choices, gap, magnetism, program, pw, upf
from pyscf_cm.pbc.hosts.espresso.potentials import Pseudos
from pyscf_cm.pbc.reciprocal import coulomb
from pyscf_cm.pbc.reciprocal.plane_waves import Lattice
from pyscf_cm.pbc.vacuum import TooLittleVacuum
from pyscf_cm.runtime import notices
from pyscf_cm.runtime.digest import digest
from pyscf_cm.runtime.resources import Resources
from pyscf_cm.runtime.store import Values

CURE = "take accuracy='quick', a smaller cell, or softer potentials"
EDITION = 2  # of the method in a step's key. Those of the first froze semicore bands.
CONTRADICTION = "contradiction"  # in a step's values, in place of its energies: 'metal' or 'vacuum'
SHARED = 0.05  # f (1 - f) of a level that is clearly neither full nor empty
# Of a position in angstrom, so that rounding errors do not make a kept run or step another. With the fewer, a cell
# would lose enough symmetry to change the order of the G in pw.x.
RUN_DIGITS, KEY_DIGITS = 12, 8


@dataclass(frozen=True)
class Setup:
    """What all runs of a job share: the potentials, the cutoff, and how pw.x is run."""

    pseudos: Pseudos
    potentials: dict[str, upf.Pseudo]  # by element
    ke_cutoff: float
    convergence: float
    command: program.Command
    folder: str | os.PathLike[str] | None
    max_memory: float


@dataclass(frozen=True, eq=False)
class PlaneWaveMethod(Method):
    """A recipe on one run of pw.x, with all that a job has chosen for it."""

    name: str
    atoms: Atoms
    sampling: Sampling
    smearing: float | None
    keywords: dict[str, object]
    setup: Setup
    recipe: Recipe
    fields: CMRPAOptions  # the fluid's cutoff, taper and precision
    copies: int = 1  # of these atoms in the cell that the job has asked for
    checks_gap: bool = False  # whether the plan, and not the user, has taken it for an insulator
    executor: Executor | None = field(default=None)  # for the q points of a job that has no other step
    series: Series | None = None  # of the curve that it belongs to
    part: int | None = None  # its index, if it is one of the parts of that series

    def _rounded(self, digits: int) -> Atoms:
        atoms = self.atoms
        cell, places = (array.round(digits) + 0.0 for array in (atoms.cell.array, atoms.positions))
        return Atoms(atoms.numbers, places, cell=cell, pbc=atoms.pbc, magmoms=atoms.get_initial_magnetic_moments())

    def at(self, positions: np.ndarray) -> PlaneWaveMethod:
        moved = self.atoms.copy()
        moved.positions = positions * nist.BOHR
        return replace(self, atoms=moved)

    def key(self, *labels: object) -> str:
        atoms, setup = self._rounded(KEY_DIGITS), self.setup
        system = [atoms.numbers, atoms.positions, atoms.cell.array, atoms.pbc, atoms.get_initial_magnetic_moments()]
        potentials = {element: digest(setup.potentials[element].text) for element in {*atoms.symbols}}
        recipe = replace(self.recipe, shares=(0.0,) * len(self.recipe.shares)).identity  # the terms serve any shares
        settings = [asdict(self.sampling), self.smearing, self.keywords, setup.ke_cutoff, self.fields, self._kernel]
        settings += [setup.convergence]
        return digest(
            EDITION, labels, self.checks_gap, [array.tolist() for array in system], potentials, recipe, settings
        )

    @property
    def _kernel(self) -> str:
        return "periodic" if self.atoms.pbc.all() else "cut" if self.atoms.pbc.any() else "box"

    @property
    def _soft_window(self) -> float:
        return self.recipe.soft_window if self.smearing and self.atoms.pbc.any() else 0.0

    @property
    def electrons(self) -> float:
        return sum(self.setup.potentials[element].valence for element in self.atoms.symbols)

    def mean_field(self, log: logger.Logger) -> pw.PW:
        setup, keywords = self.setup, dict(self.keywords)
        if self.smearing == 0 and not self.atoms.get_initial_magnetic_moments().any():
            keywords["nbnd"] = round(self.electrons / 2) + 1  # which shows the gap
        filled = round(self.electrons / 2)
        if self._soft_window and (bands := filled + choices.low_empty_bands(self.atoms)) > 1.1 * choices.smeared_bands(
            filled
        ):
            keywords["nbnd"] = bands  # with too few, a second run would have to add them
        if not choices.keeps_symmetry(self.atoms, self.sampling.kmesh, self.sampling.kshift):
            keywords["nosym"] = True
        mf = pw.PW(
            self._rounded(RUN_DIGITS), kmesh=self.sampling.kmesh, kshift=self.sampling.kshift,
            ke_cutoff=setup.ke_cutoff, smearing=self.smearing, pseudos=setup.pseudos, folder=setup.folder,
            command=setup.command, input_data=keywords, max_memory=setup.max_memory, verbose=log.verbose,
            stdout=log.stdout,
        )  # fmt: skip
        mf.convergence = setup.convergence
        return mf

    def require_memory(self, resources: Resources) -> None:
        atoms, setup, moments = self.atoms, self.setup, self.atoms.get_initial_magnetic_moments()
        lattice, spins = Lattice(atoms.cell.array / nist.BOHR), 1 + moments.any()
        bands = int(np.ceil((self.electrons + abs(moments.sum())) / 2 * (1.2 if self.smearing else 1)))
        labels = [f"{symbol} {moment:.4f}" for symbol, moment in zip(atoms.symbols, moments, strict=True)]
        pseudos = {label: setup.potentials[label.split()[0]] for label in labels}
        structure = program.Structure(lattice, labels, atoms.positions / nist.BOHR, pseudos)
        stars = pw.irreducible(structure, self.sampling.kmesh, self.sampling.kshift)
        settings = fluid.Settings(lattice, setup.ke_cutoff, self.fields["ke_cutoff"] or 0, self.recipe.omega, 0)
        settings = replace(
            settings, cut=coulomb.Box(lattice) if self._kernel == "box" else None, soft_window=self._soft_window
        )
        size = max(
            sum(fluid.footprint(settings, len(atoms), spins, stars, bands)),
            program.memory(structure, setup.ke_cutoff, bands, spins * stars),
        )
        resources.require(size, f"The run of {self.name} ({len(atoms)} atoms, {self.sampling})", CURE)

    def _is_metal(self, mf: pw.PW) -> bool:
        """Run the mean field, and tell whether it contradicts a plan that has no smearing."""
        if self.series and self.part is None:
            mf.start = self.series.start(self.atoms)
        try:
            run = mf.run().save
        except program.NoConvergence:
            if self.checks_gap:
                return True
            raise
        finally:
            mf.start = None
        if self.series:
            self.series.keep(run, self.part)
        if self.checks_gap:
            return not gap.is_open(run, self.atoms.pbc, self.setup.command, mf.resources())
        if not run.smearing and len(run.points) == 1 and self.atoms.pbc.any() and gap.on_mesh(run) < 0:
            raise ValueError(f"The bands of {self.name} overlap, so it is a metal. Leave out smearing=0.")
        return False

    def evaluate(self, log: logger.Logger, forces: bool = False) -> Values:
        """The values are those of ``Terms``, or else a ``CONTRADICTION`` of the plan."""
        if forces:
            raise NotImplementedError(NO_FORCES)
        if self._is_metal(mf := self.mean_field(log)):
            return {CONTRADICTION: np.array("metal")}
        settings = self.fields | self.sampling.for_fluid
        settings |= {"coulomb": self._kernel, "executor": self.executor, "soft_window": self._soft_window}
        if self.setup.folder is not None:
            settings["chkfile"] = mf.save.folder.with_name("fluid.json")
        try:
            terms = crystal.terms(mf, self.recipe, **settings)
        except TooLittleVacuum as error:
            return {CONTRADICTION: np.array("vacuum"), "excess": np.array(error.excess)}
        shares = np.concatenate([spin[0].occupations for spin in mf.save.points]) * len(mf.save.points) / 2
        if not self.atoms.pbc.any() and (shares * (1 - shares)).max() > SHARED:
            notices.warn(
                log,
                f"In {self.name}, electrons are shared among levels, so this is the energy of an ensemble. It may be "
                "some tenths of an eV below that of a state with whole occupations.",
            )
        values = asdict(terms) | {"energy": terms.total(self.recipe), "moment": magnetism.total(mf.save)}
        return {name: np.array(value) for name, value in values.items()}


def in_series(points: list[PlaneWaveMethod]) -> list[PlaneWaveMethod]:
    """Return the points of a curve, each of which starts from the one before it."""
    series = Series() if len(points) > 1 else None
    return [replace(point, series=series) for point in points]


@dataclass(frozen=True)
class Survey:
    """The step that makes quick runs of a method's structure: for its moments, or else for its gap."""

    point: PlaneWaveMethod
    of_spin: bool

    @property
    def name(self) -> str:
        return f"the {'spin' if self.of_spin else 'gap'} of {self.point.name}"

    @property
    def key(self) -> str:
        return replace(self.point, sampling=Sampling((1, 1, 1)), smearing=0, keywords={}).key("survey", self.of_spin)

    def compute(self, log: logger.Logger) -> Values:
        mf, atoms = self.point.mean_field(log), self.point.atoms
        if self.of_spin:
            return {"moments": mf.find_moments()}
        run = mf.probe(np.zeros(len(atoms)))
        return {"gap": np.array(gap.on_mesh(run)), "flat": np.array(magnetism.has_flat_bands(run, atoms))}


@dataclass(frozen=True)
class Pairwise:
    """The step that gives D3 for a method's structure."""

    point: PlaneWaveMethod

    @property
    def name(self) -> str:
        return f"D3 of {self.point.name}"

    @property
    def key(self) -> str:
        return self.point.key(pairwise.D3)

    def compute(self, log: logger.Logger) -> Values:
        setup = self.point.setup
        resources = Resources(setup.max_memory, log)
        return {"energy": np.array(pairwise.energy(self.point.atoms, setup.potentials, setup.command, resources))}
