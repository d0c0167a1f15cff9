"""Builds molecules from the atoms of others, with their bases, core potentials and masses.

PySCF keeps one basis and one core potential for each label, and ``mol1 + mol2`` merges those tables. Only the
integrals' own arrays then say what an atom has, so everything here is read from them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np
import scipy.spatial
from pyscf import gto
from pyscf.data import elements

from pyscf_cm.host import private
from pyscf_cm.runtime.digest import digest

Shells = list[list]  # each is [l, [exponent, coefficients...], ...]
Site = tuple[gto.Mole, int, bool]  # an atom of a molecule, and whether it is present or a ghost
# A new molecule makes these itself. It has no symmetry, and writes to the stream that the old one has opened.
REBUILT = ("symmetry", "symmetry_subgroup", "groupname", "topgroup", "symm_orb", "irrep_id", "irrep_name", "output")


def shells(mol: gto.Mole, atom: int) -> Shells:
    return [
        [int(mol.bas_angular(shell)), *np.column_stack([mol.bas_exp(shell), mol.bas_ctr_coeff(shell)]).tolist()]
        for shell in mol.atom_shell_ids(atom)
    ]


def _lookup(table: dict, mol: gto.Mole, atom: int) -> object:
    """An atom's entry, in the order in which PySCF looks for it."""
    label = mol.atom_symbol(atom)
    return next((table[name] for name in (atom + 1, label, private.element(label)) if name in table), None)


def masses(mol: gto.Mole) -> np.ndarray:
    """In atomic mass units: those of ``nucprop``, or else the elements' averages."""
    given = [cast(dict, _lookup(mol.nucprop or {}, mol, atom) or {}) for atom in range(mol.natm)]
    numbers = [gto.charge(symbol) for symbol in mol.elements]
    return np.array([own.get("mass", elements.MASSES[number]) for own, number in zip(given, numbers, strict=True)])


def basis_names(mol: gto.Mole) -> list[str | None]:
    """Each atom's, if its basis was given by name. A molecule that is made here remembers them."""
    table = mol.basis if isinstance(mol.basis, dict) else {"default": mol.basis}
    inherited, names = vars(mol).get("_inherited", {}), []
    for atom in range(mol.natm):
        entry = _lookup(table, mol, atom) or table.get("default")
        known = inherited.get(f"{atom} {digest(entry)}")
        names.append(entry if isinstance(entry, str) and "\n" not in entry else known)
    return names


def _content(mol: gto.Mole, atom: int, real: bool) -> list[list]:
    """An atom's shells, core potential and pseudopotential."""
    if not real:
        return [shells(mol, atom), [], []]
    pseudo = cast(list, _lookup(private.pseudo_table(mol) or {}, mol, atom))
    return [shells(mol, atom), private.core_potential(mol, atom), pseudo or []]


def _labels(sites: Sequence[Site], contents: list[list[list]]) -> list[str]:
    """Those that the atoms have, unless PySCF would then give one of them another's basis or core."""
    given = [part.atom_symbol(atom) for part, atom, _ in sites]
    labels = [
        name if real or elements.is_ghost_atom(name) else f"GHOST-{name}"
        for name, (*_, real) in zip(given, sites, strict=True)
    ]
    tables = dict(zip(labels, contents, strict=True))

    def is_safe(label: str, content: list[list]) -> bool:
        plain = tables.get(private.element(label), content)  # what PySCF falls back on
        borrows = not content[0] or (
            not elements.is_ghost_atom(label) and any(b and not a for a, b in zip(content, plain, strict=True))
        )
        return repr(tables[label]) == repr(content) and not (borrows and plain is not content)

    if all(map(is_safe, labels, contents)):
        return labels
    symbols = [name if gto.charge(name) else "X" for name in map(private.element, given)]
    return [
        f"{'' if real or symbol == 'X' else 'GHOST-'}{symbol}{number}"
        for number, (symbol, (*_, real)) in enumerate(zip(symbols, sites, strict=True), 1)
    ]


def _nuclei(sites: Sequence[Site]) -> tuple[dict[int, object], dict[int, object]]:
    """``nucmod`` and ``nucprop``, by the atoms' new numbers."""
    models, properties = {}, {}
    for number, (part, atom, real) in enumerate(sites, 1):
        if real and (model := _lookup(part.nucmod, part, atom) if isinstance(part.nucmod, dict) else part.nucmod):
            models[number] = model
        if real and (entry := _lookup(part.nucprop or {}, part, atom)):
            properties[number] = entry
    for number, (part, atom, real) in enumerate(sites if properties else (), 1):
        if real and not part.nucprop and part.atom_nelec_core(atom):  # PySCF would take the mass of its valence charge
            properties[number] = {"mass": part.atom_mass_list(isotope_avg=True)[atom]}
    return models, properties


