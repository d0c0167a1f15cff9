"""Warnings about a result. They go to the log, and to the result of every job that is running."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from pyscf import lib
from pyscf.lib import logger

_collectors: ContextVar[tuple[list[str], ...]] = ContextVar("collectors", default=())


@contextmanager
def collecting(texts: list[str] | None = None) -> Iterator[list[str]]:
    """Gather the warnings of this thread in ``texts``, or in a new list. Each stands there once."""
    texts = [] if texts is None else texts
    token = _collectors.set((*_collectors.get(), texts))
    try:
        yield texts
    finally:
        _collectors.reset(token)


@contextmanager
def ignoring() -> Iterator[None]:
    """Keep the warnings of a trial calculation out of the results."""
    token = _collectors.set(())
    try:
        yield
    finally:
        _collectors.reset(token)


def record(texts: Iterable[str]) -> None:
    """Add warnings to the results without writing them to a log."""
    for text in texts:
        for collector in _collectors.get():
            if text not in collector:
                collector.append(text)


def warn(log: logger.Logger | lib.StreamObject, text: str) -> None:
    """Add a warning to the results, and write it to the log."""
    record([text])
    logger.warn(log, "%s", text)
