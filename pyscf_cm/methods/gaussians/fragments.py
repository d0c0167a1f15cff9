"""The fragments of a complex: which atoms, charges and spins they have."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse.csgraph
import scipy.spatial
from pyscf import gto
from pyscf.data import elements, nist

from pyscf_cm.host import cores
from pyscf_cm.methods.gaussians import charges as plausible
from pyscf_cm.molecular.integrals import grid
from pyscf_cm.runtime import notices, options
from pyscf_cm.structure import bonding

CLOSEST_APPROACH = bonding.CLOSEST_APPROACH / nist.BOHR


class Ambiguous(ValueError):
    """More than one split of the charge or spin is plausible, or none."""


@dataclass(frozen=True)
class Fragment:
    atoms: tuple[int, ...]
    charge: int
    spin: int  # alpha less beta electrons
    formula: str

    def __str__(self) -> str:
        return f"{self.formula} (atoms {list(self.atoms)}, charge {self.charge}, spin {self.spin})"


def identity(fragments: Sequence[Fragment]) -> list[tuple[tuple[int, ...], int, int]]:
    """What they add to the key of a stored step."""
    return [(part.atoms, part.charge, part.spin) for part in fragments]


def check_molecules(molecules: Mapping[str, object]) -> None:
    """That each is sound, and that they can be put together."""
    checked: dict[str, gto.Mole] = {}
    for name, mol in molecules.items():
        if not isinstance(mol, gto.Mole):
            raise TypeError(f"{name} must be a molecule (pyscf.gto.Mole), not {type(mol).__name__}.")
        if mol.natm == 0 or mol.nao == 0:
            raise ValueError(f"{name} has no atoms or no basis. Build it first, with gto.M or mol.build().")
        cores.require(mol)
        checked[name] = mol
    for (first, a), (second, b) in itertools.combinations(checked.items(), 2):
        if a.cart != b.cart:
            raise ValueError("One fragment has Cartesian functions and another spherical. Give all the same `cart`.")
        distances = scipy.spatial.distance.cdist(a.atom_coords(), b.atom_coords())
        i, j = np.unravel_index(distances.argmin(), distances.shape)
        if distances[i, j] < CLOSEST_APPROACH:
            raise ValueError(
                f"The fragments overlap: atom {i} of {first} and atom {j} of {second} are "
                f"{distances[i, j] * nist.BOHR:.3f} angstrom apart. Give each fragment its coordinates in "
                "the complex, without ghost atoms for the others, and check their units."
            )


def bonds(mol: gto.Mole, ionic: bool = False) -> np.ndarray:
    """Return whether each pair of atoms is bonded. Only with ``ionic`` do alkali and alkaline-earth atoms count."""
    real = np.array([not grid.is_ghost(mol, atom) for atom in range(mol.natm)])
    symbols = [grid.element(mol, atom) for atom in range(mol.natm)]
    numbers = np.array([gto.charge(symbol) for symbol in symbols])
    distances = gto.inter_distance(mol) + np.where(np.outer(real, real) & ~np.eye(mol.natm, dtype=bool), 0, np.inf)
    i, j = np.unravel_index(distances.argmin(), distances.shape)
    if distances[i, j] < CLOSEST_APPROACH:
        raise ValueError(
            f"Atoms {i} and {j} overlap: they are {distances[i, j] * nist.BOHR:.3f} angstrom apart. Check the "
            "coordinates and their units."
        )
    covalent = np.array([ionic or symbol not in bonding.IONIC for symbol in symbols])
    return np.asarray(
        (distances * nist.BOHR < bonding.longest(numbers[:, None], numbers)) & np.outer(covalent, covalent)
    )


def molecules_in(mol: gto.Mole, ionic: bool = False) -> list[list[int]]:
    """By connectivity, in the order of their first atoms. Ghosts belong to none. With ``ionic``, LiF is one."""
    labels = scipy.sparse.csgraph.connected_components(bonds(mol, ionic), directed=False)[1]
    groups = [np.flatnonzero(labels == label).tolist() for label in dict.fromkeys(labels)]
    return [group for group in groups if not grid.is_ghost(mol, group[0])]


def _checked_lists(mol: gto.Mole, lists: Sequence[Sequence[int]]) -> list[list[int]]:
    try:
        groups = [sorted(options.whole_number("each atom of a fragment", a, 0) for a in group) for group in lists]
    except TypeError:
        raise TypeError(
            f"The fragments must be lists of atoms, such as [[0, 1, 2], [3, 4]]; they are {lists!r}."
        ) from None
    counts = np.bincount([atom for group in groups for atom in group], minlength=mol.natm)
    if len(counts) > mol.natm:
        raise ValueError(f"There is no atom {len(counts) - 1}: the atoms count from 0 to {mol.natm - 1}.")
    if twice := np.flatnonzero(counts > 1).tolist():
        raise ValueError(f"The fragments overlap in the atoms {twice}. Give each atom to one fragment.")
    if left := [atom for atom in range(mol.natm) if not counts[atom] and not grid.is_ghost(mol, atom)]:
        raise ValueError(f"The atoms {left} are left out. Give each atom to one fragment; they count from 0.")
    if not all(any(not grid.is_ghost(mol, atom) for atom in group) for group in groups):
        raise ValueError("A fragment has no real atom. Leave it out.")
    return groups


def _one_each(name: str, values: Sequence[int], formulas: list[str], total: int) -> list[int]:
    if np.shape(values) != (len(formulas),):
        raise ValueError(f"{name} needs one number for each of the fragments {', '.join(formulas)}; it is {values!r}.")
    numbers = [options.whole_number(f"each of the {name}", value, -200) for value in values]
    if sum(numbers) != total:
        raise ValueError(
            f"The {name} {numbers} add up to {sum(numbers)}, but the complex has {total}. Make them agree."
        )
    return numbers


def _formula(mol: gto.Mole, group: list[int]) -> str:
    symbols = [grid.element(mol, atom) for atom in group if not elements.is_ghost_atom(mol.atom_symbol(atom))]
    order = sorted(set(symbols), key=lambda symbol: ("C" not in symbols or symbol not in ("C", "H"), symbol))
    return "".join(symbol + (str(symbols.count(symbol)) if symbols.count(symbol) > 1 else "") for symbol in order)


def formula(mol: gto.Mole) -> str:
    return _formula(mol, list(range(mol.natm)))


def of_molecules(parts: Sequence[gto.Mole]) -> list[Fragment]:
    """Those of the complex that has these molecules' atoms, in their order."""
    starts = np.cumsum([0, *(part.natm for part in parts)]).tolist()
    return [
        Fragment(tuple(range(start, start + part.natm)), part.charge, part.spin, formula(part))
        for start, part in zip(starts, parts, strict=False)
    ]


