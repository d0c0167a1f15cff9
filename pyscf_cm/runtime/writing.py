"""Files that are written whole or not at all."""

from __future__ import annotations

import contextlib
import errno
import itertools
import os
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path


@contextlib.contextmanager
def explaining(path: Path) -> Iterator[None]:
    """Give a failure to write ``path`` its cause and its remedy."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        cause = "the disk is full. Free some space" if full else f"{error.strerror}. Check its permissions"
        raise OSError(f"{path} cannot be written: {cause}, or take another folder.") from None


def write(path: str | os.PathLike[str], text: str) -> None:
    """Write to a new file that then takes the name ``path``, so that a kill never leaves half of one."""
    target = Path(path)
    partial = target.with_name(f"{target.name}.{uuid.uuid4().int % 10**15}.partial")
    try:
        with explaining(target):
            with partial.open("w", encoding="utf-8", newline="") as stream:
                stream.write(text)
                stream.flush()
                os.fsync(stream.fileno())
            partial.replace(target)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def free_prefix(prefix: Path, suffixes: Sequence[str]) -> str:
    """The first of ``prefix``, ``prefix-2`` and so on for which no file with any of these suffixes exists."""
    names = itertools.chain([str(prefix)], (f"{prefix}-{number}" for number in itertools.count(2)))
    return next(name for name in names if not any(os.path.lexists(name + suffix) for suffix in suffixes))
