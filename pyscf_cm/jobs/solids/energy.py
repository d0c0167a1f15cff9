"""The total energy of a crystal, a slab, a chain or a molecule in plane waves."""

from __future__ import annotations

import os
import sys
from typing import ClassVar, NoReturn

from ase import Atoms
from pyscf import lib
from pyscf.data import nist
from pyscf.lib import logger
from typing_extensions import Unpack

from pyscf_cm.jobs.solids import finished, sources
from pyscf_cm.jobs.solids.job import SolidJob
from pyscf_cm.jobs.solids.options import DEFAULTS, Options, inherited
from pyscf_cm.jobs.solids.results import SolidEnergy
from pyscf_cm.methods.plane_waves import NO_FORCES
from pyscf_cm.methods.plane_waves.crystal import Terms
from pyscf_cm.pbc.hosts.espresso.mean_field import Run
from pyscf_cm.runtime import options
from pyscf_cm.runtime.kept import Keeper, Kept
from pyscf_cm.structure import symmetry

NOT_OF_RESULTS = ("folder", "command", "executor", "verbose", "stdout", "max_memory")


class TotalEnergy(SolidEnergy):
    """The total energy, per cell as it was given."""

    def __init__(self, job: SolidJob, terms: Terms) -> None:
        super().__init__(job, terms)
        self.title = f"Total energy of {job.atoms.get_chemical_formula('metal')}"
        self.units = {"hartree": (1, 7), "eV": (nist.HARTREE2EV, 5), "eV/atom": (nist.HARTREE2EV / len(job.atoms), 5)}

    def _values(self) -> dict[str, object]:
        return {"e_tot": self.total} | super()._values()


def total_energy(source: sources.Source, **given: Unpack[Options]) -> TotalEnergy:
    if isinstance(source, Run) or (isinstance(source, str | os.PathLike) and sources.has_bands(source)):
        return TotalEnergy(*finished.terms(source, given))
    job = SolidJob(source, given)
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
    """The total energy by a recipe on PBE's orbitals, as a PySCF-style object.

    Results are None until ``kernel()`` has run, and again once an input has changed.

    Parameters
    ----------
    atoms : ase.Atoms, pyscf.pbc.gto.Cell, espresso.Run or path
        A crystal, a slab, a chain or a molecule. The bands of a finished run of pw.x are used as they are.
    **settings
        The options that all jobs for solids take; see ``Options``. Each is also an attribute.

    Attributes
    ----------
    e_tot, e_corr_lr, e_pbe : float or None
        The energy, its long-range correlation, and PBE's energy, in hartree per cell.
    result : TotalEnergy or None
        The same with the settings. It prints as a table.

    Examples
    --------
    >>> solids.WCM(bulk("Si"), accuracy="quick").run().e_tot
    """

    _keys: ClassVar[set[str]] = {"atoms", *DEFAULTS}
    result = Kept[TotalEnergy]()

    def __init__(self, atoms: sources.Source, **settings: Unpack[Options]) -> None:
        self.__dict__.update({**DEFAULTS, "stdout": sys.stdout, **inherited(atoms)})
        self.atoms = (
            atoms
            if sources.is_run(atoms) or isinstance(atoms, Atoms | lib.StreamObject)
            else sources.read(atoms, settings.get("command"))
        )
        self.set(**settings)

    def set(self, **settings: Unpack[Options]) -> WCM:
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
            atoms = sources.read(self.atoms)
            source = atoms.numbers, atoms.positions, atoms.cell.array, atoms.pbc, atoms.arrays.get("initial_magmoms")
        return [source, *(getattr(self, name) for name in DEFAULTS if name not in NOT_OF_RESULTS)]

    def reset(self, atoms: sources.Source | None = None) -> WCM:
        self._forget()
        self.atoms = self.atoms if atoms is None else atoms
        return self

    def kernel(self) -> float:
        """Compute and return ``e_tot``."""
        self.result = result = total_energy(self.atoms, **{name: getattr(self, name) for name in DEFAULTS})
        logger.Logger(self.stdout or sys.stdout, self.verbose).note("%s  E = %.10f", result.recipe.title, result.total)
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
