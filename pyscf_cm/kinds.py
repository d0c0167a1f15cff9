"""The interface of a kind of fluid, and of the input that it works on.

A kind is a frozen dataclass whose fields are its options: that is the one place where an option is declared. Each
geometry keeps a table of its kinds by name.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from pyscf_cm.runtime import options
from pyscf_cm.runtime.kept import once
from pyscf_cm.runtime.resources import Resources
from pyscf_cm.xc.short_range import Density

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
class FluidInput(Generic[Ground]):
    """What a kind of fluid works on: the ground state, the range, the resources, and a place for its results."""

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
    """A kind of fluid, whose fields are its options."""

    @classmethod
    def option_names(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls)]

    def _settle(self, name: str, check: Callable[..., object], *limits: object, optional: bool = False) -> None:
        """For ``__post_init__``: replace an option as it was typed by its checked value."""
        if not (optional and getattr(self, name) is None):
            object.__setattr__(self, name, check(name, getattr(self, name), *limits))


SomeKind = TypeVar("SomeKind", bound=Kind)


def choose(table: Mapping[str, type[SomeKind]], fluids: object, given: Mapping[str, object], geometry: str) -> SomeKind:
    """Return the kind called ``fluids``, with the options ``given``, which are those that are not at their defaults."""
    name = options.choice("fluids", fluids, tuple(table))
    for option in given.keys() - table[name].option_names():
        if not (owners := [f"fluids={key!r}" for key, kind in table.items() if option in kind.option_names()]):
            raise ValueError(f"The option {option} does not apply to {geometry}. Leave it out.")
        raise ValueError(
            f"The option {option} does not apply to fluids={name!r}. It belongs to {' and '.join(owners)}; or leave it "
            "out."
        )
    return table[name](**given)
