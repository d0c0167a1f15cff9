"""The Fourier transforms of a cell's basis functions. Atoms with the same shells share the work."""

from __future__ import annotations

import numpy as np
from pyscf.gto import ft_ao
from pyscf.pbc.gto import Cell

from pyscf_cm.pbc.state import KPoint


class AtomicOrbitals:
    def __init__(self, cell: Cell) -> None:
        self.cell, self._slices = cell, cell.aoslice_by_atom()
        self._alike: dict[tuple, list[int]] = {}
        for atom, (first, last, _, _) in enumerate(self._slices):
            shells = [
                (cell.bas_angular(shell), cell.bas_exp(shell).tobytes(), cell.bas_ctr_coeff(shell).tobytes())
                for shell in range(first, last)
            ]
            if shells:
                self._alike.setdefault(tuple(shells), []).append(atom)

    def expand(self, point: KPoint, miller: np.ndarray, waves: np.ndarray) -> np.ndarray:
        step = max(256, 2**21 // self.cell.nao)
        parts = [self.transform(waves[i : i + step], point.orbitals) for i in range(0, len(waves), step)]
        return np.hstack(parts) / self.cell.vol

    def are_reverses(self, first: KPoint, second: KPoint) -> bool:
        return first.is_reverse_of(second)

    def transform(self, waves: np.ndarray, orbitals: np.ndarray | None = None) -> np.ndarray:
        """(function, K): int f exp(-iK.r), for the basis functions or for their combinations (AO, function)."""
        result = np.zeros((self.cell.nao if orbitals is None else orbitals.shape[1], len(waves)), dtype=complex)
        places = self.cell.atom_coords()
        for atoms in self._alike.values():
            shared = ft_ao.ft_ao(self.cell, waves, shls_slice=tuple(self._slices[atoms[0], :2])).T
            for atom in atoms:
                rows = slice(*self._slices[atom, 2:])
                phase = np.exp(1j * (waves @ (places[atoms[0]] - places[atom])))
                if orbitals is None:
                    np.multiply(shared, phase, out=result[rows])
                else:
                    result += orbitals[rows].T @ shared * phase
        return result
