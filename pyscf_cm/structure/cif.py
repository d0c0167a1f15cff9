"""CIF files as programs save them. ASE parses the text; the cell is filled here, with checks that ASE leaves out."""

from __future__ import annotations

import io
import re
import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np
from ase import Atoms
from ase.cell import Cell
from ase.data import atomic_numbers
from ase.io.cif import CIFBlock, parse_cif
from ase.spacegroup.spacegroup import parse_sitesym

from pyscf_cm.structure import space_groups
from pyscf_cm.structure.checks import WHOLE

SAME_SITE = 0.1  # angstrom between the copies of an atom on a special position, whose digits are cut
OPERATIONS = ("_space_group_symop_operation_xyz", "_space_group_symop.operation_xyz", "_symmetry_equiv_pos_as_xyz")
HALL = ("_space_group_name_hall", "_symmetry_space_group_name_hall")
NAMES = ("_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m", "_space_group.name_h-m_alt")
NUMBERS = ("_space_group_it_number", "_space_group.it_number", "_symmetry_int_tables_number")
CELL = (*(f"_cell_length_{axis}" for axis in "abc"), *(f"_cell_angle_{name}" for name in ("alpha", "beta", "gamma")))
Operations = tuple[np.ndarray, np.ndarray]


def _column(block: CIFBlock, *tags: str) -> list[object]:
    """The first of these that has values."""
    for tag in tags:
        value = block.get(tag)
        if (values := value if isinstance(value, list) else [value]) and not {*values} <= {None, "?", ".", ""}:
            return list(values)
    return []


def _numbers(block: CIFBlock, tag: str, count: int) -> np.ndarray:
    values = _column(block, tag)
    if len(values) != count or not all(isinstance(value, int | float) for value in values):
        raise ValueError(f"{tag} is missing, or lacks a number. The file may be cut short.")
    return np.array(values, dtype=float)


def _squeezed(name: object) -> str:
    return re.sub(r"[\s_()]", "", str(name)).lower()


def _is_called(setting: space_groups.Setting, name: str) -> bool:
    symbol, _, choice = name.partition(":")
    full = setting.international_full
    known = {full, setting.international.split("=")[-1]}
    known |= {" ".join(word for word in full.split() if word != "1")} if 2 < setting.number < 16 else set()
    known |= (
        {word.replace("-", "") for word in known} if setting.number in (*range(200, 207), *range(221, 231)) else set()
    )
    return symbol in map(_squeezed, known) and setting.choice.lower().startswith(choice)


def _keeps_cell(rotations: np.ndarray, cell: Cell) -> bool:
    metric = cell.array @ cell.array.T
    return bool(abs(rotations.transpose(0, 2, 1) @ metric @ rotations - metric).max() < 2e-3 * metric.max())


def _from_name(block: CIFBlock, cell: Cell) -> Operations:
    """A name or a number may stand for several settings, so it is trusted only if one alone fits."""
    hall, name, number = ("".join(map(_squeezed, _column(block, *tags)[:1])) for tags in (HALL, NAMES, NUMBERS))
    if not (hall or name or number):
        return np.eye(3)[None], np.zeros((1, 3))
    settings = space_groups.settings()
    meant = (
        [setting for setting in settings if _squeezed(setting.hall_symbol) == hall]
        or [setting for setting in settings if _is_called(setting, name)]
        or [setting for setting in settings if str(setting.number) == number]
    )
    fitting = {
        frozenset(zip(map(bytes, rotations), map(bytes, shifts), strict=True)): (rotations, shifts)
        for rotations, shifts in map(space_groups.operations, meant)
        if _keeps_cell(rotations, cell)
    }
    if len(fitting) != 1:
        raise ValueError(
            f"It lists no symmetry operations, and its space group '{name or hall or number}' has {len(fitting)} "
            "settings that fit the cell. Save it with its operations, or in P1."
        )
    return next(iter(fitting.values()))


def _operations(block: CIFBlock, cell: Cell) -> Operations:
    if not (listed := [_squeezed(text) for text in _column(block, *OPERATIONS)]):
        return _from_name(block, cell)
    if bad := [text for text in listed if not re.fullmatch(r"[-+xyz\d./]+(,[-+xyz\d./]+){2}", text)]:
        raise ValueError(f"The symmetry operation '{bad[0]}' cannot be read. Write it as in -x,y+1/2,-z.")
    rotations, shifts = parse_sitesym(listed)
    if not _keeps_cell(rotations, cell):
        raise ValueError("Its symmetry operations do not fit its cell. Check the cell's lengths and angles.")
    return rotations, shifts


