"""Tasks on an executor that share one large input, which each worker gets once and keeps."""

from __future__ import annotations

import os
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import TypeVar, cast

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

_kept: dict[str, object] = {}  # in each worker: the latest input, until another comes


def _call(function: Callable[[Shared, Item], Result], name: str, shared: Shared | None, item: Item) -> list[Result]:
    """An empty list asks for the input."""
    if shared is not None:
        _kept.clear()
        _kept[name] = shared
    elif (shared := cast("Shared | None", _kept.get(name))) is None:
        return []
    return [function(shared, item)]


def size(executor: Executor) -> int:
    """As MPI's executor and the standard library's tell it. A wrong guess costs time alone."""
    return getattr(executor, "num_workers", None) or getattr(executor, "_max_workers", None) or os.cpu_count() or 1


def shared_map(
    executor: Executor, function: Callable[[Shared, Item], Result], shared: Shared, items: Iterable[Item]
) -> Iterator[tuple[Item, Result]]:
    """Each item with ``function(shared, item)``, as they finish. A worker has one task at a time."""
    name, waiting = uuid.uuid4().hex, deque(items)
    running: dict[Future[list[Result]], Item] = {}

    def submit(item: Item, with_input: bool) -> None:
        running[executor.submit(_call, function, name, shared if with_input else None, item)] = item

    try:
        for _ in range(min(size(executor), len(waiting))):
            submit(waiting.popleft(), True)
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                item = running.pop(future)
                if not (results := future.result()):
                    submit(item, True)
                    continue
                yield item, results[0]
                if waiting:
                    submit(waiting.popleft(), False)
    finally:
        _kept.pop(name, None)
        for future in running:
            future.cancel()
