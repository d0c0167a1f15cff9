"""A job's finished steps, one file each.

A file is JSON: {"format": "pyscf_cm step", "version": 1, "name": ..., "key": ..., "values": {...}, "check": ...}. The
key is a digest of all that the step depends on, and names the file. The check is a digest of the values. A file is
written under another name and then renamed, so a kill never leaves half of one.
"""

from __future__ import annotations

import contextlib
import json
import os
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from pyscf.lib import logger

from pyscf_cm.runtime import notices, writing
from pyscf_cm.runtime.digest import digest

FORMAT, VERSION = "pyscf_cm step", 1
Values = dict[str, np.ndarray]


WARNINGS = "warnings"  # those that a step gave are kept with its values, so that a resumed job has them too


def with_warnings(compute: Callable[[], Values]) -> Values:
    """The values of a step, and any warnings that it gives."""
    with notices.collecting() as warnings:
        values = compute()
    return values | {WARNINGS: np.array(warnings)} if warnings else values


def warnings_of(values: Values) -> list[str]:
    return [str(text) for text in values.get(WARNINGS, ())]


class Store:
    """With no folder it keeps nothing."""

    def __init__(self, folder: str | os.PathLike[str] | None) -> None:
        if folder is not None and not (isinstance(folder, str | os.PathLike) and os.fspath(folder)):
            raise TypeError(f"folder must be a path, or None; it is {folder!r}.")
        self.folder = None if folder is None else Path(folder).expanduser().absolute()
        if self.folder is not None and self.folder.is_file():
            raise NotADirectoryError(f"The folder {self.folder} cannot be written, since it is a file. Take another.")
        self._prepared = False

    def prepare(self) -> None:
        """So that a folder that cannot be written fails before the work. One that fills up later does not."""
        if self.folder is None or self._prepared:
            return
        with writing.explaining(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.folder).close()
        self._prepared = True

    def _path(self, key: str) -> Path | None:
        return None if self.folder is None else self.folder / f"step-{key[:16]}.json"

    def has(self, key: str) -> bool:
        return (path := self._path(key)) is not None and path.is_file()

    def get(self, key: str, log: logger.Logger) -> Values | None:
        if (path := self._path(key)) is None or not path.is_file():
            return None
        version = VERSION
        with contextlib.suppress(ValueError, KeyError, TypeError, AttributeError):
            content = json.loads(path.read_bytes())
            version = int(content["version"]) if content["format"] == FORMAT else 0
            if (version, content["key"], content["check"]) == (VERSION, key, digest(content["values"])):
                return {name: np.array(value) for name, value in content["values"].items()}
        if version > VERSION:
            raise ValueError(f"{path} was written by a later version of pyscf_cm. Upgrade, or take another folder.")
        log.warn("%s is damaged, so its step is run again.", path)
        return None

    def put(self, key: str, name: str, values: Mapping[str, ArrayLike], log: logger.Logger) -> None:
        """A full disk does not end the job."""
        if (path := self._path(key)) is None:
            return
        plain = {label: np.asarray(value).tolist() for label, value in values.items()}
        content = {"format": FORMAT, "version": VERSION, "name": name, "key": key, "values": plain}
        try:
            writing.write(path, json.dumps(content | {"check": digest(plain)}))
        except OSError as error:
            log.warn("The step '%s' is finished, but cannot be kept. %s", name, error)
