"""Which occupied orbitals get a fluid, and which of them are localised together."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data import elements

from pyscf_cm import options
from pyscf_cm.molecular.ground_state import GroundState

# An occupation further than this from a whole number is fractional.
WHOLE_OCCUPATION = 1e-6
NOBLE_GASES = (2, 10, 18, 36, 54, 86)


@dataclass(frozen=True)
class ActiveSpace:
    """All occupied orbitals of one spin, canonical."""

    coefficients: np.ndarray
    energies: np.ndarray
    occupation: float  # of each orbital: 2 in a closed shell, otherwise 1
    groups: list[np.ndarray]  # the coefficients of the active core, semicore and valence, where there are any
    frozen: np.ndarray
    active_core: bool

    @property
    def active(self) -> int:
        return len(self.energies) - len(self.frozen)


def chemical_core(mol: gto.Mole) -> int:
    """PySCF's number of core orbitals, without those that a core potential replaces."""
    return int(elements.chemcore(mol))


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim > 0)


def freezes_nothing(frozen: Any) -> bool:
    if _is_list(frozen):
        return all(_is_list(entry) and len(entry) == 0 for entry in frozen)
    return frozen is None or bool(frozen == 0)


def _frozen_mask(frozen: Any, indices: np.ndarray, orbitals: int, most: int) -> np.ndarray:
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


def _semicore_and_valence(mol: gto.Mole, occupied: np.ndarray, valence: np.ndarray) -> list[np.ndarray]:
    """Part the closed shells of alkali and alkaline-earth atoms from the rest of ``valence``.

    They share their centre with the outer s orbital, so the spread leaves the mixing of the two to chance, and
    the energy depends on it. The closed shells are the occupied orbitals that lie closest about the nucleus.
    """
    shells = []
    for atom in range(mol.natm):
        replaced = mol.atom_nelec_core(atom)
        for closed in NOBLE_GASES:
            if mol.atom_charge(atom) + replaced - closed in (1, 2) and closed > replaced:
                with mol.with_common_origin(mol.atom_coord(atom)):
                    square = occupied.T @ mol.intor_symmetric("int1e_r2") @ occupied
                shells.append(occupied @ np.linalg.eigh(square)[1][:, : (closed - replaced) // 2])
    if not shells:
        return [valence]
    within = valence.T @ mol.intor_symmetric("int1e_ovlp") @ np.hstack(shells)
    shares, rotation = np.linalg.eigh(within @ within.T)
    return [valence @ rotation[:, shares > 0.5], valence @ rotation[:, shares <= 0.5]]


def active_spaces(ground: GroundState, frozen: Any) -> list[ActiveSpace]:
    """``frozen`` is a count, a list of orbital indices, or one such list for each spin."""
    spins = len(ground.spins)
    occupation = 2 / spins
    for spin in ground.spins:
        if np.any((spin.occupations > WHOLE_OCCUPATION) & (abs(spin.occupations - occupation) > WHOLE_OCCUPATION)):
            raise NotImplementedError(
                "Orbital fluids need whole occupations, and this mean field has fractional ones. "
                "Run it without smearing, unrestricted if need be, or use fluids='single'."
            )
    per_spin = list(frozen) if _is_list(frozen) and any(map(_is_list, frozen)) else [frozen] * spins
    if len(per_spin) != spins:
        raise ValueError(f"frozen has {len(per_spin)} lists, but this mean field has {spins} set(s) of orbitals.")
    most = max(int((spin.occupations > 0.5).sum()) for spin in ground.spins)
    spaces = []
    for (energies, spin), entry in zip(ground.canonical_orbitals(), per_spin, strict=True):
        full = spin.occupations > 0.5
        inactive = _frozen_mask(entry, spin.indices[full], np.shape(ground.mf.mo_occ)[-1], most)
        core = np.arange(full.sum()) < chemical_core(ground.mol)
        orbitals, active_core = spin.coefficients[:, full], bool((core & ~inactive).any())
        outer = _semicore_and_valence(ground.mol, orbitals, orbitals[:, ~core & ~inactive])
        groups = [group for group in (orbitals[:, core & ~inactive], *outer) if group.size]
        spaces.append(ActiveSpace(orbitals, energies[full], occupation, groups, np.flatnonzero(inactive), active_core))
    if not any(space.active for space in spaces):
        raise ValueError(
            f"frozen={frozen!r} leaves no active orbital. Freeze fewer; set_frozen() takes the core alone."
        )
    return spaces
