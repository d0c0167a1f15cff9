"""``association()``: from relaxed fragments to their relaxed complex, with zero-point motion and heat."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, replace

import numpy as np
from pyscf.lib import logger

from pyscf_cm.host import atoms
from pyscf_cm.jobs import steps
from pyscf_cm.jobs.molecules import geometry, record, vibrations
from pyscf_cm.jobs.molecules.modes import Vibrations
from pyscf_cm.jobs.molecules.record import Record
from pyscf_cm.jobs.molecules.surface import Method, Place, Surface
from pyscf_cm.jobs.molecules.thermo import Conditions
from pyscf_cm.recipes.fragments import Fragment
from pyscf_cm.recipes.wcm import binding
from pyscf_cm.recipes.wcm.corrected import Corrected
from pyscf_cm.recipes.wcm.method import WCM, Lists
from pyscf_cm.runtime import notices, options
from pyscf_cm.runtime.store import Store, Values

# The superposition error that spoils a geometry with no counterpoise: over this share of the binding, and this size.
SPOILING, SMALL = 0.25, 0.3 / binding.KILOCALORIES
ENERGIES = {
    "interaction": "interaction", "deformation": "deformation", "electronic": "-De", "with_zero_point": "-D0",
    "enthalpy": "Delta H", "free_energy": "Delta G",
}  # fmt: skip


@dataclass(frozen=True)
class Single:
    """A step that is one total energy."""

    name: str
    surface: Surface

    @property
    def key(self) -> str:
        return self.surface.key("energy")

    def compute(self, log: logger.Logger) -> Values:
        return {"energy": np.array(self.surface.method(log).kernel())}


class Association:
    """The complex less its fragments, in hartree; negative means bound.

    Attributes:
        interaction: of the fragments as they are in the relaxed complex, with counterpoise.
        deformation: what it costs to bring the relaxed fragments into that shape.
        electronic, with_zero_point: -De and -D0.
        enthalpy, free_energy: under ``conditions``; ``at()`` gives them under others.
        complex, parts: the ``Vibrations`` of the complex and of each fragment, each with its ``mol``.
    """

    def __init__(
        self, fragments: Sequence[Fragment], whole: Vibrations, parts: Sequence[Vibrations], interaction: float,
        rigid: Sequence[float], conditions: Conditions,
    ) -> None:  # fmt: skip
        self.fragments, self.complex, self.parts, self.conditions, self._rigid = (
            fragments,
            whole,
            parts,
            conditions,
            rigid,
        )
        self.interaction, self.deformation = interaction, sum(rigid) - sum(part.e_tot for part in parts)
        self.notices: list[str] = []  # the warnings of its calculations
        self.electronic = self.interaction + self.deformation
        heats = [system.under(conditions) for system in (whole, *parts)]
        additions = np.array([[h.zero_point, h.enthalpy - h.e_tot, h.free_energy - h.e_tot] for h in heats])
        totals = self.electronic + additions[0] - additions[1:].sum(axis=0)
        self.with_zero_point, self.enthalpy, self.free_energy = map(float, totals)
        self.temperature, self.standard_state = conditions.temperature, conditions.standard_state

    def at(
        self, temperature: float = 298.15, pressure: float | None = None, *, concentration: float | None = None,
        quasi_harmonic: bool = True,
    ) -> Association:  # fmt: skip
        heat = self.complex.thermo(temperature, pressure, concentration=concentration, quasi_harmonic=quasi_harmonic)
        return Association(self.fragments, self.complex, self.parts, self.interaction, self._rigid, heat.conditions)

    def basis_warnings(self) -> list[str]:
        error = self.interaction - (self.complex.e_tot - sum(self._rigid))
        if error <= max(SPOILING * abs(self.interaction), SMALL):
            return []
        return [
            f"The complex is relaxed with no counterpoise, and so with a false attraction of "
            f"{binding.KILOCALORIES * error:.2f} kcal/mol. Take a larger basis, or the option counterpoise."
        ]

    @property
    def warnings(self) -> list[str]:
        names = "The complex", *(part.formula for part in self.fragments)
        systems = zip(names, (self.complex, *self.parts), strict=True)
        own = [f"{name}: {text}" for name, system in systems for text in system.warnings] + self.basis_warnings()
        return own + [text for text in self.notices if not any(other.endswith(text) for other in own)]

    @property
    def record(self) -> Record:
        own = self.complex.record
        left_out = set() if self.conditions.quasi_harmonic else {"quasi-harmonic"}
        return Record(own.calc, {*own.done, "counterpoise"} - left_out, self.fragments)

    def as_dict(self) -> dict[str, object]:
        names = *ENERGIES, "temperature", "standard_state", "warnings"
        systems = [
            {"geometry": record.geometry(system.mol), **system.as_dict(self.conditions)}
            for system in (self.complex, *self.parts)
        ]
        own = {"fragments": [asdict(part) for part in self.fragments], "complex": systems[0], "parts": systems[1:]}
        return {name: getattr(self, name) for name in names} | own

    def table(self) -> str:
        title = f"Association of {' + '.join(part.formula for part in self.fragments)}, at {self.conditions}"
        rows = {label: getattr(self, name) for name, label in ENERGIES.items()}
        return "\n\n".join([binding.table(title, rows), *self.warnings])

    def __str__(self) -> str:
        return f"{self.table()}\n\n{self.record}"


def run(
    calc: WCM, found: list[Fragment], counterpoise: bool | None, conditions: Conditions, settings: geometry.Settings,
    follow: bool, store: Store, executor: Executor | None, trajectory: Place = None,
) -> Association:  # fmt: skip
    log = logger.new_logger(calc)
    vibrations.require(calc)
    start = Surface.of(Corrected(calc, found))  # the largest need, whichever surface is relaxed

    def relaxed(name: str, method: Method, file: Place = None) -> Vibrations:
        log.note("Association: %s", name)
        lowest = geometry.run(method, settings, store, log, file, executor)
        return vibrations.run(lowest, atoms.masses(lowest.mol), settings if follow else None, store, executor, log)

    whole = relaxed("the complex", Surface(start.whole, found if counterpoise else ()).method(log), trajectory)
    there = start.at(whole.mol.atom_coords()).whole
    molecules = [atoms.select(there.mol, part.atoms, part.charge, part.spin, False) for part in found]
    alone = [Surface(there.copy().reset(mol)) for mol in molecules]
    parts = [relaxed(str(part), own.method(log)) for part, own in zip(found, alone, strict=True)]
    singles = [Single(f"{part.formula} in the complex's shape", own) for part, own in zip(found, alone, strict=True)]
    rigid = [float(values["energy"]) for values in steps.run(singles, store, executor, log)]
    interaction = whole.e_tot - sum(rigid) if counterpoise else there.binding_of(found, store.folder, executor).total
    result = Association(found, whole, parts, interaction, rigid, conditions)
    if counterpoise is None and result.basis_warnings():
        log.note("The superposition error has spoilt this geometry, so it is relaxed again with counterpoise.")
        return run(there, found, True, conditions, settings, follow, store, executor, trajectory)
    for text in result.basis_warnings():
        notices.warn(log, text)
    return result


def association(
    calc: WCM, atoms: Lists | None = None, *, charges: Sequence[int] | None = None, spins: Sequence[int] | None = None,
    temperature: float = 298.15, pressure: float | None = None, concentration: float | None = None,
    counterpoise: bool | None = None, follow: bool = False, convergence: str = "normal", max_steps: int = 200,
    keep_symmetry: bool = False, reactive: bool = False,
    trajectory: Place = None, folder: Place = None, executor: Executor | None = None,
) -> Association:  # fmt: skip
    """Relax the complex and its fragments, which are given as for ``interaction_energy``, and find their vibrations.

    The interaction always has the counterpoise correction. With ``counterpoise`` the complex's forces have it too.
    By default they get it where the superposition error is large. The rest is as in ``optimise``.
    """
    conditions = Conditions.checked(temperature, pressure, concentration, True, hasattr(calc.mf, "with_solvent"))
    settings = geometry.Settings.checked(calc, None, convergence, max_steps)
    settings = replace(settings, keep_symmetry=bool(keep_symmetry), reactive=bool(reactive))
    store, executor = Store(folder), options.executor(executor)
    with notices.collecting() as warnings:
        found = calc.counterpoise(atoms, charges=charges, spins=spins).fragments
        result = run(calc, found, counterpoise, conditions, settings, bool(follow), store, executor, trajectory)
    result.notices = warnings
    logger.note(calc, "%s", result.table())
    return result
