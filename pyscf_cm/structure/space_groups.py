"""Every call of spglib. A crystal is its lattice vectors, its fractional positions and its kinds of atoms."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import numpy as np
import spglib
from numpy.typing import ArrayLike

Found = TypeVar("Found")
Crystal = tuple[ArrayLike, ArrayLike, ArrayLike]
Dataset: TypeAlias = spglib.SpglibDataset
Setting: TypeAlias = spglib.SpaceGroupType
HALL_NUMBERS = range(1, 531)


def _call(function: Callable[..., Found | None], *arguments: object) -> Found:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # spglib announces a change in how it fails
        found = function(*arguments)
    if found is None:
        raise ValueError("spglib cannot find this cell's symmetry. Check its lattice vectors and positions.")
    return found


def dataset(crystal: Crystal, tolerance: float) -> spglib.SpglibDataset:
    """Return the space group that holds within ``tolerance``, which is in the unit of the lattice vectors."""
    cell, places, kinds = (tuple(np.ravel(part).tolist()) for part in crystal)
    return _dataset(cell, places, kinds, tolerance)


@functools.lru_cache(maxsize=16)
def _dataset(cell: tuple[float, ...], places: tuple[float, ...], kinds: tuple[int, ...], tolerance: float) -> Dataset:
    """A job asks for each of its crystals several times."""
    return _call(spglib.get_symmetry_dataset, (np.reshape(cell, (3, 3)), np.reshape(places, (-1, 3)), kinds), tolerance)


def primitive_vectors(crystal: Crystal, tolerance: float) -> np.ndarray:
    """Return those of the standard primitive cell, in the crystal's own frame and with its own lengths."""
    return np.array(_call(spglib.standardize_cell, crystal, True, True, tolerance)[0])


@functools.cache
def settings() -> list[spglib.SpaceGroupType]:
    """Return all tabulated settings of all space groups."""
    return [_call(spglib.get_spacegroup_type, number) for number in HALL_NUMBERS]
