"""CMRPA for PySCF's periodic mean fields."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from pyscf.pbc.gto import Cell
from pyscf.scf.hf import SCF
from typing_extensions import Unpack

from pyscf_cm.base import CMRPA, CMRPAOptions
from pyscf_cm.host import private
from pyscf_cm.kinds import ChemicalCore
from pyscf_cm.pbc.calculation import CrystalCalculation
from pyscf_cm.pbc.feynman.kind import Feynman
from pyscf_cm.pbc.hosts.gaussian.ground_state import GroundState, check_supported, semicore_bands
from pyscf_cm.pbc.kind import CrystalKind
from pyscf_cm.pbc.orbital.kind import WannierFluids
from pyscf_cm.pbc.single.kind import OneFluid

KINDS: dict[str, type[CrystalKind[Any]]] = {"single": OneFluid, "orbital": WannierFluids, "feynman": Feynman}


class CrystalCMRPA(CrystalCalculation[GroundState]):
    __doc__ = CMRPA.__doc__
    _kinds = KINDS
    _held: Mapping[str, object] = MappingProxyType({})  # the automatic choices that a scanner has fixed

    def __init__(self, mf: SCF, **settings: Unpack[CMRPAOptions]) -> None:
        super().__init__(mf, **settings)
        check_supported(mf, KINDS.get(str(self.fluids).strip().lower(), CrystalKind).needs_local_potential)

    @property
    def cell(self) -> Cell:
        return self.mol

    def _mean_field_inputs(self) -> list[object]:
        kpts = self._scf.kpts if self._scf.istype("KSCF") else self._scf.kpt
        return [*super()._mean_field_inputs(), self.cell.lattice_vectors(), getattr(kpts, "kpts", kpts)]

    def _read_ground_state(self) -> GroundState:
        ground = GroundState(self._scf, self._resources(), self.kind.needs_local_potential)
        self.kind.check(ground, self._warn_once)
        return ground

    def _hold_settings(self) -> None:
        automatic = self.kind.held(self.job())
        held = {name: value for name, value in automatic.items() if getattr(self, name) is None}
        self._held = {**self._held, **held}
        self.__dict__.update(held)

    def _leave_system(self, mol: Cell) -> None:
        super()._leave_system(mol)
        self.__dict__.update({name: None for name, value in self._held.items() if getattr(self, name) is value})
        self._held = {}
        if isinstance(self.frozen, ChemicalCore):
            self.set(frozen=ChemicalCore(sum(semicore_bands(mol))))

    def _semicore_bands(self) -> int:
        return sum(semicore_bands(self.cell))

    def _follow(self) -> None:
        self.guide = self.kind.guide(self.job())

    def _mean_field_file(self) -> object:
        return self._scf.chkfile

    def _identity(self) -> tuple[list[object], list[float]]:
        ground, cell = self.ground_state(), self.cell
        # Plain numbers, rounded, so that the fingerprint outlives a change of machine, of NumPy or of PySCF.
        geometry = np.vstack([cell.atom_coords(), ground.lattice.vectors, ground.kpts]).round(8) + 0.0
        exact = [
            [cell.atom_symbol(atom) for atom in range(cell.natm)],
            geometry.tolist(),
            private.basis_table(cell),
            private.pseudo_table(cell),
            bool(cell.cart),
            str(getattr(ground.mf, "xc", "hf")).lower(),
        ]
        # These tell apart states of equal energy, such as two ways to break a symmetry.
        populations = [
            np.mean([point.density_matrix.diagonal().real for point in spin], axis=0) for spin in ground.spins
        ]
        return exact, list(np.concatenate(populations) / 10)
