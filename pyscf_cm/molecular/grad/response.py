"""The change of the Fock matrix, applied to C, under a change Z = C Y^T + Y C^T of the density matrix."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from pyscf import gto

from pyscf_cm.molecular.grad import two_electron, xc
from pyscf_cm.molecular.integrals import skeleton
from pyscf_cm.molecular.integrals.continuum import Continuum
from pyscf_cm.molecular.integrals.shared_xc import Part, SharedXC
from pyscf_cm.runtime.resources import Resources, thread_map

NEGLIGIBLE = 1e-12  # squared norm left out of a basis function on a block


@dataclass(frozen=True)
class Response:
    orbitals: xc.Orbitals
    coulomb: two_electron.Exact | two_electron.Fitted
    solvent: Continuum | None
    local: Callable[[xc.Orbitals], list[np.ndarray]] | None
    exchange: Sequence[tuple[float, two_electron.Exact | two_electron.Fitted | two_electron.OnMesh]]

    def __call__(self, partners: xc.Orbitals) -> list[np.ndarray]:
        """Half of the derivative of Tr Z F by each spin's C, through F alone."""
        pairs = list(zip(self.orbitals, partners, strict=True))
        half = np.sum([c @ y.T for c, y in pairs], axis=0)
        potential = self.coulomb.coulomb(half + half.T)
        if self.solvent is not None:
            potential = potential + self.solvent.reaction(half + half.T, False)[1]
        local = [0.0] * len(pairs) if self.local is None else self.local(partners)
        result = [2 / len(pairs) * (potential @ c + own) for c, own in zip(self.orbitals, local, strict=True)]
        for weight, source in self.exchange:
            for target, applied in zip(result, source.exchange(pairs), strict=True):
                target -= 2 * weight * applied
        return result


class SkeletonKernel:
    """``xc.Kernel.apply`` for a large closed shell, from the few functions that span the basis on each block."""

    def __init__(self, mol: gto.Mole, on_grid: xc.OnGrid, orbitals: np.ndarray, resources: Resources) -> None:
        self._orbitals, self._shared = orbitals, SharedXC(mol, on_grid.grids, resources, NEGLIGIBLE)

        def prepare(entry: Part) -> tuple[skeleton.Skeleton, np.ndarray, np.ndarray]:
            weights, part = entry
            few = part.expand @ orbitals[part.alive]
            rho = skeleton.densities((2 * few @ few.T)[None], part.values)
            return part, few, on_grid.functional.derivatives(rho, 2)[2][0, :, 0] * weights

        self._parts = list(thread_map(prepare, self._shared.parts, self._shared.workers))

    @classmethod
    def if_it_serves(
        cls, mol: gto.Mole, on_grid: xc.OnGrid, orbitals: xc.Orbitals, resources: Resources
    ) -> SkeletonKernel | None:
        has_tau = on_grid.functional.has_tau
        fits = resources.count(0, SharedXC.memory(mol, on_grid.grids), 2) == 2
        return cls(mol, on_grid, orbitals[0], resources) if fits and not has_tau and len(orbitals) == 1 else None

    def apply(self, partners: xc.Orbitals) -> list[np.ndarray]:
        def on_block(entry: tuple[skeleton.Skeleton, np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
            (alive, expand, phi), few, kernel = entry
            half = few @ (expand @ partners[0][alive]).T
            potential = np.einsum("abg,bg->ag", kernel, skeleton.densities((half + half.T)[None], phi)[0])
            half = skeleton.half_matrices(potential[None], phi)[0]
            return alive, expand.T @ ((half + half.T) @ few)

        total = np.zeros_like(self._orbitals)
        for alive, share in thread_map(on_block, self._parts, self._shared.workers):
            total[alive] += share
        return [total]
