"""Keeps the densities and Z-vectors of a nearby geometry, from which the next equations start.

A job opens ``using(starts)``. Each mean field inside, of a complex or of a fragment, then finds its own by its atoms.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np
from pyscf import gto
from pyscf.scf.hf import SCF

from pyscf_cm.host import atoms, mean_field

FARTHEST = 1.5  # bohr that an atom may have moved; two like molecules of a complex are further apart


class _Entry(NamedTuple):
    label: tuple[object, ...]
    positions: np.ndarray
    matrices: np.ndarray  # (spins, AO, AO)


class Starts:
    """With ``near``, the geometries are so close to a stable reference that their stability needs no test."""

    def __init__(self, near: bool = False) -> None:
        self.near = near
        self._entries: list[_Entry] = []

    def _find(self, kind: str, mol: gto.Mole) -> int | None:
        label, positions = (kind, *atoms.makeup(mol)), mol.atom_coords()
        close = (e.label == label and abs(e.positions - positions).max() < FARTHEST for e in self._entries)
        return next((index for index, found in enumerate(close) if found), None)

    def get(self, kind: str, mol: gto.Mole) -> np.ndarray | None:
        return None if (index := self._find(kind, mol)) is None else self._entries[index].matrices

    def put(self, kind: str, mol: gto.Mole, matrices: np.ndarray) -> None:
        entry = _Entry((kind, *atoms.makeup(mol)), mol.atom_coords(), matrices)
        if (index := self._find(kind, mol)) is None:
            self._entries.append(entry)
        else:
            self._entries[index] = entry

    def density(self, mol: gto.Mole) -> np.ndarray | None:
        """Of both spins."""
        return self.get("density", mol)

    def remember(self, mf: SCF) -> None:
        self.put("density", mf.mol, mean_field.spin_densities(mf))

    def nearby(self, opposite: Starts | None = None) -> Starts:
        """For a small displacement. With the starts that its ``opposite`` has left, they hold to second order."""
        twin = Starts(near=True)
        twin._entries = list(self._entries)
        for index, (own, other) in enumerate(zip(self._entries, opposite._entries if opposite else (), strict=False)):
            twin._entries[index] = _Entry(own.label, own.positions, 2 * own.matrices - other.matrices)
        return twin


_current: ContextVar[Starts | None] = ContextVar("starts", default=None)


def current() -> Starts:
    """Outside a job there are none, and nothing is kept."""
    return _current.get() or Starts()


@contextmanager
def using(starts: Starts) -> Iterator[Starts]:
    token = _current.set(starts)
    try:
        yield starts
    finally:
        _current.reset(token)
