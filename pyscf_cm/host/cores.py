"""Whether a basis can hold its atoms' cores, and the core potentials that go with one that cannot."""

from __future__ import annotations

import functools
import re
import warnings
from collections.abc import Mapping

import numpy as np
from pyscf import gto
from pyscf.data import elements

from pyscf_cm.host import atoms, fitting, private

# Of the energy -Z^2/2 of one electron on the bare nucleus. STO-3G has over 0.96, and valence bases up to 0.95.
LEAST_SHARE = 0.955
DEPENDENT = 1e-9
# Which potentials a family of bases was made for, by the name without its punctuation.
FAMILIES = {
    r"(ccecp(?:he|reg|28|36)?)": r"\1",
    r"bfd": "bfd-pp",
    r"def2": "def2-svp",
    r"ccp.*pp$": "cc-pvdz-pp",
    r"qa?vg?vszps?$": "ecp-q-vszp",
}
GTH = "gth-pbe"


@functools.cache
def _can_hold(number: int, s_shells: tuple[tuple[tuple[float, ...], ...], ...]) -> bool:
    symbol, shells = elements.ELEMENTS[number], [[0, *map(list, rows)] for rows in s_shells]
    atom = gto.M(atom=symbol, basis={symbol: shells}, spin=None, verbose=0, parse_arg=False)
    values, vectors = np.linalg.eigh(atom.intor("int1e_ovlp"))
    basis = vectors[:, values > DEPENDENT] / np.sqrt(values[values > DEPENDENT])
    kinetic, attraction = (basis.T @ atom.intor(name) @ basis for name in ("int1e_kin", "int1e_nuc"))
    levels, states = np.linalg.eigh(kinetic + attraction)
    # A relativistic contraction misses that energy too, but by being tighter.
    return bool(max(-levels[0] / LEAST_SHARE, states[:, 0] @ kinetic @ states[:, 0]) > number**2 / 2)


def uncovered(mol: gto.Mole) -> list[str]:
    """The elements that have all their electrons, in a basis that cannot hold their 1s shell."""
    found = set()
    for atom in range(mol.natm):
        symbol, number = private.element(mol.atom_symbol(atom)), mol.atom_charge(atom)
        softened = mol.atom_symbol(atom) in (private.pseudo_table(mol) or {}) or private.core_potential(mol, atom)
        if number > 2 and number == gto.charge(symbol) and not softened:
            s_shells = tuple(tuple(map(tuple, shell[1:])) for shell in atoms.shells(mol, atom) if shell[0] == 0)
            if not s_shells or not _can_hold(int(number), s_shells):
                found.add(symbol)
    return sorted(found)


def load(name: str, symbol: str) -> list:
    """The core potential of this name; empty if there is none for the element."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PySCF advertises a download for what it lacks
        try:
            return gto.basis.load_ecp(name, symbol) or []
        except (RuntimeError, OSError, TypeError, ValueError):
            return []


def _partner(basis: object, symbol: str) -> tuple[str, str] | None:
    """The keyword of ``gto.M``, and its value, that a named basis was made for."""
    if isinstance(basis, Mapping):
        basis = basis.get(symbol, basis.get("default"))
    if not isinstance(basis, str) or "\n" in basis:
        return None
    plain = re.sub(r"^unc|[-_ ]|@.*", "", basis.lower())
    if "gth" in plain or "molopt" in plain:
        return "pseudo", GTH
    names = [
        plain,
        plain.removeprefix("aug"),
        *(match.expand(name) for family, name in FAMILIES.items() if (match := re.search(family, plain))),
    ]
    return next((("ecp", name) for name in names if load(name, symbol)), None)


def potentials(basis: object, labels: list[str]) -> dict[str, dict[str, str]]:
    """``ecp`` and ``pseudo`` for ``gto.M``: those that belong to a basis of PySCF's library."""
    found: dict[str, dict[str, str]] = {"ecp": {}, "pseudo": {}}
    for label in {label for label in labels if not elements.is_ghost_atom(label)}:
        if partner := _partner(basis, private.element(label)):
            found[partner[0]][label] = partner[1]
    return found


def complaint(mol: gto.Mole) -> str | None:
    if not (symbols := uncovered(mol)):
        return None
    partners = {symbol: partner for symbol in symbols if (partner := _partner(mol.basis, symbol))}
    cure = "the core potential that it was made for"
    if len(partners) == len(symbols) and len(kinds := set(partners.values())) == 1:
        cure = "{}={!r}".format(*kinds.pop())
    return (
        f"The basis cannot hold the core of {', '.join(symbols)}: it is made for a core potential, and there is none. "
        f"Give the molecule {cure}, or use an all-electron basis."
    )


@functools.cache
def _core_of(basis: str, symbol: str) -> int | None:
    """The electrons that a basis of PySCF's library leaves to a core potential; None if that cannot be told."""
    if partner := _partner(basis, symbol):
        return int(load(partner[1], symbol)[0]) if partner[0] == "ecp" else None
    shells = [] if basis.lower().startswith("unc") or "\n" in basis else fitting.library(basis, symbol)
    s_shells = tuple(tuple(map(tuple, shell[1:])) for shell in shells if shell[0] == 0 and isinstance(shell[1], list))
    is_contracted = any(len(rows) > 1 for rows in s_shells)
    return 0 if is_contracted and _can_hold(gto.charge(symbol), s_shells) else None


def require(mol: gto.Mole) -> None:
    """Refuse a basis that is made for another core than its atom has."""
    if text := complaint(mol):
        raise ValueError(text)
    for atom, name in enumerate(atoms.basis_names(mol)):
        symbol, core = private.element(mol.atom_symbol(atom)), mol.atom_nelec_core(atom)
        if name and core and mol.atom_charge(atom) and (meant := _core_of(name, symbol)) not in (None, core):
            made = f"a core potential for {meant} electrons" if meant else "all electrons"
            raise ValueError(
                f"The basis {name} of {symbol} is made for {made}, but the atom has a core potential for {core}. Use "
                "a basis and a core potential that belong together."
            )
