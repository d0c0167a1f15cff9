"""Wall time and peak memory of one step, each in a process of its own."""

from __future__ import annotations

import contextlib
import multiprocessing
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import psutil


class Cost(NamedTuple):
    seconds: float
    megabytes: float  # the peak, beyond what the process held before the step
    value: Any


def _megabytes() -> float:
    """Those of this process, and of all that it has started, such as pw.x."""
    total = 0
    for process in (own := psutil.Process(), *own.children(recursive=True)):
        with contextlib.suppress(psutil.NoSuchProcess):
            total += process.memory_info().rss
    return total / 1e6


def _measure(prepare: Callable[..., Callable[[], Any]], *arguments: Any) -> Cost:
    step = prepare(*arguments)
    samples, done = [_megabytes()], threading.Event()

    def watch() -> None:
        while not done.wait(0.1):
            samples.append(_megabytes())

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    value = step()
    seconds = time.perf_counter() - start
    done.set()
    return Cost(seconds, max(samples) - samples[0], value)


def cost(prepare: Callable[..., Callable[[], Any]], *arguments: Any) -> Cost:
    """``prepare(*arguments)`` loads the mean field and warms up, and returns the step to be timed."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, prepare, *arguments).result()


def exponent(sizes: Sequence[float], seconds: Sequence[float]) -> float:
    return float(np.polyfit(np.log(sizes), np.log(seconds), 1)[0])
