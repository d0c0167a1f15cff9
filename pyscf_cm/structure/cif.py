"""CIF files as programs save them. gemmi reads the text and the symmetry, and the cell is filled and checked here."""

from __future__ import annotations

import re
from collections import Counter
from typing import cast

import gemmi
import numpy as np
import scipy.spatial
from ase import Atoms
from ase.cell import Cell
from ase.data import atomic_numbers

from pyscf_cm.structure import cif_symmetry, labels, limits, moments
from pyscf_cm.structure.checks import WHOLE
from pyscf_cm.structure.cif_symmetry import SAVE_AGAIN, Group

SAME_SITE = 0.1  # angstrom between the copies of an atom on a special position, whose digits are cut
MOST_COPIES = 10 * limits.MOST_ATOMS  # of all sites by all operations, which are held at once
CELL = (*(f"_cell_length_{axis}" for axis in "abc"), *(f"_cell_angle_{name}" for name in ("alpha", "beta", "gamma")))
OPERATIONS = ("_space_group_symop_magn_operation_xyz", "_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
NAMES = (
    ("_space_group_name_hall", "_symmetry_space_group_name_hall"),
    ("_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m", "_space_group_name_h-m_full",
     "_symmetry_space_group_name_h-m_full", "_space_group_name_h-m_ref"),
    ("_space_group_it_number", "_symmetry_int_tables_number"),
    ("_space_group_it_coordinate_system_code",),
)  # fmt: skip
NO_ATOM = r"(cg|cnt|cent[a-z]*|ct|du[a-z]*|x|q)(?![a-z])"  # the labels of centroids and of other dummy points


class Block:
    """The values of a data block, by tags in lower case with underscores for their dots. An unknown value is empty."""

    def __init__(self, block: gemmi.cif.Block) -> None:
        self.name, self._columns = block.name.strip(), dict[str, list[list[str]]]()
        for item in block:
            if item.pair:
                tag, value = cast("tuple[str, str]", item.pair)
                self._add(tag, [value])
            elif (loop := item.loop) is not None:
                values = loop.values
                for index, tag in enumerate(loop.tags):
                    self._add(tag, values[index :: loop.width()])

    def _add(self, tag: str, values: list[str]) -> None:
        if any(column := [gemmi.cif.as_string(value).strip().removesuffix("?") for value in values]):
            self._columns.setdefault(tag.lower().replace(".", "_"), []).append(column)

    def column(self, *tags: str) -> list[str]:
        """Return the values of the first of these tags that has any."""
        for tag in tags:
            if found := self._columns.get(tag):
                if found[0] != found[-1]:
                    raise ValueError(f"It has {tag} twice, with different values. Take one of them out.")
                return found[0]
        return []

    def numbers(self, tag: str, count: int) -> np.ndarray:
        """Return so many numbers, without their uncertainties. One that is missing is NaN."""
        values = self.column(tag)
        return np.array([*map(gemmi.cif.as_number, values)] if len(values) == count else [np.nan] * count)


def _formula(block: Block) -> dict[str, float]:
    counts: dict[str, float] = {}
    for symbol, count in re.findall(r"([A-Z][a-z]?)(\d*\.?\d+)?", "".join(block.column("_chemical_formula_sum"))):
        element = labels.element(symbol) or symbol
        counts[element] = counts.get(element, 0) + float(count or 1)
    return counts


def _element(kind: str, label: str, stated: dict[str, float]) -> str:
    """From a type such as O2-, or else from a label such as Cl1A. CA1 may be a carbon, and HO2 a hydrogen."""
    word = kind or label
    if word.lower().startswith("wat"):
        return "O"
    if not (found := labels.readings(word)) or re.match(NO_ATOM, word.lower()):
        raise ValueError(f"The site '{word}' names no element. Take it out, or give its _atom_site_type_symbol.")
    is_word = bool(re.match(r"[A-Za-z][a-z]{2}", word))  # such as Car1
    if not kind and (is_word or (len(found) == 2 and word[1].isupper())):
        if not (known := [element for element in found if element in stated]):
            raise ValueError(f"The site {label} may be {' or '.join(found)}, or another. Add _atom_site_type_symbol.")
        return known[0]
    return found[0]


def _check_formula(atoms: Atoms, stated: dict[str, float]) -> None:
    found = Counter(atoms.symbols)
    heavy = [element for element in stated if element != "H" and stated[element]]
    if not heavy or not {*stated} <= {*atomic_numbers}:
        return
    units = sum(found[element] for element in heavy) / sum(stated[element] for element in heavy)
    for element in sorted({*stated, *found}, key=lambda element: element != "H"):
        wanted = units * stated.get(element, 0)
        if element == "H" and found[element] < wanted - 0.3:
            raise ValueError(
                f"Hydrogens are missing: its formula asks for {wanted:.0f} in the cell, and it has {found[element]}. "
                "Add them, and relax their positions."
            )
        if abs(found[element] - wanted) > 0.3 + 0.02 * wanted:
            raise ValueError(
                f"Its sites make {atoms.get_chemical_formula()}, which is not its _chemical_formula_sum. Sites or "
                "symmetry operations may be missing. Mend them, or the formula."
            )


def _moments(block: Block, names: list[str], cell: Cell) -> np.ndarray | None:
    """Return each site's moment in fractional coordinates, if the file has moments."""
    if not (magnetic := block.column("_atom_site_moment_label")):
        return None
    along, across = (
        np.transpose([block.numbers(f"_atom_site_moment_{kind}_{axis}", len(magnetic)) for axis in "xyz"])
        for kind in ("crystalaxis", "cartn")
    )
    vectors = cell.scaled_positions(across) if np.isnan(along).all() else along / cell.lengths()
    if np.isnan(vectors).any() or not {*magnetic} <= {*names}:
        raise ValueError("A moment lacks its site, or one of _atom_site_moment.crystalaxis_x, _y and _z. Add that.")
    by_name = dict(zip(magnetic, vectors, strict=True))
    return np.array([by_name.get(name, np.zeros(3)) for name in names])


def _sites(block: Block, cell: Cell) -> tuple[Atoms, np.ndarray | None]:
    """Return the asymmetric unit without its dummy points, and its moments."""
    cartesian = not block.column("_atom_site_fract_x")
    tags = [f"_atom_site_{'cartn' if cartesian else 'fract'}_{axis}" for axis in "xyz"]
    limits.atoms(count := len(block.column(tags[0])))
    names, kinds, flags = (
        block.column(f"_atom_site_{tag}") or [""] * count for tag in ("label", "type_symbol", "calc_flag")
    )
    places, shares = (
        np.transpose([block.numbers(tag, count) for tag in tags]),
        block.numbers("_atom_site_occupancy", count),
    )
    kept, stated = [], _formula(block)
    for index, (name, flag, share) in enumerate(zip(names, flags, shares, strict=True)):
        if flag.lower() == "dum" and (share == 0 or re.match(NO_ATOM, name.lower())):
            continue
        if flag.lower() == "dum":
            raise ValueError(
                f"The site {name} is a dummy, so the file does not say where that atom is. Give its place."
            )
        if np.isnan(places[index]).any():
            tag = tags[np.isnan(places[index]).argmax()]
            raise ValueError(f"The site {name} has no number for {tag}. Add it; the file may be cut short.")
        if share < WHOLE:
            raise ValueError(
                f"The site {name} has the partial occupancy {share:g}. An energy needs one ordered structure: keep "
                "one part of the disorder, in a supercell if need be."
            )
        kept.append(index)
    symbols, vectors = [_element(kinds[i], names[i], stated) for i in kept], _moments(block, names, cell)
    unit = Atoms(symbols, places[kept] if cartesian else cell.cartesian_positions(places[kept]), cell=cell, pbc=True)
    return unit, None if vectors is None else vectors[kept]


def _filled(unit: Atoms, vectors: np.ndarray | None, group: Group) -> Atoms:
    """Return the whole cell. Copies that coincide are one atom, at their mean."""
    if len(unit) * len(group.shifts) > MOST_COPIES:
        limits.atoms(len(unit) * len(group.shifts))
    cell, sites = unit.cell, unit.get_scaled_positions(wrap=False)
    copies = (np.einsum("oab,sb->soa", group.rotations, sites) + group.shifts).reshape(-1, 3)
    numbers, reach = np.repeat(unit.numbers, len(group.shifts)), SAME_SITE * cell.reciprocal().lengths()
    tree = scipy.spatial.cKDTree(scaled := copies % 1 % 1 / reach, boxsize=1 / reach + 1e-9)
    is_new, members, places = np.ones(len(copies), dtype=bool), [], []
    for index in range(len(copies)):
        if is_new[index]:
            near = np.array(tree.query_ball_point(scaled[index], 1, np.inf))
            steps = (copies[near] - copies[index] + 0.5) % 1 - 0.5
            same = (np.linalg.norm(steps @ cell.array, axis=1) < SAME_SITE) & (numbers[near] == numbers[index])
            is_new[near[same]] = False
            own = same & (near // len(group.shifts) == index // len(group.shifts))
            members.append(near[own])
            places.append((copies[index] + steps[own].mean(axis=0)) % 1)
    limits.atoms(len(places))
    atoms = Atoms(numbers[[own[0] for own in members]], scaled_positions=places, cell=cell, pbc=True)
    if vectors is not None:  # they are axial
        signs = group.flips * np.linalg.det(group.rotations)
        turned = np.einsum("o,oab,sb->soa", signs, group.rotations, vectors).reshape(-1, 3) @ cell.array
        if any(np.ptp(turned[own], axis=0).max() > moments.LEAST for own in members):
            raise ValueError("Its moments do not have the symmetry of their sites. Check its magnetic operations.")
        atoms.set_initial_magnetic_moments(moments.collinear(turned[[own[0] for own in members]]))
    return atoms


def _is_whole(block: Block, unit: Atoms) -> bool:
    """Return whether the formula and Z say that the sites alone fill the cell."""
    return bool(block.numbers("_cell_formula_units_z", 1)[0] * sum(_formula(block).values()) == len(unit))


def _structure(block: Block) -> Atoms:
    values = [block.numbers(tag, 1)[0] for tag in CELL]
    for tag, value in zip(CELL, values, strict=True):
        if not value > 0:
            raise ValueError(f"{tag} is missing, or is no positive number. Add it; the file may be cut short.")
    if not gemmi.UnitCell(*values).volume > 0:
        raise ValueError("Its cell's angles make no cell. Check them.")
    if block.column("_cell_wave_vector_x", "_atom_site_moment_fourier_atom_site_label"):
        raise ValueError("It is a modulated structure. Give a supercell that approximates it.")
    cell = Cell.fromcellpar(values)
    unit, vectors = _sites(block, cell)
    hall, name, number, code = ("".join(block.column(*tags)[:1]) for tags in NAMES)
    settings, called = cif_symmetry.named(hall, name, number, code, cell), name or hall or number
    if texts := block.column(*OPERATIONS):
        group = cif_symmetry.listed(texts, block.column("_space_group_symop_magn_centering_xyz"), cell)
    elif vectors is not None:
        raise ValueError(f"It has moments, but lists no magnetic operations. {SAVE_AGAIN}")
    elif len(settings) == 1:
        group = settings[0]
    elif not called and _is_whole(block, unit):
        group = cif_symmetry.listed(["x,y,z"], [], cell)
    elif not called:
        raise ValueError("It names no space group. If it lists every atom, add _space_group_name_H-M_alt 'P 1'.")
    else:
        raise ValueError(
            f"It lists no symmetry operations, and its space group '{called}' has {len(settings)} settings that fit "
            f"the cell{' and the number ' + number if name and number else ''}. {SAVE_AGAIN}"
        )
    atoms = _filled(unit, vectors, group)
    if (
        vectors is None
        and settings
        and all(len(own.shifts) > len(group.shifts) and len(_filled(unit, None, own)) != len(atoms) for own in settings)
    ):
        raise ValueError(f"It lists fewer symmetry operations than its space group '{called}' has. {SAVE_AGAIN}")
    _check_formula(atoms, _formula(block))
    return atoms


def _blocks(text: str) -> list[Block]:
    """Return those that have atoms. What stands before the first is left out, but keeps its lines."""
    start = found.start() if (found := re.search(r"^\s*data_", text, re.IGNORECASE | re.MULTILINE)) else len(text)
    limits.frames(text.count("\ndata_"))
    plain = "\n" * text.count("\n", 0, start) + text[start:].encode("ascii", "replace").decode()
    try:
        document = gemmi.cif.read_string(plain, check_level=0)
    except (ValueError, RuntimeError) as error:
        line, cause = re.sub(r"^\D*(\d+)\S* ?", r"\1|", str(error)).partition("|")[::2]
        raise ValueError(
            f"It breaks the syntax of a CIF near line {line} ({cause}). Look there for a value with spaces and no "
            "quotes, or for a row that is cut short."
        ) from None
    return [block for block in map(Block, document) if block.column("_atom_site_fract_x", "_atom_site_cartn_x")]


def parse(text: str, wanted: str | None) -> Atoms:
    """``wanted`` is the name of a block, or its number among those with atoms."""
    blocks = _blocks(text)
    if not blocks:
        raise ValueError("It has no data block with atoms' positions. Save the structure with its sites.")
    names = [block.name for block in blocks]
    if wanted is not None:
        named = [block for block in blocks if block.name.lower() == wanted.lower().removeprefix("data_")]
        blocks = named or [block for number, block in enumerate(blocks) if str(number) == wanted]
    names = names[:20]
    structures = [_structure(block) for block in (blocks if len(blocks) < 3 else [])]
    if not structures or structures[0] != structures[-1]:
        raise ValueError(
            f"It has the data blocks {', '.join(names)}. Choose one by adding @{names[0]} to the file's name."
        )
    return structures[0]
