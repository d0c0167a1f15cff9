"""Molecules made from the atoms of others.

PySCF keeps one basis and one core potential for each label, and ``mol1 + mol2`` merges those tables. Only the
integrals' own arrays then say what an atom has, so everything here is read from them.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.spatial
from pyscf import gto
from pyscf.data import elements

from pyscf_cm.host import private

Shells = list[list]  # each is [l, [exponent, coefficients...], ...]


def shells(mol: gto.Mole, atom: int) -> Shells:
    return [
        [int(mol.bas_angular(shell)), *np.column_stack([mol.bas_exp(shell), mol.bas_ctr_coeff(shell)]).tolist()]
        for shell in mol.atom_shell_ids(atom)
    ]


def _build(sites: Sequence[tuple[gto.Mole, int, bool]], charge: int, spin: int) -> gto.Mole:
    """From atoms of any molecules, each present or as a ghost. Each gets a label of its own."""
    first = sites[0][0]
    mol = gto.Mole(atom=[], basis={}, ecp={}, pseudo={}, unit="bohr", cart=first.cart)
    mol.verbose, mol.stdout, mol.max_memory = first.verbose, first.stdout, first.max_memory
    for part, atom, present in sites:
        label, pseudo = part.atom_symbol(atom), private.pseudo_table(part) or {}
        element, real = private.element(label), present and not elements.is_ghost_atom(label)
        element = element if gto.charge(element) else "X"
        name = f"{'' if real or element == 'X' else 'GHOST-'}{element}{len(mol.atom) + 1}"
        mol.atom.append((name, part.atom_coord(atom)))
        entries = [(mol.basis, shells(part, atom))]
        if real:
            entries.append((mol.ecp, private.core_potential(part, atom)))
            entries.append((mol.pseudo, pseudo.get(label, pseudo.get(element, []))))
        for table, entry in entries:
            if entry:
                table[name] = entry
    mol.pseudo, mol.charge, mol.spin = mol.pseudo or None, charge, spin
    return mol.build(dump_input=False, parse_arg=False)


def assemble(parts: Sequence[tuple[gto.Mole, bool]]) -> gto.Mole:
    """One molecule from several, each present or as ghosts."""
    sites = [(part, atom, present) for part, present in parts for atom in range(part.natm)]
    real = [part for part, present in parts if present]
    return _build(sites, sum(part.charge for part in real), sum(part.spin for part in real))


def select(mol: gto.Mole, chosen: Sequence[int], charge: int, spin: int, ghosts: bool) -> gto.Mole:
    """Some atoms of ``mol`` in their order there, alone or with ghosts for the others."""
    return _build([(mol, a, a in chosen) for a in range(mol.natm) if ghosts or a in chosen], charge, spin)


def functions(mol: gto.Mole, chosen: Sequence[int]) -> np.ndarray:
    """The indices of these atoms' basis functions."""
    return np.concatenate([np.arange(*mol.aoslice_by_atom()[atom, 2:]) for atom in sorted(chosen)])


def makeup(mol: gto.MoleBase) -> tuple[object, ...]:
    """What must stay for orbitals to serve as a guess at another geometry."""
    return mol.elements, mol.nelec, mol.ao_loc_nr().tolist(), mol.atom_charges().tolist()


def are_same(first: gto.MoleBase, second: gto.MoleBase) -> bool:
    """Whether they differ in their geometry at most."""
    return makeup(first) == makeup(second)


def moved(mol: gto.Mole, geometry: str | Sequence | np.ndarray) -> gto.Mole:
    """``mol.set_geom_`` on a copy, but the same atoms keep their very shells."""
    new = mol.set_geom_(geometry, inplace=False)
    labels = [list(map(each.atom_symbol, range(each.natm))) for each in (mol, new)]
    if isinstance(geometry, np.ndarray) or not isinstance(mol, gto.Mole) or mol.symmetry or labels[0] != labels[1]:
        return new
    return mol.set_geom_(new.atom_coords(unit=mol.unit), inplace=False)


def placed(mol: gto.Mole, positions: np.ndarray) -> gto.Mole:
    """A copy without symmetry, with its atoms at ``positions``, in bohr."""
    return mol.copy().set(symmetry=False, unit="bohr").set_geom_(np.array(positions))


def owners(mol: gto.Mole, functions: gto.Mole) -> np.ndarray:
    """The atom of ``mol`` on which each basis function of ``functions`` sits."""
    nearest = scipy.spatial.distance.cdist(functions.atom_coords(), mol.atom_coords()).argmin(axis=1)
    matching = np.arange(mol.natm) if functions.natm == mol.natm else nearest
    return np.repeat(
        matching[[functions.bas_atom(shell) for shell in range(functions.nbas)]], np.diff(functions.ao_loc)
    )


def add_up(mol: gto.Mole, centres: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """(atoms, 3): the sum of the ``vectors`` of each atom."""
    result = np.zeros((mol.natm, 3))
    np.add.at(result, centres, vectors)
    return result
