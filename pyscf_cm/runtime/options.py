"""Checks options as people type them, and turns them into the values that the code uses."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from typing import TypeGuard, cast

import numpy as np


def _scalar(value: object) -> object:
    """A Python scalar for a NumPy scalar or one-element array."""
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        return value.item()
    return value


def _is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def choice(name: str, value: object, choices: Sequence[str]) -> str:
    """One of ``choices``, in any letter case."""
    value = _scalar(value)
    if isinstance(value, str):
        text = value.strip().lower().replace("_", "-")
        if text in choices:
            return text
    raise ValueError(f"{name}={value!r} is unknown. Use one of {', '.join(map(repr, choices))}.")


def positive_number(name: str, value: object, *, or_zero: bool = False) -> float:
    value = _scalar(value)
    if not _is_number(value) or value < 0 or (value == 0 and not or_zero):
        bound = "zero or positive" if or_zero else "positive"
        raise ValueError(f"{name} must be a finite number, {bound}; it is {value!r}.")
    return float(value)


def whole_number(name: str, value: object, least: int) -> int:
    value = _scalar(value)
    if not _is_number(value) or value != int(value) or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; it is {value!r}.")
    return int(value)


def mesh(name: str, value: object) -> tuple[int, int, int]:
    if not isinstance(value, list | tuple | np.ndarray) or np.shape(value) != (3,):
        raise ValueError(f"{name} must be three positive integers, such as (3, 3, 3); it is {value!r}.")
    a, b, c = (whole_number(f"each entry of {name}", entry, 1) for entry in value)
    return a, b, c


def omega(value: object) -> float | str | None:
    """None, 'auto' or a positive number."""
    value = _scalar(value)
    if value is None:
        return None
    if isinstance(value, str) and value.strip().lower() == "auto":
        return "auto"
    if not _is_number(value) or value <= 0:
        raise ValueError(
            f"omega must be a finite positive number or 'auto'; it is {value!r}. "
            "For the full Coulomb interaction use omega=None."
        )
    return float(value)


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known option that ``name`` may be a misspelling of."""
    return next(iter(difflib.get_close_matches(name.lower(), list(known), n=1, cutoff=0.75)), None)


def refuse_unknown(given: Iterable[str], known: Iterable[str]) -> None:
    names = sorted(known)
    for name in given:
        if name not in names:
            guess = nearest(name, names)
            hint = f" Did you mean {guess!r}?" if guess else ""
            raise TypeError(f"Unknown option {name!r}.{hint} The options are {', '.join(names)}.")


def executor(value: object) -> Executor | None:
    if value is not None and (isinstance(value, type) or not callable(getattr(value, "submit", None))):
        raise TypeError(
            f"executor must be None or a concurrent.futures.Executor, such as ProcessPoolExecutor(); it is {value!r}."
        )
    return cast("Executor | None", value)


def is_default(value: object, default: object) -> bool:
    value = _scalar(value)
    if isinstance(value, str):
        return value.strip().lower() == default
    return value is default or (_is_number(value) and value == default)
