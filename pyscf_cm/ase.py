"""omega-CM as a calculator of the Atomic Simulation Environment, in its units."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import Calculator, all_changes
from pyscf import gto
from pyscf.scf.hf import SCF

from pyscf_cm.host.atoms import placed
from pyscf_cm.molecular.grad.gradients import Scanner
from pyscf_cm.recipes.wcm.method import WCM
from pyscf_cm.runtime import options


class WCMCalculator(Calculator):
    """Energy, forces and dipole. Each geometry starts from the last one's density.

    Parameters:
        basis, ecp, charge, spin, max_memory, verbose: as in ``gto.M``. ASE's charges and moments are not read.
        grid_level: as in ``WCM``.
        counterpoise: whether to correct for the molecules that the first geometry has.
        mean_field: a function that is given the mean field, and returns it changed or wrapped.
    """

    implemented_properties: list[str] = ["energy", "free_energy", "forces", "dipole"]  # noqa: RUF012
    results: dict[str, float | np.ndarray]
    default_parameters: ClassVar[dict[str, object]] = {  # type: ignore[misc]
        "basis": "aug-cc-pvdz", "ecp": None, "charge": 0, "spin": 0, "max_memory": None, "verbose": 2,
        "grid_level": None, "counterpoise": False,
    }  # fmt: skip
    discard_results_on_any_change = True

    def __init__(
        self, *, atoms: Atoms | None = None, mean_field: Callable[[SCF], SCF] | None = None, **parameters: object
    ) -> None:
        self._scanner: Scanner | None = None
        self._mean_field = mean_field
        super().__init__(atoms=atoms, **parameters)

    def set(self, **parameters: object) -> dict[str, object]:
        options.refuse_unknown(parameters, tuple(self.default_parameters))
        return super().set(**parameters)

    def reset(self) -> None:
        super().reset()
        self._scanner = None

    def _start(self, atoms: Atoms) -> Scanner:
        settings = copy.deepcopy(dict(self.parameters))
        level, corrected = settings.pop("grid_level"), settings.pop("counterpoise")
        mol = gto.M(atom=list(zip(atoms.symbols, atoms.positions / units.Bohr, strict=True)), unit="bohr", **settings)
        method = WCM(mol, grid_level=level)
        if self._mean_field is not None:
            method.mf = self._mean_field(method.mf)
        return (method.counterpoise() if corrected else method).nuc_grad_method().as_scanner()

    def calculate(
        self, atoms: Atoms | None = None, properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = tuple(all_changes),
    ) -> None:  # fmt: skip
        atoms = self.atoms if atoms is None else atoms
        if atoms is None or not len(atoms):
            raise ValueError("The calculator has no atoms. Attach it with atoms.calc = WCMCalculator().")
        if atoms.pbc.any():
            raise ValueError(
                "WCMCalculator is for molecules, and these atoms are periodic. For a molecule in a box set "
                "atoms.pbc = False. For a crystal use mf.CMRPA()."
            )
        if self._scanner is None or "numbers" in system_changes:
            self._scanner = None
            self._scanner, self.results = self._start(atoms), {}
        super().calculate(atoms, properties, system_changes)
        scanner = self._scanner
        if system_changes or "energy" not in self.results:
            self.results = {}
            energy = scanner.base(placed(scanner.base.mol, atoms.positions / units.Bohr)) * units.Hartree
            self.results = {"energy": energy, "free_energy": energy}
        if "forces" in properties:
            self.results["forces"] = -np.asarray(scanner.kernel()) * units.Hartree / units.Bohr
        if "dipole" in properties:
            self.results["dipole"] = scanner.dip_moment("AU") * units.Bohr
