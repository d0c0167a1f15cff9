"""What a kind of fluid is, and what it is given to work on.

A kind is a frozen dataclass whose fields are its options: that is the one place where an option is declared. Each
geometry keeps a table of its kinds by name.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, Generic, Protocol, TypeVar

import numpy as np

from pyscf_cm.core.short_range import Density
from pyscf_cm.runtime import options
from pyscf_cm.runtime.resources import Resources
from pyscf_cm.runtime.results import once

Value = TypeVar("Value")
Warn = Callable[[str], None]
Guide = list[np.ndarray] | np.ndarray | None  # localised orbitals, whose minimum of the spread is to be kept
NO_EFFECT = {"no effect": True}  # the metadata of an option that changes no result


class ChemicalCore(int):
    """What ``set_frozen()`` leaves in ``frozen``: a count that a scanner takes anew for each system."""


class GroundState(Protocol):
    """What every geometry's adapter gives: the energies that need the occupied orbitals alone."""

    @property
    def electrons(self) -> float: ...

    def density(self) -> Density: ...

    def energy_without_xc(self) -> float: ...

    def exchange(self, omega: float | None) -> float: ...


Ground = TypeVar("Ground", bound=GroundState, covariant=True)


@dataclass(frozen=True)
class Job(Generic[Ground]):
    ground: Ground
    omega: float | None
    resources: Resources
    warn: Warn
    guide: Guide
    results: dict[str, object]  # emptied when an option or the mean field changes

    def once(self, name: str, compute: Callable[[], Value]) -> Value:
        return once(self.results, name, compute)


@dataclass(frozen=True)
class Kind:
    # Options of other kinds that released programs may pass to this one. They get a warning; all others an error.
    tolerated: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def option_names(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls)]

    def _settle(self, name: str, check: Callable[..., object], *limits: object, optional: bool = False) -> None:
        """For ``__post_init__``: replace an option as it was typed by its checked value."""
        if not (optional and getattr(self, name) is None):
            object.__setattr__(self, name, check(name, getattr(self, name), *limits))


SomeKind = TypeVar("SomeKind", bound=Kind)


def choose(
    table: Mapping[str, type[SomeKind]], fluids: object, given: Mapping[str, object], geometry: str, warn: Warn
) -> SomeKind:
    """The kind called ``fluids``, with the options ``given``, which are those that are not at their defaults."""
    name = options.choice("fluids", fluids, tuple(table))
    kind = table[name]
    known = {option: value for option, value in given.items() if option in kind.option_names()}
    for option in given.keys() - known:
        owners = {key: other for key, other in table.items() if option in other.option_names()}
        if not owners:
            raise ValueError(f"The option {option} does not apply to {geometry}. Leave it out.")
        belongs = "It belongs to " + " and ".join(f"fluids={key!r}" for key in owners)
        if option not in kind.tolerated:
            raise ValueError(f"The option {option} does not apply to fluids={name!r}. {belongs}; or leave it out.")
        next(iter(owners.values()))(**{option: given[option]})  # a bad value is still an error
        warn(f"{option} has no effect with fluids={name!r}. {belongs}.")
    return kind(**known)
