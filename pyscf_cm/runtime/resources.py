"""Threads, memory and progress reports for long work."""

from __future__ import annotations

import ctypes
import functools
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from pyscf import lib
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

MEGABYTE = 1e6
REPORT_SECONDS = 10.0  # often enough to show life, seldom enough to keep a log readable
SLOW_SECONDS = 60.0  # from here on a step reports at PySCF's default verbosity too

_lock = threading.Lock()
_limits: list[Any] = []
_libraries = functools.cache(ThreadpoolController)


@contextmanager
def serial_blas() -> Iterator[None]:
    """One thread for each BLAS call. The setting is global, so overlapping uses are counted."""
    with _lock:
        _limits.append(None if _limits else _libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()


def release_freed_memory() -> None:
    """glibc keeps what threads have freed for their own later use, which adds to a large job's peak."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def thread_map(function: Callable[[Item], Result], items: Iterable[Item], workers: int) -> Iterator[Result]:
    """``map`` over threads, each with serial BLAS and OpenMP, so that element-wise work uses all cores too.

    Results come in order, which keeps sums reproducible, and at most ``workers + 1`` are held at once.
    """
    if workers <= 1:
        yield from map(function, items)
        return
    with serial_blas(), ThreadPoolExecutor(workers, initializer=lib.num_threads, initargs=(1,)) as pool:
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


class Resources:
    """What a job may use: ``max_memory`` in MB, and PySCF's number of threads. Sizes are in bytes."""

    def __init__(self, max_memory: float, log: lib.logger.Logger) -> None:
        self.max_memory = max_memory
        self.log = log
        self._held = lib.current_memory()[0]
        self._warned = False

    @classmethod
    def default(cls) -> Resources:
        return cls(lib.param.MAX_MEMORY, lib.logger.Logger(verbose=lib.logger.WARN))

    def __reduce__(self) -> tuple[object, ...]:
        return _restored, (self.max_memory, self.log.verbose)

    def require(self, size: float, job: str, cure: str) -> None:
        """Refuse a job whose own arrays exceed ``max_memory``."""
        need = size / MEGABYTE
        if need > self.max_memory:
            raise MemoryError(
                f"{job} needs about {need:.0f} MB, but max_memory is {self.max_memory:.0f} MB. "
                f"Raise max_memory, or {cure}."
            )
        if need + self._held > self.max_memory and not self._warned:
            self._warned = True
            self.log.warn(
                "%s needs about %.0f MB and the process holds %.0f MB: together more than max_memory (%.0f MB).",
                job, need, self._held, self.max_memory,
            )  # fmt: skip

    def count(self, fixed: float, each: float, most: int) -> int:
        """How many items of size ``each`` fit beside ``fixed``: from 1 to ``most``."""
        spare = (self.max_memory - self._held) * MEGABYTE - fixed
        return int(max(1, min(most, spare // max(each, 1))))

    def workers(self, fixed: float, each: float) -> int:
        return self.count(fixed, each, lib.num_threads())

    def progress(self, items: Iterable[Item], total: int, label: str, quiet: float = SLOW_SECONDS) -> Iterator[Item]:
        """Yield the items, with reports that show at the default verbosity after ``quiet`` seconds."""
        start = last = time.perf_counter()
        for done, item in enumerate(items, 1):
            yield item
            now = time.perf_counter()
            if now - last > REPORT_SECONDS or done == total:
                report = self.log.note if now - start > quiet else self.log.info
                report("%s: %d of %d, %.1f s", label, done, total, now - start)
                last = now

    def map(self, function: Callable[[Item], Result], items: list[Item], workers: int, label: str) -> Iterator[Result]:
        return self.progress(thread_map(function, items, min(workers, len(items))), len(items), label)


def _restored(max_memory: float, verbose: int) -> Resources:
    """A pickle cannot hold the log's stream."""
    return Resources(max_memory, lib.logger.Logger(verbose=verbose))