def length_unit(mol: gto.MoleBase) -> float:
    """``mol.unit`` in bohr."""
    return float(gto.format_atom([("H", (1, 0, 0))], unit=mol.unit)[0][1][0])


def _build(sites: Sequence[Site], charge: int, spin: int) -> gto.Mole:
    """From atoms of any molecules, each present or as a ghost. What is not an atom's comes from the first molecule."""
    sites = [
        (part, atom, present and not elements.is_ghost_atom(part.atom_symbol(atom))) for part, atom, present in sites
    ]
    first, contents = sites[0][0], [_content(*site) for site in sites]
    mol, labels = gto.Mole(), _labels(sites, contents)
    vars(mol).update({name: value for name, value in vars(first).items() if name[0] != "_" and name not in REBUILT})
    unit = length_unit(mol)
    mol.atom = [
        (label, (part.atom_coord(atom) / unit).tolist()) for label, (part, atom, _) in zip(labels, sites, strict=True)
    ]
    mol.basis, mol.ecp, pseudo = (
        {label: entry for label, entry in zip(labels, column, strict=True) if entry}
        for column in zip(*contents, strict=True)
    )
    mol.pseudo, mol.charge, mol.spin = pseudo or None, charge, spin
    mol.nucmod, mol.nucprop = _nuclei(sites)
    moments = [real * part.magmom[atom] if np.shape(part.magmom) == (part.natm,) else 0 for part, atom, real in sites]
    mol.magmom = moments if sum(moments) == spin else []
    mol.build(dump_input=False, parse_arg=False)
    mol.omega = first.omega
    names = {id(part): basis_names(part) for part in {id(part): part for part, _, _ in sites}.values()}
    vars(mol)["_inherited"] = {
        f"{index} {digest(content[0])}": names[id(part)][atom]
        for index, ((part, atom, _), content) in enumerate(zip(sites, contents, strict=True))
    }
    for index, (part, atom, real) in enumerate(sites):
        private.order_shells(mol, index, [shell[0] for shell in contents[index][0]])
        if real and mol.atom_charge(index) != part.atom_charge(atom):
            raise NotImplementedError(
                f"The nuclear charge of {part.atom_symbol(atom)} was set by hand, and its fragment cannot keep it. "
                "Subtract the total energies of separate molecules."
            )
        if real and (exponent := private.nuclear_exponent(part, atom)):
            mol.set_nuc_mod(index, exponent)
    return mol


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
    return mol.set_geom_(new.atom_coords() / length_unit(mol), inplace=False)


def placed(mol: gto.Mole, positions: np.ndarray) -> gto.Mole:
    """A copy with its atoms at ``positions``, in bohr. The trivial group serves a symmetry-adapted mean field."""
    twin = mol.copy().set(symmetry=mol.symmetry and "C1", symmetry_subgroup=None)
    return twin.set_geom_(np.array(positions) / length_unit(mol))


def with_electrons(mol: gto.Mole, counts: Sequence[int]) -> gto.Mole:
    """``mol``, or a copy whose charge and spin tell that it has these numbers of each spin."""
    charge, spin = int(mol.atom_charges().sum() - sum(counts)), int(counts[0] - counts[1])
    if (charge, spin) == (mol.charge, mol.spin):
        return mol
    return mol.copy().set(nelectron=None, charge=charge, spin=spin, magmom=[])


def owners(mol: gto.Mole, functions: gto.Mole) -> np.ndarray:
    """The atom of ``mol`` on which each basis function of ``functions`` sits."""
    matching = np.arange(mol.natm)
    if functions.natm != mol.natm:
        matching = scipy.spatial.distance.cdist(functions.atom_coords(), mol.atom_coords()).argmin(axis=1)
    return np.repeat(
        matching[[functions.bas_atom(shell) for shell in range(functions.nbas)]], np.diff(functions.ao_loc)
    )


def add_up(mol: gto.Mole, centres: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """(atoms, 3): the sum of the ``vectors`` of each atom."""
    result = np.zeros((mol.natm, 3))
    np.add.at(result, centres, vectors)
    return result
