"""Fit omega-CM2 again from its stored integrals, and print the errors with each row left out. It takes seconds.

    python -m benchmarks.bonds.fit [--choose]

With --choose it also repeats the choice of the terms. The results belong in ``pyscf_cm/methods/recipe.py``.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.common import tables
from pyscf_cm.methods.recipe import ORBITALS, chosen

# The error that we would accept in each group, and its unit. A dimer's grows as the root of |E| + 1.
ACCEPTED = {
    "S22": (0.05, "kcal/mol"), "curves": (0.05, "kcal/mol"), "rare gases": (0.1, "kcal/mol"),
    "reactions": (2.5, "kcal/mol"), "barriers": (1.5, "kcal/mol"), "atomisation": (2.5, "kcal/mol"),
    "molecular crystals": (2, "kJ/mol"), "layered crystals": (12, "%"), "bilayer's wall": (1, "meV"),
    "lattice constants": (0.4, "%"), "cohesive energies": (0.15, "eV"), "surface energies": (0.2, "J/m²"),
    "adsorption": (15, "kJ/mol"), "graphene on metals": (20, "meV"),
}  # fmt: skip
SIZE_POWER = -0.3  # a row's weight has its group's size to this power, so that a large group does not rule
RIDGE = 1.0
TERMS, STARTS = 8, 30


class Fit(NamedTuple):
    shares: np.ndarray
    errors: np.ndarray  # of each row, in a fit without it
    loss: float  # their weighted sum of squares


class Training:
    def __init__(self, orbitals: str) -> None:
        header, *rows = tables.read(f"bonds/integrals-{orbitals}")
        self.labels, self.names, self.groups = header[4:], [r[1] for r in rows], np.array([r[0] for r in rows])
        numbers = np.array([row[2:] for row in rows], dtype=float)
        self.unfitted, self.gains = numbers[:, 1] - numbers[:, 0], numbers[:, 2:]
        accepted = np.array([ACCEPTED[group][0] for group in self.groups])
        accepted *= np.where(np.isin(self.groups, ("S22", "curves")), np.sqrt(abs(numbers[:, 0]) + 1), 1)
        self.weights = (self.groups[:, None] == self.groups).sum(axis=1) ** SIZE_POWER / accepted

    def columns(self, labels: Sequence[str]) -> np.ndarray:
        return self.gains[:, [self.labels.index(label) for label in labels]]

    def fit(self, labels: Sequence[str]) -> Fit:
        system = self.columns(labels) * self.weights[:, None]
        solver = np.linalg.solve(system.T @ system + RIDGE * np.eye(len(labels)), system.T)
        shares = -solver @ (self.unfitted * self.weights)
        errors = (self.unfitted + self.columns(labels) @ shares) / (1 - np.einsum("ri,ir->r", system, solver))
        return Fit(shares, errors, float(((errors * self.weights) ** 2).sum()))

    def _improved(self, labels: list[str]) -> list[str]:
        """Exchange each term in turn for the best one, until none changes."""
        last = None
        while last != {*labels}:
            last = {*labels}
            for _ in last:
                sets = ([*labels[1:], new] for new in self.labels if new not in labels[1:])
                labels = min(sets, key=lambda own: self.fit(own).loss)
        return sorted(labels, key=self.labels.index)

    def choose(self, count: int = TERMS) -> list[str]:
        """Return the best set of so many terms that a search from random sets finds."""
        random = np.random.RandomState(0)
        found = (self._improved(random.choice(self.labels, count, replace=False).tolist()) for _ in range(STARTS))
        return min(found, key=lambda labels: self.fit(labels).loss)


def main(choose: bool) -> None:
    for orbitals in ORBITALS:
        training, first, second = Training(orbitals), chosen("wcm", orbitals), chosen("wcm2", orbitals)
        for count in (4, 6, TERMS, 10) if choose else ():
            print(f"loss {training.fit(labels := training.choose(count)).loss:.1f} with {'; '.join(labels)}")
        found = training.fit(labels := training.choose() if choose else second.labels)
        print(f"\n{second.title}: {dict(zip(labels, found.shares.round(3).tolist(), strict=True))}")
        print(f"The package has {dict(zip(second.labels, second.shares, strict=True))}")
        names = (recipe.title.replace("omega-", "ω") for recipe in (first, second))
        tables.header(f"bonds/fit-{orbitals}", "mean absolute error", "rows", "no shares", *names)
        errors = training.unfitted, training.unfitted + training.columns(first.labels) @ first.shares, found.errors
        for group, (accepted, unit) in ACCEPTED.items():
            if (rows := training.groups == group).any():
                digits = 2 if accepted < 1 else 1
                tables.row(f"{group}, {unit}", rows.sum(), *(f"{abs(own[rows]).mean():.{digits}f}" for own in errors))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--choose", action="store_true")
    main(parser.parse_args().choose)
