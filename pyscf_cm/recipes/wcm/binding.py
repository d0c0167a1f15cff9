"""The binding energy of a complex, and the ways to split it."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from pyscf.data import nist

from pyscf_cm.molecular.cmrpa import MolecularCMRPA
from pyscf_cm.molecular.grad.relaxation import Convergence, Derivatives
from pyscf_cm.recipes.wcm.cluster import Cluster

KILOJOULES = nist.HARTREE2J * nist.AVOGADRO / 1000  # per mole, in a hartree
KILOCALORIES = KILOJOULES / 4.184


@dataclass(frozen=True)
class ManyBody:
    pairs: np.ndarray  # (fragment, fragment), symmetric: each pair's binding, in the basis of the whole complex
    two_body: float
    remainder: float


class Binding:
    """Counterpoise-corrected energies in hartree; negative means bound."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self.fragments = cluster, cluster.fragments
        self.warnings: list[str] = []
        whole, *parts = cluster.energies([cluster.whole, *cluster.singles])
        # The binding of the untuned hybrid, and what a share of 1 of each tuned functional adds to it.
        self.terms: np.ndarray = whole.terms - np.sum([part.terms for part in parts], axis=0)
        self.mean_field = whole.mean_field - sum(part.mean_field for part in parts)
        self.correlation = whole.correlation - sum(part.correlation for part in parts)

    @property
    def total(self) -> float:
        return self.mean_field + self.correlation

    @property
    def calculations(self) -> list[MolecularCMRPA | None]:
        """The fluids of the complex and of each fragment in its basis; None for one with no valence electrons."""
        return [self._cluster.fluid(subset) for subset in (self._cluster.whole, *self._cluster.singles)]

    def many_body(self) -> ManyBody:
        """It costs one more mean field for each pair of fragments."""
        cluster = self._cluster
        alone = np.array([single.total for single in cluster.energies(cluster.singles)])
        subsets, pairs = list(itertools.combinations(cluster.whole, 2)), np.zeros((len(alone),) * 2)
        for (i, j), pair in zip(subsets, cluster.energies(subsets), strict=True):
            pairs[i, j] = pairs[j, i] = pair.total - alone[i] - alone[j]
        return ManyBody(pairs, float(pairs.sum() / 2), float(self.total - pairs.sum() / 2))

    def dispersion_by_atom(self) -> np.ndarray:
        """``correlation`` split over the atoms' Becke cells. The sum is exact, but the split is a convention."""
        size = self._cluster.mol.natm
        whole, *parts = (np.zeros(size) if cm is None else cm.atomic_energies() for cm in self.calculations)
        return np.asarray(whole - np.sum(parts, axis=0))

    def derivatives(self, convergence: Convergence) -> Derivatives:
        whole, *parts = self._cluster.derivatives([self._cluster.whole, *self._cluster.singles], convergence)
        return Derivatives(
            whole.gradient - sum(part.gradient for part in parts), whole.dipole - sum(part.dipole for part in parts)
        )

    def gradient(self) -> np.ndarray:
        """That of ``total``, (atoms, 3)."""
        return self.derivatives(Convergence()).gradient

    def __str__(self) -> str:
        rows = {"mean field": self.mean_field, "long-range correlation": self.correlation, "total": self.total}
        return table("Binding of " + " + ".join(fragment.formula for fragment in self.fragments), rows)

    def __repr__(self) -> str:
        return f"Binding(total={self.total!r}, mean_field={self.mean_field!r}, correlation={self.correlation!r})"


def table(title: str, rows: dict[str, float]) -> str:
    lines = [f"{name:<24}{KILOCALORIES * value:>10.3f}{KILOJOULES * value:>10.3f}" for name, value in rows.items()]
    return "\n".join([title, f"{'':<24}{'kcal/mol':>10}{'kJ/mol':>10}", *lines])