def _element(text: object) -> str:
    """From a type such as O2- or a label such as Cl1A."""
    letters = re.match(r"[A-Za-z]{0,2}", str(text))
    word = letters[0].capitalize() if letters else ""
    for symbol in (word, word[:1]):
        if symbol in ("D", "T") or atomic_numbers.get(symbol):
            return "H" if symbol in ("D", "T") else symbol
    raise ValueError(f"The site '{text}' names no element. Take it out, or give its _atom_site_type_symbol.")


def _formula(block: CIFBlock) -> dict[str, float]:
    counts: dict[str, float] = {}
    for symbol, count in re.findall(
        r"([A-Z][a-z]?)([\d.]*)", "".join(map(str, _column(block, "_chemical_formula_sum")))
    ):
        element = "H" if symbol in ("D", "T") else symbol
        counts[element] = counts.get(element, 0) + float(count.strip(".") or 1)
    return counts


def _symbols(block: CIFBlock) -> list[str]:
    if types := _column(block, "_atom_site_type_symbol"):
        return [_element(text) for text in types]
    stated, labels = _formula(block), [str(label) for label in _column(block, "_atom_site_label")]
    symbols = []
    for label in labels:  # CA1 may be a carbon, and HO2 a hydrogen
        symbol = _element(label)
        if len(symbol) == 2 and label[1].isupper() and symbol not in stated and atomic_numbers.get(symbol[0]):
            if not stated:
                raise ValueError(f"The site {label} may be {symbol} or {symbol[0]}. Add _atom_site_type_symbol.")
            symbol = symbol[0]
        symbols.append(symbol)
    return symbols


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


def _structure(block: CIFBlock) -> Atoms:
    cell, symbols = Cell.fromcellpar([_numbers(block, tag, 1)[0] for tag in CELL]), _symbols(block)
    cartesian = "_atom_site_fract_x" not in block
    tags = [f"_atom_site_{'cartn' if cartesian else 'fract'}_{axis}" for axis in "xyz"]
    sites = np.transpose([_numbers(block, tag, len(symbols)) for tag in tags])
    labels = _column(block, "_atom_site_label") or list[object](symbols)
    for label, share in zip(labels, _column(block, "_atom_site_occupancy"), strict=False):
        if isinstance(share, int | float) and share < WHOLE:
            raise ValueError(
                f"The site {label} has the partial occupancy {share:g}. An energy needs one ordered structure: keep "
                "one part of the disorder, in a supercell if need be."
            )
    rotations, shifts = _operations(block, cell)
    elements: list[str] = []
    places = np.zeros((0, 3))

    def steps_to(others: np.ndarray, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps = (others - place + 0.5) % 1 - 0.5
        return steps, np.linalg.norm(steps @ cell.array, axis=1) < SAME_SITE

    for symbol, site in zip(symbols, cell.scaled_positions(sites) if cartesian else sites, strict=True):
        copies = rotations @ site + shifts
        for place in copies:
            if symbol not in np.array(elements, dtype=str)[steps_to(places, place)[1]]:
                steps, same = steps_to(copies, place)
                elements, places = [*elements, symbol], np.vstack([places, (place + steps[same].mean(axis=0)) % 1])
    atoms = Atoms(elements, scaled_positions=places, cell=cell, pbc=True)
    _check_formula(atoms, _formula(block))
    return atoms


def _blocks(text: str) -> Sequence[CIFBlock]:
    lines = text.splitlines()
    start = next((i for i, line in enumerate(lines) if line.strip().lower().startswith("data_")), len(lines))
    with warnings.catch_warnings(record=True) as complaints:
        warnings.simplefilter("always")
        try:
            blocks = list(parse_cif(io.BytesIO("\n".join([*lines[start:], ""]).encode("ascii", "replace"))))
        except RuntimeError as error:
            raise ValueError(f"A row of a loop is incomplete, so the file may be cut short. {error}.") from None
    if dropped := [str(entry.message) for entry in complaints if "number of tokens" in str(entry.message)]:
        raise ValueError(f"A row of a loop is incomplete, so the file may be cut short. {dropped[0]}")
    return [block for block in blocks if "_atom_site_fract_x" in block or "_atom_site_cartn_x" in block]


def parse(text: str, wanted: str | None) -> Atoms:
    """``wanted`` is the name of a block, or its number among those with atoms."""
    blocks = _blocks(text)
    if not blocks:
        raise ValueError("It has no data block with atoms' positions.")
    names = [block.name for block in blocks]
    if wanted is not None:
        named = [block for block in blocks if block.name.lower() == wanted.lower().removeprefix("data_")]
        blocks = named or [block for number, block in enumerate(blocks) if str(number) == wanted]
    structures = [_structure(block) for block in (blocks if len(blocks) < 3 else [])]
    if not structures or structures[0] != structures[-1]:
        raise ValueError(
            f"It has the data blocks {', '.join(names)}. Choose one by adding @{names[0]} to the file's name."
        )
    return structures[0]
