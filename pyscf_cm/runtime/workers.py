"""The one way in which work is spread over a ``concurrent.futures.Executor``."""

from __future__ import annotations

import os
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import TypeVar, cast

Item = TypeVar("Item")
Value = TypeVar("Value")

_kept: dict[str, object] = {}  # in each worker: the latest large function, until another comes


def _call(name: str | None, function: Callable[[Item], Value] | None, item: Item) -> list[Value]:
    """Run on a worker. An empty list asks for the function, which this worker has not been sent."""
    if function is None:
        function = cast("Callable[[Item], Value] | None", _kept.get(str(name)))
    elif name is not None:
        _kept.clear()
        _kept[name] = function
    return [] if function is None else [function(item)]


def size(executor: Executor) -> int:
    """Return the number of workers, as MPI's executor and the standard library's tell it. A wrong guess costs time."""
    return getattr(executor, "num_workers", None) or getattr(executor, "_max_workers", None) or os.cpu_count() or 1


def spread(
    executor: Executor | None, function: Callable[[Item], Value], items: Iterable[Item], is_large: bool = False
) -> Iterator[tuple[int, Value]]:
    """Yield each item's index with ``function(item)``, as they finish. With no executor they run here, in order.

    A function that ``is_large``, since it holds much data, goes to each worker once. Unfinished tasks are cancelled
    when the iterator is closed or fails.
    """
    if executor is None:
        yield from enumerate(map(function, items))
        return
    name, most = (uuid.uuid4().hex, size(executor)) if is_large else (None, None)
    running: dict[Future[list[Value]], tuple[int, Item]] = {}

    def collect(timeout: float | None) -> Iterator[tuple[int, Value]]:
        for future in wait(running, timeout, FIRST_COMPLETED).done:
            index, item = running.pop(future)
            if values := future.result():
                yield index, values[0]
            else:
                running[executor.submit(_call, name, function, item)] = index, item

    try:
        for index, item in enumerate(items):
            sent = function if most is None or index < most else None
            running[executor.submit(_call, name, sent, item)] = index, item
            yield from collect(0)
            while most is not None and len(running) >= most:
                yield from collect(None)
        while running:
            yield from collect(None)
    finally:
        _kept.pop(str(name), None)
        for future in running:
            future.cancel()


def in_order(finished: Iterable[tuple[int, Value]]) -> list[Value]:
    """Return the values of ``spread`` in the order of its items."""
    return [value for _, value in sorted(finished, key=lambda pair: pair[0])]
