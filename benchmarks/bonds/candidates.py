"""The terms among which omega-CM2 was chosen. Every system is run once with all of them, and its integrals are kept."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyscf_cm.methods.recipe import WHOLE_EXCHANGE, Recipe, chosen
from pyscf_cm.xc.powers import PARTS, Power

POWERS = tuple(Power(part, w, u) for part in PARTS for w in range(4) for u in range(3) if w or u)


def survey(orbitals: str) -> Recipe:
    """Return the recipe that has all candidates, with omega-CM's shares."""
    first = chosen("wcm", orbitals)
    replacements = first.replacements + (WHOLE_EXCHANGE,) * (orbitals == "pbe")
    shares = first.shares + (0.0,) * (len(replacements + POWERS) - len(first.shares))
    return replace(first, replacements=replacements, powers=POWERS, shares=shares)


class Row(NamedTuple):
    """One reference value.

    ``terms`` has ours with no shares, and then what each candidate's share of 1 adds. In a solid, PBE's and PBE-D3's
    values end it. Where the value is not linear in the energies, those are rows, and ``measure`` takes it from them.
    """

    group: str
    name: str
    reference: float
    terms: np.ndarray
    measure: Callable[[np.ndarray], float] = float
    rpa: float = np.nan  # as published

    def value(self, recipe: Recipe) -> float:
        labels = survey("rsh" if recipe.is_hybrid else "pbe").labels
        columns = [0, *(1 + labels.index(label) for label in recipe.labels)]
        return self.measure(self.terms[..., columns] @ (1, *recipe.shares))

    @property
    def peers(self) -> list[float]:
        """PBE's value and PBE-D3's."""
        return [self.measure(self.terms[..., column]) for column in (-2, -1)]
