"""What the commands for molecules and for solids share."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence
from pathlib import Path

PICTURES = (".png", ".pdf", ".svg", ".eps", ".jpg")


class Progress:
    """Standard error, without the warnings, which PySCF's logger writes there itself."""

    def write(self, text: str) -> None:
        if not text.lstrip().startswith("WARN"):
            sys.stderr.write(text)

    def flush(self) -> None:
        sys.stderr.flush()


def atom_list(text: str) -> list[int]:
    ranges = [[int(end) for end in part.split("-", 1)] for part in text.split(",")]
    return [atom for ends in ranges for atom in range(ends[0], ends[-1] + 1)]


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def check_output(path: Path, inputs: Sequence[Path]) -> None:
    """Before the work."""
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise ValueError(f"{path} is an input file, and would be overwritten. Take another name.")
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise ValueError(f"{path} cannot be written. Take another name, in a folder that exists.")


def check_picture(path: Path, inputs: Sequence[Path]) -> None:
    if path.suffix.lower() not in PICTURES:
        raise ValueError(f"The picture {path} must end in one of {', '.join(PICTURES)}.")
    check_output(path, inputs)
