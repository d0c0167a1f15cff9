"""A structure from whatever a user has: ASE's atoms, a PySCF cell or molecule, a file, or a run of pw.x."""

from __future__ import annotations

import gzip
import io
import os
import re
import warnings
from pathlib import Path
from typing import TypeAlias

import ase.io
import numpy as np
from ase import Atoms
from ase.io.espresso import read_fortran_namelist
from ase.io.formats import UnknownFileTypeError, filetype, ioformats
from pyscf import gto
from pyscf.data import nist
from pyscf.pbc.gto import Cell

from pyscf_cm.jobs.solids import cif, formats
from pyscf_cm.pbc.hosts.espresso import pw, schema
from pyscf_cm.pbc.hosts.espresso.mean_field import Run
from pyscf_cm.pbc.hosts.espresso.save import Save, locate
from pyscf_cm.pbc.hosts.espresso.save import read as read_run
from pyscf_cm.runtime.resources import Resources

Source: TypeAlias = Atoms | gto.MoleBase | Run | str | os.PathLike[str]


def _split(name: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """file@part"""
    path = Path(name).expanduser()
    stem, sign, part = path.name.rpartition("@")
    return (path.with_name(stem), part) if sign and stem and not path.exists() else (path, None)


def _text(path: Path) -> str:
    data = path.read_bytes()
    data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
    return re.sub("\r\n?", "\n", text).replace("\xa0", " ").rstrip("\x1a\0 \t\n") + "\n"


def is_run(source: object) -> bool:
    if not isinstance(source, str | os.PathLike):
        return isinstance(source, Run)
    path = Path(source).expanduser()
    return path.is_dir() or path.name == schema.NAME or path.suffix == ".save"


def _pw_input(text: str) -> Atoms:
    system = read_fortran_namelist(io.StringIO(text))[0].get("system", {})
    if system.get("tot_charge") or system.get("space_group"):
        raise ValueError("tot_charge and space_group are not supported. Give a neutral cell, with all its atoms.")
    if system.get("ibrav"):
        raise ValueError("ASE reads pw.x's input only with ibrav = 0. Give the run's output, or its folder, instead.")
    return _only([ase.io.read(io.StringIO(text), format="espresso-in")], None)


def _only(frames: list[Atoms | list[Atoms]], part: str | None) -> Atoms:
    if part is None and len(frames) != 1:
        raise ValueError(f"It has {len(frames)} structures. Choose one by adding @0, or @-1 for the last, to its name.")
    atoms = frames[int(part or 0)]
    assert isinstance(atoms, Atoms)
    return atoms


def _parse(path: Path, part: str | None) -> Atoms:
    text = _text(path)
    if not text.strip():
        raise ValueError("It is empty.")
    name = formats.of(text) or ("cif" if path.suffix.lower() == ".cif" else filetype(str(path)))
    if name == "cif":
        return cif.parse(text, part)
    if name == "espresso-in":
        return _pw_input(text)
    plain = name in ("espresso-out", "extxyz", "xyz", "vasp") and ioformats[name].acceptsfd
    frames = ase.io.read(io.StringIO(text) if plain else path, ":", name, do_not_split_by_at_sign=True)
    atoms = _only(list(frames), part or ("-1" if name == "espresso-out" and frames else None))
    if name == "espresso-out" and re.search(r"^\s*total magnetization", text, re.MULTILINE):
        moments = re.findall(r"^\s*atom.*magn\s*[:=]\s*(\S+)", text, re.MULTILINE)[-len(atoms) :]
        atoms.set_initial_magnetic_moments(np.round(np.array(moments, dtype=float), 1))
    return atoms


def from_file(name: str | os.PathLike[str]) -> Atoms:
    path, part = _split(name)
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _parse(path, part)
    except UnknownFileTypeError:
        reason = "Its format is unknown. Give a CIF, a POSCAR, extended xyz, or pw.x's input or output."
    except PermissionError:
        raise
    except Exception as error:  # ASE's readers raise whatever their last line does
        known = isinstance(error, ValueError) and str(error).endswith(".")
        reason = str(error) if known else f"ASE cannot read it ({type(error).__name__}: {error})."
    raise ValueError(f"{path}: {reason}")


def of_run(run: Save, with_spin: bool = True) -> Atoms:
    elements = [run.pseudos[label].element for label in run.labels]
    starts = [run.keywords.get(f"starting_magnetization({[*run.pseudos].index(label) + 1})", 0) for label in run.labels]
    moments = np.array(starts, dtype=float) * [run.pseudos[label].valence for label in run.labels]
    if with_spin and len(run.points) > 1 and not moments.any():
        raise ValueError(f"{run.folder} has spin. Give its structure as ASE's atoms, with initial magnetic moments.")
    return Atoms(elements, run.positions * nist.BOHR, cell=run.lattice.vectors * nist.BOHR, pbc=True, magmoms=moments)


def read(source: Source) -> Atoms:
    """A copy, with no constraints and no calculator."""
    if isinstance(source, Run):
        atoms = of_run(source.save)
    elif isinstance(source, str | os.PathLike):
        atoms = of_run(read_run(locate(source), Resources.default())) if is_run(source) else from_file(source)
    elif isinstance(source, Cell):
        atoms = pw.as_atoms(source)
    elif isinstance(source, gto.Mole):
        moments, charges = (np.full(source.natm, total / source.natm) for total in (source.spin, source.charge))
        atoms = Atoms(source.elements, source.atom_coords() * nist.BOHR, magmoms=moments, charges=charges)
    elif isinstance(source, Atoms):
        atoms = source
    else:
        raise TypeError(f"A structure is ASE's atoms, a PySCF Cell, or a file's name; this is {source!r}.")
    atoms = atoms.copy()
    atoms.constraints = []
    return atoms
