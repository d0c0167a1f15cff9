"""The total energy of a crystal, a slab, a chain or a molecule in plane waves."""

from __future__ import annotations

import os
import sys
from typing import ClassVar, NoReturn

from ase import Atoms
from pyscf import lib
from pyscf.data import nist
from pyscf.lib import logger

from pyscf_cm.jobs.solids import NO_FORCES, files, finished
from pyscf_cm.jobs.solids.job import NAMES, Job, Options
from pyscf_cm.jobs.solids.results import Energy
from pyscf_cm.pbc.hosts.espresso.mean_field import Run
from pyscf_cm.recipes.wcm.crystal import Terms
from pyscf_cm.runtime import options
from pyscf_cm.runtime.results import Keeper, Kept
from pyscf_cm.structure import symmetry

NOT_OF_RESULTS = ("folder", "command", "executor", "verbose", "stdout", "max_memory")


class TotalEnergy(Energy):
    """Per cell as it was given."""

    def __init__(self, job: Job, terms: Terms) -> None:
        super().__init__(job, terms)
        self.title = f"Total energy of {job.atoms.get_chemical_formula('metal')}"
        self.units = {"hartree": (1, 7), "eV": (nist.HARTREE2EV, 5), "eV/atom": (nist.HARTREE2EV / len(job.atoms), 5)}

    def as_dict(self) -> dict[str, object]:
        return {"e_tot": self.total} | super().as_dict()


def total_energy(source: files.Source, **given: object) -> TotalEnergy:
    if files.is_run(source):
        return TotalEnergy(*finished.terms(source, given))
    job = Job(source, given)
    opened, name = job.opened(), job.atoms.get_chemical_formula()

    def work() -> TotalEnergy:
        if opened.pbc.any():
            atoms = job.with_spin("whole", job.prepared(opened))
            point = job.point(name, atoms, job.sampling(atoms), symmetry.is_polar(atoms))
        else:
            point = job.molecule(name, opened, is_derived=False)
        return TotalEnergy(job, *job.run([point]))

    return job.carry_out(work)


class WCM(lib.StreamObject, Keeper):
    """``solids.WCM(atoms).run().e_tot``: omega-CM@PBE per cell. The options are those of all jobs for solids.

    ``atoms`` may also be a finished run of pw.x, whose bands are then used as they are. ``result`` has PBE's energy
    and the settings, and prints them. Results are None until ``kernel()`` has run, and again once an input has changed.
    """

    _keys: ClassVar[set[str]] = {"atoms", *NAMES}
    result = Kept[TotalEnergy]()

    def __init__(self, atoms: files.Source, **settings: object) -> None:
        self.__dict__.update(vars(Options()), atoms=atoms, stdout=sys.stdout)
        self.set(**{name: getattr(atoms, name) for name in ("verbose", "stdout", "max_memory") if hasattr(atoms, name)})
        self.atoms = atoms if files.is_run(atoms) or isinstance(atoms, Atoms | lib.StreamObject) else files.read(atoms)
        self.set(**settings)

    def set(self, **settings: object) -> WCM:
        options.refuse_unknown(settings, self._keys)
        self.__dict__.update(settings)
        return self

    __call__ = set

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "stdout": None, "executor": None}

    def _inputs(self) -> list[object]:
        source: object = self.atoms
        if isinstance(source, Run):
            source = source.e_tot, source.periodic
        elif not isinstance(source, str | os.PathLike):
            atoms = files.read(self.atoms)
            source = atoms.numbers, atoms.positions, atoms.cell.array, atoms.pbc, atoms.arrays.get("initial_magmoms")
        return [source, *(getattr(self, name) for name in NAMES if name not in NOT_OF_RESULTS)]

    def reset(self, atoms: files.Source | None = None) -> WCM:
        self._forget()
        return self if atoms is None else self.set(atoms=atoms)

    def kernel(self) -> float:
        self.result = result = total_energy(self.atoms, **{name: getattr(self, name) for name in NAMES})
        logger.Logger(self.stdout or sys.stdout, self.verbose).note("omega-CM@PBE  E = %.10f", result.total)
        return result.total

    @property
    def e_tot(self) -> float | None:
        return None if self.result is None else self.result.total

    @property
    def e_corr_lr(self) -> float | None:
        return None if self.result is None else self.result.correlation

    @property
    def e_pbe(self) -> float | None:
        return None if self.result is None else self.result.pbe

    @property
    def warnings(self) -> list[str]:
        return [] if self.result is None else self.result.warnings

    def as_dict(self) -> dict[str, object]:
        if self.result is None:
            raise RuntimeError("There is no result yet. Call run() first.")
        return self.result.as_dict()

    def __str__(self) -> str:
        return repr(self) if self.result is None else str(self.result)

    def nuc_grad_method(self, *_: object, **__: object) -> NoReturn:
        raise NotImplementedError(NO_FORCES)

    Gradients = get_forces = get_stress = optimise = __ase_optimizable__ = nuc_grad_method
