"""Finished q points on disk.

The file is JSON: {"format": "pyscf_cm", "version": 1, "runs": [...]}. A run has a "fingerprint" of the input
that is exact (cell, basis, k points, options), a "signature" of the ground state that is compared within
a tolerance (so that a mean field converged again still matches), and "energies" by q. Several runs share a
file. Every write goes to a new file that then replaces the old one, so a kill never leaves half a file.
"""

from __future__ import annotations

import contextlib
import json
import os
import re
import threading
from pathlib import Path
from typing import TypedDict

import h5py
import numpy as np
from pyscf.lib import logger

from pyscf_cm.pbc.reciprocal.plane_waves import key
from pyscf_cm.runtime import writing

FORMAT, VERSION = "pyscf_cm", 1
OPENING = json.dumps({"format": FORMAT, "version": VERSION}).replace("}", ",").encode()  # how each file starts
SUFFIX = ".cmrpa"  # appended to the name of a PySCF checkpoint, which is left alone
SAME_STATE = 1e-5  # two converged runs of one mean field agree to this in the signature

_lock = threading.Lock()


class StoredRun(TypedDict):
    fingerprint: str
    signature: list[float]
    energies: dict[str, float]


def location(chkfile: object, mean_field_file: object) -> Path:
    if not isinstance(chkfile, str | os.PathLike) or not os.fspath(chkfile):
        raise TypeError(f"chkfile must be a file's name, or None; it is {chkfile!r}.")
    path = Path(chkfile).expanduser().resolve()
    if not path.parent.is_dir() or path.is_dir():
        raise ValueError(f"chkfile={os.fspath(chkfile)!r} is not a file in an existing folder. Choose another name.")
    theirs = isinstance(mean_field_file, str | os.PathLike) and Path(mean_field_file).resolve() == path
    return path.with_name(path.name + SUFFIX) if theirs or h5py.is_hdf5(path) else path


def read(path: Path) -> list[StoredRun]:
    """The runs in a file; none if it is missing or cut short. A file of another kind is refused, and so never lost."""
    data = path.read_bytes().rstrip(b"\0") if path.exists() else b""
    try:
        content = json.loads(data)
        if content["format"] != FORMAT:
            raise ValueError
        version = content["version"]
        if version == VERSION:
            return [
                StoredRun(fingerprint=run["fingerprint"], signature=run["signature"], energies=run["energies"])
                for run in content["runs"]
            ]
    except (ValueError, KeyError, TypeError) as error:
        if isinstance(error, json.JSONDecodeError) and OPENING.startswith(data[: len(OPENING)]):
            return []
        raise ValueError(
            f"chkfile {path} is not a checkpoint of pyscf_cm, or is damaged. Choose another name."
        ) from None
    raise ValueError(
        f"chkfile {path} has format version {version}, and this release reads {VERSION}. Upgrade pyscf_cm."
    )


def _remove_partial_files(path: Path) -> None:
    """Those that killed writes have left. A write of another run that is hit here is made up for by its next."""
    for file in path.parent.iterdir():
        if re.fullmatch(re.escape(path.name) + r"\.\d+\.partial", file.name):
            with contextlib.suppress(OSError):
                file.unlink()


def _label(q: np.ndarray) -> str:
    return " ".join(f"{value:.6f}" for value in key(q))


class Checkpoint:
    """The energies of one run. With no path it keeps them in memory."""

    def __init__(self, path: Path | None, fingerprint: str, signature: list[float]) -> None:
        self.path = path
        self._run: StoredRun = {"fingerprint": fingerprint, "signature": signature, "energies": {}}
        with _lock:
            if path is not None:
                _remove_partial_files(path)
            self._merged()

    def prepare(self) -> None:
        """Write the file, so that a folder that cannot be written fails before the work."""
        if self.path is not None:
            with _lock:
                self._write(self.path)

    def _matches(self, run: StoredRun) -> bool:
        ours, theirs = self._run["signature"], run["signature"]
        same_input = run["fingerprint"] == self._run["fingerprint"] and len(ours) == len(theirs)
        return same_input and np.allclose(ours, theirs, rtol=0, atol=SAME_STATE)

    def _merged(self) -> list[StoredRun]:
        """The file's runs, with this one among them."""
        runs = [] if self.path is None else read(self.path)
        stored = next(filter(self._matches, runs), None)
        if stored is None:
            runs.append(self._run)
        else:
            stored["energies"].update(self._run["energies"])
            self._run = stored
        return runs

    def _write(self, path: Path) -> None:
        writing.write(path, json.dumps({"format": FORMAT, "version": VERSION, "runs": self._merged()}))

    def get(self, q: np.ndarray) -> float | None:
        return self._run["energies"].get(_label(q))

    def put(self, q: np.ndarray, energy: float, log: logger.Logger) -> None:
        """A disk that has filled up does not end the work."""
        with _lock:
            self._run["energies"][_label(q)] = energy
            try:
                if self.path is not None:
                    self._write(self.path)
            except OSError as error:
                log.warn("A finished q point cannot be kept. %s", error)
