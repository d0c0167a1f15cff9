"""Progress reports, workers and checks of output files, for the commands of both molecules and solids."""

from __future__ import annotations

import contextlib
import importlib.util
import multiprocessing
import os
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from pathlib import Path

from pyscf_cm.runtime import options

PICTURES = (".png", ".pdf", ".svg", ".eps", ".jpg")


class Progress:
    """Standard error, without the warnings, which PySCF's logger writes there itself."""

    def write(self, text: str) -> None:
        if not text.lstrip().startswith("WARN"):
            sys.stderr.write(text)

    def flush(self) -> None:
        sys.stderr.flush()


def _keep_output_clean() -> None:
    sys.stdout = sys.stderr


@contextlib.contextmanager
def workers(jobs: int | None) -> Iterator[Executor | None]:
    """For ``--jobs``."""
    if jobs is None or (count := options.whole_number("--jobs", jobs, 1)) == 1:
        yield None
        return
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _keep_output_clean) as pool:
        yield pool


def check_output(path: Path, inputs: Sequence[Path]) -> None:
    """Before the work."""
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise ValueError(f"{path} is an input file, and would be overwritten. Take another name.")
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise ValueError(f"{path} cannot be written. Take another name, in a folder that exists.")


def check_picture(path: Path, inputs: Sequence[Path]) -> None:
    if path.suffix.lower() not in PICTURES:
        raise ValueError(f"The picture {path} must end in one of {', '.join(PICTURES)}.")
    if not importlib.util.find_spec("matplotlib"):
        raise ValueError("A picture needs matplotlib. Install it, or leave out --plot.")
    check_output(path, inputs)
