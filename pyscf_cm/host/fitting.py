"""Fitting bases for a mean field: one that suits each atom's real basis and core, and a check of the user's own."""

from __future__ import annotations

import functools
import warnings

import numpy as np
from pyscf import df, gto, scf
from pyscf.data import elements
from pyscf.lib.exceptions import BasisNotFoundError

from pyscf_cm.host import atoms, private
from pyscf_cm.host.atoms import Shells

JK_FIT = "def2-universal-jkfit"
# From each atomic number on, def2's fit assumes a core potential for this many electrons.
DEF2_CORES = ((72, 60), (58, 28), (55, 46), (37, 28), (0, 0))
BARE_DUMMY = "O"  # the element whose rules make the fit of midbond functions
COULOMB_FITS = ("weigend", "ahlrichs", "demon")
# An exchange fit gets an atom's exchange within the first, plus the second for each electron, in hartree. Weigend's
# Coulomb fit exceeds that by a factor of 2 in carbon, 40 in fluorine and 1e4 in chlorine.
EXCHANGE_ERROR = 3e-5, 1e-5
COULOMB_ERROR = 0.1  # hartree in one atom: beyond this the fit has no functions for its core
METRIC_CUT = 1e-9


@functools.cache
def library(name: str, symbol: str) -> Shells:
    """A basis of PySCF's library; empty if it lacks the element."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PySCF advertises a download for what it lacks
        try:
            return gto.basis.load(name, symbol)
        except BasisNotFoundError:
            return []


def _def2_suits(mol: gto.Mole, atom: int) -> bool:
    symbol = private.element(mol.atom_symbol(atom))
    number = gto.charge(symbol)
    if not number or not library(JK_FIT, symbol):
        return False
    assumed = next(core for first, core in DEF2_CORES if number >= first)
    if not assumed or not elements.is_ghost_atom(mol.atom_symbol(atom)):
        return mol.atom_nelec_core(atom) >= assumed
    # A ghost must get its atom's fit, and only its basis tells the core: a 1s orbital has T = Z^2 / 2.
    kinetic = private.with_shells(mol, mol.atom_shell_ids(atom)).intor("int1e_kin").diagonal()
    return bool(kinetic.max(initial=0) < number**2 / 8)


def _generated(mol: gto.Mole, atom: int) -> Shells:
    """Stoychev, Auer and Neese's AutoAux, from the atom's own shells."""
    symbol = private.element(mol.atom_symbol(atom))
    symbol = symbol if gto.charge(symbol) else BARE_DUMMY
    shells = atoms.shells(mol, atom)
    return df.autoaux(gto.M(atom=symbol, basis={symbol: shells}, spin=None, verbose=0))[symbol] if shells else []


def exchange_fit(mol: gto.Mole) -> str | dict[str, str | Shells]:
    """def2's universal fit for J and K, but a generated one on each atom whose core or element that does not cover."""
    own: dict[str, str | Shells] = {}
    for atom in range(mol.natm):
        if mol.atom_symbol(atom) not in own and not _def2_suits(mol, atom):
            own[mol.atom_symbol(atom)] = _generated(mol, atom)
    if not own:
        return JK_FIT
    chosen = dict.fromkeys(map(mol.atom_symbol, range(mol.natm)), JK_FIT) | own
    return {label: entry for label, entry in chosen.items() if entry}


class SuitedFit(df.DF):
    """Reads def2's universal fit as ``exchange_fit`` of whichever molecule it holds, in a scanner too."""

    @property
    def auxbasis(self) -> object:
        given = df.DF.auxbasis.fget(self)
        return exchange_fit(self.mol) if isinstance(given, str) and given.lower() == JK_FIT else given

    @auxbasis.setter
    def auxbasis(self, value: object) -> None:
        df.DF.auxbasis.fset(self, value)


def is_suited(with_df: object) -> bool:
    """Whether this is the fit that ``exchange_fit`` chooses, which needs no check."""
    return isinstance(with_df, SuitedFit) and df.DF.auxbasis.fget(with_df) == JK_FIT


def _one_centre_errors(mol: gto.Mole, auxmol: gto.Mole, atom: int, guess: np.ndarray) -> tuple[float, float, float]:
    """What the fit misses of the atom's Coulomb and exchange energies, and its electrons."""
    shells = [shell for shell in mol.atom_shell_ids(atom) if mol.bas_angular(shell) <= 3]
    rows = np.concatenate([np.arange(*mol.ao_loc[shell : shell + 2]) for shell in shells])
    part, fit = private.with_shells(mol, np.array(shells)), private.with_shells(auxmol, auxmol.atom_shell_ids(atom))
    density = guess[np.ix_(rows, rows)]
    coulomb, exchange = (np.vdot(potential, density) for potential in scf.hf.get_jk(part, density))
    if fit.nbas:
        values, vectors = np.linalg.eigh(fit.intor("int2c2e"))
        factors = df.incore.aux_e2(part, fit) @ (vectors[:, values > METRIC_CUT] / np.sqrt(values[values > METRIC_CUT]))
        half = np.tensordot(density, factors, 1)
        coulomb, exchange = coulomb - (np.trace(half) ** 2).sum(), exchange - np.einsum("ijp,jip", half, half)
    return coulomb / 2, exchange / 4, np.vdot(density, part.intor("int1e_ovlp"))


def _exponents(shells: Shells) -> list[float]:
    return sorted({round(row[0], 6) for shell in shells for row in shell[1:] if not isinstance(row, int)})


def _is_named_for_coulomb(auxbasis: object) -> bool:
    if isinstance(auxbasis, dict):
        return any(map(_is_named_for_coulomb, auxbasis.values()))
    name = auxbasis.lower().replace("-", "").replace("_", "") if isinstance(auxbasis, str) else ""
    return name.endswith(("jfit", "cfit"))


def flaws(mol: gto.Mole, auxbasis: object) -> tuple[list[str], list[str]]:
    """The labels of the atoms for whose Coulomb energy, and for whose exchange, this fit is unfit.

    It is tried on the free atoms' densities. Those of H and Li hide the flaw of a Coulomb fit, so the common ones are
    also known by their exponents.
    """
    auxmol = df.make_auxmol(mol, dict(auxbasis) if isinstance(auxbasis, dict) else auxbasis)
    guess = np.asarray(scf.hf.init_guess_by_minao(mol))
    coulomb, exchange = [], []
    for label, atom in {mol.atom_symbol(atom): atom for atom in range(mol.natm)}.items():
        if elements.is_ghost_atom(label) or not mol.atom_nshells(atom):
            continue
        j, k, electrons = _one_centre_errors(mol, auxmol, atom, guess)
        known = [_exponents(library(name, private.element(label))) for name in COULOMB_FITS]
        for_coulomb = _is_named_for_coulomb(auxbasis) or _exponents(atoms.shells(auxmol, atom)) in known
        if j > COULOMB_ERROR:
            coulomb.append(label)
        if for_coulomb or k > EXCHANGE_ERROR[0] + EXCHANGE_ERROR[1] * electrons:
            exchange.append(label)
    return coulomb, exchange
