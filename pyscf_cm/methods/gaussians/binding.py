"""The binding energy of a complex, and the ways to split it."""

from __future__ import annotations

import itertools
from dataclasses import asdict, dataclass

import numpy as np

from pyscf_cm.methods.gaussians.cluster import Cluster
from pyscf_cm.molecular.cmrpa import MolecularCMRPA
from pyscf_cm.molecular.grad.orbital_response import Convergence, Derivatives
from pyscf_cm.results import tables
from pyscf_cm.results.result import Result


@dataclass(frozen=True)
class ManyBody:
    pairs: np.ndarray  # (fragment, fragment), symmetric: each pair's binding, in the basis of the whole complex
    two_body: float
    remainder: float


class Binding(Result):
    """The binding energy of rigid fragments, with the counterpoise correction. A negative energy means bound.

    Attributes
    ----------
    total, mean_field, correlation : float
        The binding energy, the part of the tuned mean field, and the long-range correlation, in hartree.
    fragments : list of Fragment
        Each with its ``atoms``, ``charge``, ``spin`` and ``formula``.
    """

    def __init__(self, cluster: Cluster) -> None:
        super().__init__()
        self._cluster, self.fragments = cluster, cluster.fragments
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
        """Split the binding into that of all pairs of fragments, and the remainder, in hartree.

        It costs one more mean field for each pair.
        """
        cluster = self._cluster
        alone = np.array([single.total for single in cluster.energies(cluster.singles)])
        subsets, pairs = list(itertools.combinations(cluster.whole, 2)), np.zeros((len(alone),) * 2)
        for (i, j), pair in zip(subsets, cluster.energies(subsets), strict=True):
            pairs[i, j] = pairs[j, i] = pair.total - alone[i] - alone[j]
        return ManyBody(pairs, float(pairs.sum() / 2), float(self.total - pairs.sum() / 2))

    def dispersion_by_atom(self) -> np.ndarray:
        """Split ``correlation`` over the atoms' Becke cells. The sum is exact, but the split is a convention."""
        size = self._cluster.mol.natm
        whole, *parts = (np.zeros(size) if cm is None else cm.atomic_energies() for cm in self.calculations)
        return np.asarray(whole - np.sum(parts, axis=0))

    def derivatives(self, convergence: Convergence) -> Derivatives:
        whole, *parts = self._cluster.derivatives([self._cluster.whole, *self._cluster.singles], convergence)
        return Derivatives(
            whole.gradient - sum(part.gradient for part in parts), whole.dipole - sum(part.dipole for part in parts)
        )

    def gradient(self) -> np.ndarray:
        """Return the gradient of ``total``, as (atoms, 3) in hartree per bohr."""
        return self.derivatives(Convergence()).gradient

    def _values(self) -> dict[str, object]:
        energies = {name: getattr(self, name) for name in ("total", "mean_field", "correlation")}
        return energies | {"fragments": [asdict(fragment) for fragment in self.fragments]}

    def _table(self) -> str:
        rows = {"mean field": self.mean_field, "long-range correlation": self.correlation, "total": self.total}
        return tables.energies("Binding of " + " + ".join(fragment.formula for fragment in self.fragments), rows)

    def __repr__(self) -> str:
        return f"Binding(total={self.total!r}, mean_field={self.mean_field!r}, correlation={self.correlation!r})"