def _cut_bond(mol: gto.Mole, groups: list[list[int]], charges: Sequence[int]) -> str:
    """Names one, if there is any."""
    owners, bonded = np.zeros(mol.natm), bonds(mol)
    for index, (group, charge) in enumerate(zip(groups, charges, strict=True)):
        owners[group] = index
        if len(group) == 1 and charge > 0:  # a proton or a metal ion may sit at a bond's length
            bonded[group[0]] = bonded[:, group[0]] = False
    for i, j in np.argwhere(bonded & (owners[:, None] != owners))[:1]:
        return (
            f"The fragments cut what may be a covalent bond, between atoms {i} ({grid.element(mol, i)}) and {j} "
            f"({grid.element(mol, j)}). "
        )
    return ""


def _split(
    mol: gto.Mole, groups: list[list[int]], charges: Sequence[int] | None, spins: Sequence[int] | None
) -> tuple[list[int], list[int]]:
    formulas = [_formula(mol, group) for group in groups]
    neutral = np.array([mol.atom_charges()[group].sum() for group in groups])
    if charges is not None:
        charges = _one_each("charges", charges, formulas, mol.charge)
    elif not mol.charge:
        charges = [0] * len(groups)
    if spins is not None:
        spins = _one_each("spins", spins, formulas, mol.spin)
    elif charges is not None and ((odd := (neutral - charges) % 2).sum() == abs(mol.spin)):
        spins = (np.sign(mol.spin) * odd).tolist()
    if charges is not None and spins is not None:
        return list(charges), list(spins)
    choices = [
        [
            (q, s)
            for q, s in plausible.states(formulas[i], len(group), neutral[i])
            if (charges is None or q == charges[i]) and (spins is None or s == abs(spins[i]))
        ]
        for i, group in enumerate(groups)
    ]
    if found := plausible.only_split(choices, mol.charge, mol.spin if spins is None else sum(map(abs, spins))):
        return [q for q, _ in found], list(spins or [s for _, s in found])
    named, cut = ", ".join(formulas), _cut_bond(mol, groups, charges or [0] * len(groups))
    if charges is None:
        raise Ambiguous(
            f"{cut}It is ambiguous which of {named} has the charge {mol.charge}. Give charges, one for each."
        )
    raise Ambiguous(
        f"{cut}The fragments {named} have {(neutral - charges).tolist()} electrons and the complex has spin "
        f"{mol.spin}, so their spins are ambiguous. Give spins, one for each (negative for antiparallel), and charges "
        "if they are ions."
    )


def resolve(
    mol: gto.Mole, lists: Sequence[Sequence[int]] | None, charges: Sequence[int] | None, spins: Sequence[int] | None
) -> list[Fragment]:
    """What is not given is filled in where only one answer makes sense, and is otherwise an error."""
    groups = molecules_in(mol) if lists is None else _checked_lists(mol, lists)
    formulas = [_formula(mol, group) for group in groups]
    if len(groups) < 2:
        raise ValueError(
            f"A binding energy needs two fragments or more, and here is only {', '.join(formulas)}. Give lists of "
            "atoms."
        )
    charges, spins = _split(mol, groups, charges, spins)
    fragments, cut = list(map(Fragment, map(tuple, groups), charges, spins, formulas)), _cut_bond(mol, groups, charges)
    for fragment in fragments:
        count = mol.atom_charges()[list(fragment.atoms)].sum() - fragment.charge
        if abs(fragment.spin) > count or (count - fragment.spin) % 2:
            raise ValueError(f"{cut}{fragment} would have {count} electrons, which cannot have that spin. Check both.")
    if cut:
        notices.warn(mol, f"{cut}Check that you mean to: the recipes are not tested on the breaking of bonds.")
    return fragments
