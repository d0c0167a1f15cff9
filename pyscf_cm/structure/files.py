"""A periodic structure from a file: a CIF, a POSCAR, pw.x's input or output, or any other that ASE reads."""

from __future__ import annotations

import contextlib
import io
import os
import re
import warnings
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.io.espresso import read_fortran_namelist
from ase.io.formats import UnknownFileTypeError, filetype, ioformats

from pyscf_cm.structure import cif
from pyscf_cm.structure import text as texts


def _split(name: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """Return the file and the part in a name such as ``file@1``."""
    path = Path(name).expanduser()
    stem, sign, part = path.name.rpartition("@")
    return (path.with_name(stem), part) if sign and stem and not path.exists() else (path, None)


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


def format_of(path: Path) -> str | None:
    """Return ASE's name of a file's format, if it knows one. The text decides first, as files of pw.x have any name."""
    for source in (io.BytesIO(f"\n{texts.of(path)}".encode()), str(path)):
        with contextlib.suppress(UnknownFileTypeError):
            if (name := filetype(source, guess=isinstance(source, str))) in ioformats:
                return str(name)
    return None


def _parse(path: Path, part: str | None) -> Atoms:
    text = texts.of(path)
    if not text.strip():
        raise ValueError("It is empty.")
    if (name := format_of(path)) is None:
        raise ValueError("Its format is unknown. Give a CIF, a POSCAR, extended xyz, or pw.x's input or output.")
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


def read(name: str | os.PathLike[str]) -> Atoms:
    """Return the structure in a file. A name such as ``file@1`` chooses a frame, or a block of a CIF."""
    path, part = _split(name)
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _parse(path, part)
    except PermissionError:
        raise
    except Exception as error:  # ASE's readers raise whatever their last line does
        known = isinstance(error, ValueError) and str(error).endswith(".")
        reason = str(error) if known else f"ASE cannot read it ({type(error).__name__}: {error})."
    raise ValueError(f"{path}: {reason}")
