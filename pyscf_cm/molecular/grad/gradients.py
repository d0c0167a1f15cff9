"""Forces, as PySCF's gradients give them: analytic where there is a formula, and by central differences elsewhere."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from pyscf import gto, lib
from pyscf.data import nist
from pyscf.lib import logger
from pyscf.scf.hf import SCF
from pyscf.tools import finite_diff

from pyscf_cm.host import atoms
from pyscf_cm.molecular.grad.orbital_response import Convergence
from pyscf_cm.runtime import options

# In bohr: balances the truncation (2e-6 Ha/bohr in a bond) against the noise of screening and of the SCF.
DISPLACEMENT = 3e-3
# The SCF's energy and gradient. Our energy is not stationary in the orbitals, so it has their error in first order.
# Differences of energies magnify that, and analytic forces correct most of it.
FOR_DIFFERENCES, FOR_FORCES = (1e-10, 1e-7), (1e-7, 2e-5)


def tightened(mf: SCF, tolerances: tuple[float, float]) -> dict[str, float]:
    energy, gradient = tolerances
    return {
        "conv_tol": min(mf.conv_tol, energy),
        "conv_tol_grad": min(mf.conv_tol_grad or np.sqrt(mf.conv_tol), gradient),
    }


def _rows(atmlst: Sequence[int] | None, count: int) -> np.ndarray:
    try:
        return np.arange(count)[slice(None) if atmlst is None else list(atmlst)]
    except (IndexError, TypeError):
        raise ValueError(f"atmlst must be a list of atoms from 0 to {count - 1}; it is {atmlst!r}.") from None


class Gradients(finite_diff.Gradients):
    """``kernel()`` returns dE/dR, (atoms, 3).

    The method gives ``obstacle()``, which names what rules out analytic forces, and otherwise ``derivatives()``.

    Attributes:
        analytic: False takes central differences, of ``displacement``, even where there is a formula.
        conv_tol, max_cycle: those of the Z-vector equation.
    """

    _keys: ClassVar[set[str]] = {"displacement", "analytic", "conv_tol", "max_cycle"}
    displacement, analytic = DISPLACEMENT, True
    conv_tol, max_cycle = Convergence.conv_tol, Convergence.max_cycle
    atmlst: Sequence[int] | None

    def __init__(self, method: lib.StreamObject) -> None:
        super().__init__(method)
        self.verbose, self.stdout, self.atmlst = method.verbose, method.stdout, None

    def _convergence(self) -> Convergence:
        return Convergence(
            options.positive_number("conv_tol", self.conv_tol), options.whole_number("max_cycle", self.max_cycle, 1)
        )

    def _differences(self) -> np.ndarray:
        step = options.positive_number("displacement", self.displacement)
        scanner = self.base.local_scanner()
        mf = scanner.mf
        mf.set(max_cycle=max(mf.max_cycle, 100), **tightened(mf, FOR_DIFFERENCES))
        # finite_diff warns through the molecule of coarse grids, which is not our concern: the grid moves with the
        # atoms, so these are the slopes of the very energy that e_tot gives.
        mf.mol = mf.mol.copy()
        mf.mol.verbose = mf.verbose = scanner.verbose = min(self.verbose, logger.ERROR)
        return np.asarray(finite_diff.kernel(scanner, step))

    def kernel(
        self, mo_energy: None = None, mo_coeff: None = None, mo_occ: None = None, atmlst: Sequence[int] | None = None
    ) -> np.ndarray:
        """The rows of ``atmlst``, or all. The other arguments are those of PySCF's gradients, and must be None."""
        if any(value is not None for value in (mo_energy, mo_coeff, mo_occ)):
            raise ValueError("These forces take the mean field's own orbitals. Leave out mo_energy, mo_coeff, mo_occ.")
        self.mol, self.de = self.base.mol, None
        rows, convergence = _rows(self.atmlst if atmlst is None else atmlst, self.mol.natm), self._convergence()
        if atmlst is not None:
            self.atmlst = atmlst
        if obstacle := self.base.obstacle() if self.analytic else "analytic=False":
            logger.note(self, "Forces by finite differences of %d energies, because of %s", 6 * self.mol.natm, obstacle)
            self.de = self._differences()[rows]
        else:
            logger.note(self, "Analytic forces")
            self.de = self.base.derivatives(convergence).gradient[rows]
        for atom, row in zip(rows, self.de, strict=True):
            logger.note(self, "%3d %-4s %15.10f %15.10f %15.10f", atom, self.mol.atom_symbol(atom), *row)
        return self.de

    grad = kernel

    def dip_moment(self, unit: str = "Debye") -> np.ndarray:
        """The relaxed dipole moment about the origin, in 'Debye' or 'AU': minus the energy's slope in a field."""
        factor = {"debye": nist.AU2DEBYE, "au": 1.0}[options.choice("unit", str(unit).lower(), ("debye", "au"))]
        if obstacle := self.base.obstacle():
            raise NotImplementedError(
                f"There is no relaxed dipole moment with {obstacle}. mf.dip_moment() gives the mean field's."
            )
        return np.asarray(factor * self.base.derivatives(self._convergence()).dipole)

    def as_scanner(self) -> Scanner:
        if isinstance(self, Scanner):
            return self
        scanner = lib.set_class(Scanner(self), (Scanner, type(self)))
        if self.analytic:
            scanner.base.prepare_for_forces()
        return scanner


class Scanner(lib.GradScanner):
    mol: gto.Mole

    def __call__(self, mol_or_geom: gto.Mole | str | np.ndarray) -> tuple[float, np.ndarray]:
        if not isinstance(mol_or_geom, gto.MoleBase):
            mol_or_geom = atoms.moved(self.mol, mol_or_geom)
        self.mol = mol_or_geom
        return self.base(mol_or_geom), self.kernel()
