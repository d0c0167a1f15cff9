"""Gaussian bases: those of the modes, and those that fit their transition densities."""

from __future__ import annotations

import warnings

import numpy as np
from pyscf import gto
from pyscf.data import elements

from pyscf_cm.host.atoms import Shells
from pyscf_cm.host.atoms import shells as atom_shells
from pyscf_cm.host.fitting import library
from pyscf_cm.molecular.integrals.grid import element, is_ghost

Basis = str | dict | list  # any of PySCF's ways to give one

HEAVIEST = 54  # xenon
PRESETS = ("small", "medium", "large")
LONG_RANGE_AUXBASIS = "def2-universal-jkfit"
FULL_RANGE_AUXBASIS = "aug-cc-pv5z-ri"
# Up to this omega the smaller fitting basis holds the long-range energy to a few 1e-6 Ha.
LONG_RANGE_OMEGA = 0.6
# Through erf(omega r)/r, all functions with exponents above this times omega^2 look like point multipoles.
POINT_LIKE = 8.0

# For each l: (first, ratio, top's factor, top's power of Z). The exponents are first * b * ratio^k.
_LARGE: list[tuple[float, float, float, int]] = [
    (0.12, 1.7, 40, 2),
    (0.25, 2.2, 6, 2),
    (0.25, 2, 4, 2),
    (0.6, 2.4, 3, 2),
]
_SERIES: dict[tuple[str, bool], list[tuple[float, float, float, int]]] = {  # the key is (preset, H or He)
    ("small", True): [(0.3, 2.5, 10, 2), (1, 4, 2, 1), (1.5, 3, 0.3, 1)],
    ("small", False): [(0.25, 2.3, 3, 2), (1, 4, 1, 1), (0.5, 2.7, 0.6, 1)],
    ("medium", True): [(0.25, 2, 40, 2), (1, 4, 2.5, 2), (0.7, 3.3, 1, 2)],
    ("medium", False): [(0.2, 1.9, 8, 2), (0.6, 3, 4, 1), (0.4, 2.3, 2, 1), (4.5, 2, 0, 0)],
    ("large", True): _LARGE,
    ("large", False): _LARGE,
}


def _exponents(shells: Shells, angular: int) -> list[float]:
    return [row[0] for shell in shells if shell[0] == angular for row in shell[1:] if not isinstance(row, int)]


def _scale(symbol: str) -> float:
    """b: the element's smallest s exponent in def2-SVP, but at most 0.2."""
    return min([0.2, *_exponents(library("def2-svp", symbol), 0)])


def series(angular: int, first: float, ratio: float, top: float) -> Shells:
    count = 1 + int(np.log(max(top / first, 1)) / np.log(ratio) + 1e-9)
    return [[angular, [first * ratio**k, 1.0]] for k in range(count)]


def on_atoms(mol: gto.Mole, shells: dict[int, Shells]) -> gto.Mole:
    """Spherical functions on the given atoms of ``mol``."""
    shells = {atom: entry for atom, entry in shells.items() if entry}
    atoms = [(f"X{atom}", mol.atom_coord(atom)) for atom in shells]
    basis = {f"X{atom}": entry for atom, entry in shells.items()}
    return gto.Mole(atom=atoms, basis=basis, unit="bohr", verbose=0).build(dump_input=False, parse_arg=False)


def formatted(symbol: str, basis: object) -> Shells:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return next(iter(gto.format_basis({symbol: basis}).values()))
    except (RuntimeError, KeyError, TypeError, ValueError, IndexError, AssertionError, AttributeError):
        return []


def _automatic(option: str) -> str:
    return f"one of {', '.join(map(repr, PRESETS))}" if option == "mode_basis" else "None"


def named(mol: gto.Mole, option: str, basis: Basis | None, atoms: list[int]) -> dict[int, Shells]:
    """Any PySCF basis specification, on the given atoms. Only a ghost may go without."""
    shells = {}
    for atom in atoms:
        label, symbol, entry = mol.atom_symbol(atom), element(mol, atom), basis
        if isinstance(basis, dict):
            table = {str(key).upper(): value for key, value in basis.items()}
            entry = next((table[key] for key in (label.upper(), symbol.upper(), "DEFAULT") if key in table), None)
        shells[atom] = formatted(symbol, entry)
        if not shells[atom] and not is_ghost(mol, atom):
            raise ValueError(
                f"{option}={basis!r} is unknown, or has no functions for {label}. "
                f"Use {_automatic(option)}, or a PySCF basis that covers every atom."
            )
    return shells


def check_name(option: str, basis: object) -> None:
    """Refuse a name that is neither a preset nor a basis for any element."""
    if not isinstance(basis, str) or (option == "mode_basis" and preset_name(basis)):
        return
    if not any(formatted(symbol, basis) for symbol in elements.ELEMENTS[1:87]):
        raise ValueError(f"{option}={basis!r} is unknown. Use {_automatic(option)}, or a PySCF basis.")


def preset_name(mode_basis: Basis | None) -> str | None:
    name = mode_basis.strip().lower() if isinstance(mode_basis, str) else None
    return name if name in PRESETS else None


