"""Temporary files, which are planned, and which go however the process ends."""

from __future__ import annotations

import atexit
import contextlib
import functools
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from pyscf import lib

from pyscf_cm.runtime import writing

GIGABYTE = 1e9


def require(size: float, job: str, cure: str) -> None:
    """Refuse a job whose files, in bytes, exceed the free space."""
    if size > (free := shutil.disk_usage(lib.param.TMPDIR).free):
        raise MemoryError(
            f"{job} needs about {size / GIGABYTE:.1f} GB of disk, but {lib.param.TMPDIR} has {free / GIGABYTE:.1f} GB "
            f"free. Set PYSCF_TMPDIR to a larger disk, or {cure}."
        )


def file() -> lib.H5TmpFile:
    """It loses its name at once where the system allows that, so that not even a kill leaves it behind."""
    opened = lib.H5TmpFile()
    with contextlib.suppress(OSError):
        os.unlink(opened.filename)
    return opened


def _remove(root: str, owner: int) -> None:
    if os.getpid() == owner:  # and not a forked worker
        shutil.rmtree(root, ignore_errors=True)


@functools.cache
def _root(process: int, place: str) -> tuple[Path, subprocess.Popen[bytes]]:
    """This process's temporary folder, and a shell that removes it when its pipe closes, even if we are killed.

    The shell tries twice, because pw.x may write a last file while it ends.
    """
    with writing.explaining(Path(place)):
        root = tempfile.mkdtemp(prefix="pyscf_cm-", dir=place)
    watcher = subprocess.Popen(
        ["/bin/sh", "-c", 'read -r _; rm -rf -- "$1"; sleep 2; rm -rf -- "$1"', "sh", root], stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, cwd="/", start_new_session=True,
    )  # fmt: skip
    atexit.register(_remove, root, process)
    return Path(root), watcher


def new_folder() -> Path:
    """An empty folder that lasts no longer than this process."""
    root = _root(os.getpid(), os.path.abspath(lib.param.TMPDIR))[0]
    with writing.explaining(root):
        root.mkdir(mode=0o700, exist_ok=True)
        return Path(tempfile.mkdtemp(dir=root))


@contextlib.contextmanager
def folder() -> Iterator[Path]:
    """An empty folder that is removed at the end of the block."""
    path = new_folder()
    try:
        yield path
    finally:
        shutil.rmtree(path, ignore_errors=True)
