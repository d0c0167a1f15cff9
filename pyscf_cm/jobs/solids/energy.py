"""The total energy of a crystal, a slab, a chain or a molecule in plane waves."""

from __future__ import annotations

import os
import sys
from typing import ClassVar, NoReturn

from ase import Atoms
from pyscf import lib
from pyscf.data import nist
from pyscf.lib import logger

from pyscf_cm.jobs.solids import NO_FORCES, cells, files, finished, symmetry
from pyscf_cm.jobs.solids.job import NAMES, Job, Options
from pyscf_cm.jobs.solids.results import Energy
from pyscf_cm.jobs.solids.runs import Point
from pyscf_cm.pbc.hosts.espresso.mean_field import Run
from pyscf_cm.recipes.wcm.crystal import Terms
from pyscf_cm.runtime import options
from pyscf_cm.runtime.results import Keeper, Kept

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
    atoms = cells.opened(job.atoms, job.log)
    atoms = job.crystal(atoms) if atoms.pbc.all() else job.in_vacuum(atoms) if atoms.pbc.any() else atoms

    def plan() -> list[Point]:
        name = atoms.get_chemical_formula()
        return [
            job.point(name, atoms, job.sampling(atoms), symmetry.is_polar(atoms))
            if atoms.pbc.any()
            else job.molecule(name, atoms)
        ]

    return TotalEnergy(job, Terms.combined([len(job.atoms) / len(atoms)], job.run(plan)))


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
            source = atoms.numbers, atoms.positions, atoms.cell.array, atoms.pbc, atoms.get_initial_magnetic_moments()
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

    def as_dict(self) -> dict[str, object]:
        if self.result is None:
            raise RuntimeError("There is no result yet. Call run() first.")
        return self.result.as_dict()

    def __str__(self) -> str:
        return repr(self) if self.result is None else str(self.result)

    def nuc_grad_method(self, *_: object, **__: object) -> NoReturn:
        raise NotImplementedError(NO_FORCES)

    Gradients = get_forces = get_stress = optimise = __ase_optimizable__ = nuc_grad_method
