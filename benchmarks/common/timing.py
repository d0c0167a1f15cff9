"""Wall time and peak memory of one step, each in a process of its own."""

from __future__ import annotations

import multiprocessing
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from pyscf import lib


class Cost(NamedTuple):
    seconds: float
    megabytes: float  # the peak, beyond what the process held before the step
    value: Any


def _measure(prepare: Callable[..., Callable[[], Any]], *arguments: Any) -> Cost:
    step = prepare(*arguments)
    samples, done = [lib.current_memory()[0]], threading.Event()

    def watch() -> None:
        while not done.wait(0.02):
            samples.append(lib.current_memory()[0])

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
