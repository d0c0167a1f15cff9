"""Temporary files, which are planned, and which go however the process ends."""

from __future__ import annotations

import contextlib
import os
import shutil

from pyscf import lib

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