def _preset(mol: gto.Mole, atom: int, name: str) -> Shells:
    symbol = element(mol, atom)
    number = gto.charge(symbol)
    if number > HEAVIEST:
        raise NotImplementedError(
            f"The presets of mode_basis cover H to Xe, not {symbol}. Give a basis of your own, or use fluids='orbital'."
        )
    charge = 10 if mol.atom_nelec_core(atom) else number
    return [
        shell
        for angular, (first, ratio, factor, power) in enumerate(_SERIES[name, number <= 2])
        for shell in series(angular, first * _scale(symbol), ratio, factor * charge**power)
    ]


def mode_shells(mol: gto.Mole, mode_basis: Basis | None, highest: int | None = None) -> dict[int, Shells]:
    """The mode basis of each atom, up to angular momentum ``highest``. On ghosts it would be unstable."""
    atoms = [atom for atom in range(mol.natm) if not is_ghost(mol, atom)]
    name = preset_name(mode_basis)
    shells = {atom: _preset(mol, atom, name) for atom in atoms} if name else named(mol, "mode_basis", mode_basis, atoms)
    return {atom: [s for s in entry if highest is None or s[0] <= highest] for atom, entry in shells.items()}


def _even_tempered_fit(symbol: str, shells: Shells) -> Shells:
    """Covers the divergence of fields made of ``shells``, which has l - 1 and l + 1."""
    fit = []
    for angular in range(max(shell[0] for shell in shells) + 2):
        neighbours = _exponents(shells, angular - 1) + _exponents(shells, angular + 1) or _exponents(shells, angular)
        fit += series(angular, 0.5 * _scale(symbol), 2.2, 4 * max(neighbours, default=0))
    return fit


def diffuse_part(shells: Shells, omega: float | None) -> Shells:
    """Of each l, the shells that the long-range interaction can tell apart, and one point-like one."""
    if omega is None:
        return shells
    kept = []
    for angular in sorted({shell[0] for shell in shells}):
        ordered = sorted((s for s in shells if s[0] == angular), key=lambda s: min(_exponents([s], angular)))
        diffuse = sum(min(_exponents([shell], angular)) < POINT_LIKE * omega**2 for shell in ordered)
        # Where diffuse shells are scarce, as in helium, the tight ones together must stand in for them.
        kept += ordered[: diffuse + 1] if diffuse > 1 else ordered
    return kept


def single_fluid_bases(
    mol: gto.Mole, shells: dict[int, Shells], auxbasis: Basis | None, omega: float | None
) -> tuple[gto.Mole, gto.Mole]:
    """The mode basis and its fitting basis."""
    if auxbasis is None:
        fit = {atom: diffuse_part(_even_tempered_fit(element(mol, atom), s), omega) for atom, s in shells.items()}
    else:
        fit = named(mol, "auxbasis", auxbasis, list(shells))
    return on_atoms(mol, shells), on_atoms(mol, fit)


def orbital_fluid_fit(mol: gto.Mole, auxbasis: Basis | None, omega: float | None) -> gto.Mole:
    """The fitting basis of orbital fluids. Ghost atoms carry it too, so that counterpoise cancels its error."""
    if auxbasis is not None:
        return on_atoms(mol, named(mol, "auxbasis", auxbasis, list(range(mol.natm))))
    name = LONG_RANGE_AUXBASIS if omega is not None and omega <= LONG_RANGE_OMEGA else FULL_RANGE_AUXBASIS
    fit = {}
    for atom in range(mol.natm):
        symbol = element(mol, atom)
        if number := gto.charge(symbol):
            tops = [8 * number**2, number**2, number**2, 4 * number, 2 * number, number, number / 2]
            shells = library(name, symbol) or [
                shell for angular, top in enumerate(tops) for shell in series(angular, 0.5 * _scale(symbol), 2.2, top)
            ]
            fit[atom] = diffuse_part(shells, omega)
    return on_atoms(mol, fit)


def lacks_diffuse_functions(mol: gto.Mole) -> bool:
    """Whether an atom reaches hardly further than in def2-SVP. Hydrogen counts only where it is alone."""
    atoms = [atom for atom in range(mol.natm) if not is_ghost(mol, atom)]

    def is_diffuse(atom: int) -> bool:
        symbol = element(mol, atom)
        # The largest sets without augmentation reach 0.57 of def2-SVP's exponents; in the p shell of H, 0.3.
        for angular, ratio in enumerate((0.55, 0.55 if gto.charge(symbol) > 2 else 0.25)):
            exponents_of_l = [mol.bas_exp(s).min() for s in mol.atom_shell_ids(atom) if mol.bas_angular(s) == angular]
            if min(exponents_of_l, default=np.inf) < ratio * min(
                _exponents(library("def2-svp", symbol), angular), default=0.1
            ):
                return True
        # Heavy elements have such wide valence shells that def2's augmented sets add little.
        shells = atom_shells(mol, atom)
        return any(
            all(
                min(_exponents(shells, n), default=np.inf) < 1.01 * min(_exponents(known, n), default=np.inf)
                for n in range(2)
            )
            for name in ("def2-svpd", "def2-tzvpd")
            if gto.charge(symbol) > 2 and (known := library(name, symbol))
        )

    return not all(map(is_diffuse, [atom for atom in atoms if element(mol, atom) != "H"] or atoms))
