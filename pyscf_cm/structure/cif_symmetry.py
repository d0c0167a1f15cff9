"""The symmetry operations of a CIF: those that it lists, or else those of the one setting that its names stand for."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import gemmi
import numpy as np
from ase.cell import Cell

from pyscf_cm.structure import space_groups

ORIGINS = {"s": "1", "z": "2"}  # as the ICSD marks them
SAVE_AGAIN = "Save it with all its operations, or in P1."


class Group(NamedTuple):
    """Operations on fractional coordinates. ``flips`` is -1 for those that reverse time."""

    rotations: np.ndarray
    shifts: np.ndarray
    flips: np.ndarray

    def keeps(self, cell: Cell) -> bool:
        """Return whether the rotations keep the cell's lengths and angles."""
        metric = cell.array @ cell.array.T
        turned = self.rotations.transpose(0, 2, 1) @ metric @ self.rotations
        return bool(abs(turned - metric).max() < 2e-3 * metric.max())


def _group(operations: Iterable[gemmi.Op], flips: Sequence[int] | None = None) -> Group:
    matrices = np.array([operation.float_seitz() for operation in operations])
    return Group(matrices[:, :3, :3], matrices[:, :3, 3], np.array(flips or [1] * len(matrices)))


def _operation(text: str) -> tuple[gemmi.Op, int]:
    """A magnetic one ends in the sign of time."""
    parts = re.sub(r"\s", "", text).split(",")
    try:
        return gemmi.Op(",".join(parts[:3])), -1 if len(parts) > 3 and parts[-1] == "-1" else 1
    except (RuntimeError, ValueError):
        raise ValueError(f"The symmetry operation '{text}' cannot be read. Write it as in -x,y+1/2,-z.") from None


def listed(texts: Sequence[str], centrings: Sequence[str], cell: Cell) -> Group:
    """Return the products of the listed operations with the listed centrings, which must make a group."""
    shifts = [_operation(text) for text in centrings or ["x,y,z"]]
    found = {
        ((shift * own).wrap(), flip * sign): None for shift, sign in shifts for own, flip in map(_operation, texts)
    }
    operations = dict.fromkeys(operation for operation, _ in found)
    if any((first * second).wrap() not in operations for first in list(operations)[:200] for second in operations):
        raise ValueError(f"Its symmetry operations are not a whole group, so some are missing. {SAVE_AGAIN}")
    if not (group := _group((own for own, _ in found), [flip for _, flip in found])).keeps(cell):
        raise ValueError("Its symmetry operations do not fit its cell. Check the cell's lengths and angles.")
    return group


def _squeezed(name: str) -> str:
    return re.sub(r"[\s_()]", "", name).lower()


def _by_name(name: str, code: str, cell: Cell) -> list[gemmi.SpaceGroup]:
    """gemmi knows the short symbols and the unusual centrings, and spglib the full symbols and the glide e."""
    symbol, suffix = re.split(r"\s*:\s*|\s+(?=[SZHR]$)|$", name, maxsplit=1)
    choice = ORIGINS.get(suffix.lower(), suffix or code).upper()
    usual = gemmi.find_spacegroup_by_name(re.sub(r"[_()]", "", symbol))
    if usual and "e" not in symbol.lower() and (usual.ext != "\0" or _group(usual.operations()).keeps(cell)):
        found = [group for group in gemmi.spacegroup_table() if group.hm == usual.hm]
    else:
        halls = [
            setting.hall_symbol
            for setting in space_groups.settings()
            for full in [setting.international_full]
            if _squeezed(symbol)
            in (_squeezed(full), _squeezed(re.sub(r" 1\b", "", full)), _squeezed(setting.international))
        ]
        found = [gemmi.find_spacegroup_by_ops(gemmi.symops_from_hall(hall)) for hall in halls]
    return [group for group in found if group.ext == choice] or found


def named(hall: str, name: str, number: str, code: str, cell: Cell) -> list[Group]:
    """Return all settings that the Hall symbol, or else the name, or else the number may stand for, and that fit."""
    try:
        candidates = [gemmi.symops_from_hall(hall)] if hall else []
    except (RuntimeError, ValueError):
        candidates = []
    if not candidates:
        groups = _by_name(name, code, cell) if name and not name.isdecimal() else gemmi.spacegroup_table_itb()
        number = number or name * name.isdecimal()
        candidates = [g.operations() for g in groups if str(g.number) == number or (name and not number)]
    distinct = {frozenset(operation.wrap() for operation in own): own for own in candidates}
    return [group for group in map(_group, distinct.values()) if group.keeps(cell)]
