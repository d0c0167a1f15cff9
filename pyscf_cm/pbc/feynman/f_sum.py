"""The f-sum of the fields exp(iK.r). It needs no sum over k at each q, and no local potential.

    A = K.K' n(G - G') / 2 + sum_o [ B(K)^H h B(K') - B(0)^T h B(K' - K) ],     B_po(K) = int beta_p exp(iK.r) phi_o

The second part is the non-local pseudopotential's, with each atom's natural orbitals phi_o.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from pyscf_cm.core import linalg
from pyscf_cm.pbc.feynman.sites import fill
from pyscf_cm.pbc.feynman.spin_channel import SpinChannel
from pyscf_cm.pbc.natural_orbitals import NaturalOrbitals
from pyscf_cm.pbc.reciprocal.plane_waves import Lattice
from pyscf_cm.pbc.state import Projectors
from pyscf_cm.runtime.resources import Resources

# A background of this share of the mean density resists the fields in a vacuum. A cut would make steps.
BACKGROUND = 1e-9
ROWS = 1024  # of B, for one matrix product


@dataclass(frozen=True)
class FSum:
    sites: list[NaturalOrbitals]
    reach: np.ndarray  # of the Miller indices of K' - K
    table: np.ndarray  # sum B(0)^T h B(K' - K), from -reach on
    # By site, the functions in B where h is positive, and negative.
    products: list[list[np.ndarray]] = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "products", [[_products(site, sign) for site in self.sites] for sign in (1, -1)])

    def matrix(self, mass: np.ndarray, q: np.ndarray, miller: np.ndarray, waves: np.ndarray) -> np.ndarray:
        result = waves @ waves.T / 2 * mass
        result.flat[:: len(result) + 1] *= 1 + BACKGROUND
        result -= self.table[tuple(axis - axis[:, None] + top for axis, top in zip(miller.T, self.reach, strict=True))]
        for sign, rows in self.on_site(q, miller):
            result += sign * linalg.gram(rows)
        return result

    def on_site(self, q: np.ndarray, miller: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """The first non-local part is the sum of sign B^H B over these."""
        for sign, products in zip((1, -1), self.products, strict=True):
            waiting: list[np.ndarray] = []
            for site, functions in zip(self.sites, products, strict=True):
                if len(functions):
                    waiting.append(site.transform(functions, q, miller))
                if waiting and (site is self.sites[-1] or sum(map(len, waiting)) > ROWS):
                    yield sign, np.vstack(waiting)
                    waiting = []


def _products(site: NaturalOrbitals, sign: int) -> np.ndarray:
    strengths, vectors = np.linalg.eigh(sign * site.projectors.coupling)
    projectors = (vectors * np.sqrt(abs(strengths))).T[strengths > 0] @ site.projectors.values(site.offsets)
    return np.asarray((projectors[:, None] * site.orbitals).reshape(-1, len(site.offsets)))


def build(
    sheet: SpinChannel, atoms: list[Projectors], lattice: Lattice, top: float, cutoff: float, resources: Resources
) -> FSum:
    widest = 2 * np.sqrt(2 * cutoff)
    reach = np.floor(lattice.extent(widest) + 1e-9).astype(int)
    miller = np.indices(2 * reach + 1).reshape(3, -1).T - reach
    sites = [NaturalOrbitals(atom, lattice, widest, np.sqrt(2 * top)) for atom in atoms]
    table = np.zeros(len(miller), complex)
    fill(sites, sheet, resources)
    for site in sites:
        projectors = site.projectors.values(site.offsets)
        coupled = site.projectors.coupling @ projectors @ site.orbitals.T * site.element
        table += site.transform((coupled @ site.orbitals * projectors).sum(axis=0)[None], np.zeros(3), miller)[0]
    return FSum(sites, reach, table.reshape(2 * reach + 1))
