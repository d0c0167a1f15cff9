"""CMRPA for a ground state that is given as data, with no PySCF mean field."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import NoReturn

import numpy as np
from pyscf import gto
from typing_extensions import Unpack

from pyscf_cm.base import CMRPA, CMRPAOptions
from pyscf_cm.pbc.calculation import CrystalCalculation
from pyscf_cm.pbc.feynman.kind import Feynman
from pyscf_cm.pbc.kind import CrystalKind
from pyscf_cm.pbc.state import CrystalState

KINDS: Mapping[str, type[CrystalKind[CrystalState]]] = {"feynman": Feynman}  # the others need Gaussians
LONGEST_WAVES = 2  # the Miller index up to which a checkpoint compares the density


class StateCMRPA(CrystalCalculation[CrystalState]):
    __doc__ = CMRPA.__doc__
    _kinds = KINDS

    def __init__(self, mf: CrystalState, **settings: Unpack[CMRPAOptions]) -> None:
        super().__init__(mf, **CMRPAOptions(fluids="feynman") | settings)

    def _adopt(self, mf: CrystalState) -> None:
        self.verbose, self.stdout = mf.resources.log.verbose, mf.resources.log.stdout
        self.max_memory = mf.resources.max_memory

    def _mean_field_inputs(self) -> list[object]:
        state = self._scf
        bands = [vars(point) for spin in state.points for point in spin]
        return [
            state.lattice.vectors,
            state.atoms,
            bands,
            state.orbital_cutoff,
            state.stars,
            state.smearing,
            state.periodic,
            state.host,
        ]

    def _state(self) -> CrystalState:
        return replace(self._scf, resources=self._resources())

    def _read_ground_state(self) -> CrystalState:
        ground = self._state()
        self.kind.check(ground, self._warn_once)
        return ground

    def _semicore_bands(self) -> int:
        return self._scf.atoms.semicore

    def _identity(self) -> tuple[list[object], list[float]]:
        ground = self.ground_state()
        ks = [point.k for point in ground.points[0]]
        geometry = np.vstack([ground.atoms.positions, ground.lattice.vectors, ks]).round(8) + 0.0
        spectra = np.fft.fftn(ground.density_on_mesh[:, 0], axes=(1, 2, 3), norm="forward")
        long = (
            spectra[:, :LONGEST_WAVES, :LONGEST_WAVES, :LONGEST_WAVES].ravel()
            * ground.lattice.volume
            / ground.electrons
        )
        return [list(ground.atoms.labels), geometry.tolist(), ground.orbital_cutoff], [*long.real, *long.imag]

    def reset(self, mol: gto.MoleBase | None = None) -> StateCMRPA:
        return super().reset() if mol is None else self.as_scanner()

    def as_scanner(self) -> NoReturn:
        raise NotImplementedError("This ground state cannot be run again at another geometry. Make a new one for each.")

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "stdout": None, "executor": None, "_results": self._numbers()}

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state, stdout=sys.stdout)
