"""The decorator with which this package compiles a loop."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])


def kernel(function: Function) -> Function:
    """Compile on first use. The result releases the GIL, so threads run it side by side."""
    options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract", "arcp"}, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder to keep the machine code in
        return cast(Function, numba.njit(**options)(function))


def inlined(function: Function) -> Function:
    """For a small part of a ``kernel``, whose code goes into that of its caller."""
    options = {"forceinline": True, "error_model": "numpy", "_nrt": False}  # it counts no references to its arrays
    return cast(Function, numba.njit(**options)(function))  # type: ignore[call-overload]
