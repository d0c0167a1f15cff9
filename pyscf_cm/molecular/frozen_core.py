"""The option ``frozen``: a count, a list of orbital indices, or one such list for each spin."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeGuard

import numpy as np
from pyscf import gto
from pyscf.data import elements

from pyscf_cm.kinds import ChemicalCore as ChemicalCore
from pyscf_cm.molecular.ground_state import GroundState
from pyscf_cm.runtime import options

Frozen = int | Sequence[int] | Sequence[Sequence[int]] | None


def chemical_core(mol: gto.Mole) -> int:
    """PySCF's number of core orbitals, without those that a core potential replaces."""
    return int(elements.chemcore(mol))


def _is_list(value: object) -> TypeGuard[Sequence]:
    return isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim > 0)


def freezes_nothing(frozen: object) -> bool:
    if _is_list(frozen):
        return all(_is_list(entry) and len(entry) == 0 for entry in frozen)
    return frozen is None or bool(frozen == 0)


def _frozen_mask(frozen: object, indices: np.ndarray, orbitals: int, most: int) -> np.ndarray:
    if frozen is None:
        return np.zeros(len(indices), dtype=bool)
    if not _is_list(frozen):
        count = options.whole_number("frozen", frozen, 0)
        if count > most:
            raise ValueError(f"frozen={count} is out of range: there are {most} occupied orbitals. Freeze fewer.")
        return np.arange(len(indices)) < count
    listed = [options.whole_number("each index in frozen", index, 0) for index in frozen]
    if max(listed, default=0) >= orbitals:
        raise ValueError(f"frozen={listed} is out of range: the orbitals' indices run from 0 to {orbitals - 1}.")
    return np.isin(indices, listed)


def masks(ground: GroundState, frozen: Frozen, indices: list[np.ndarray]) -> list[np.ndarray]:
    """For each spin, which of the orbitals ``indices``, in order of energy, are frozen."""
    spins = len(ground.spins)
    per_spin = list(frozen) if _is_list(frozen) and any(map(_is_list, frozen)) else [frozen] * spins
    if len(per_spin) != spins:
        raise ValueError(f"frozen has {len(per_spin)} lists, but this mean field has {spins} set(s) of orbitals.")
    orbitals, most = np.shape(ground.mf.mo_occ)[-1], max(map(len, indices))
    result = [_frozen_mask(entry, spin, orbitals, most) for entry, spin in zip(per_spin, indices, strict=True)]
    if all(mask.all() for mask in result):
        raise ValueError(
            f"frozen={frozen!r} leaves no active orbital. Freeze fewer; set_frozen() takes the core alone."
        )
    return result
