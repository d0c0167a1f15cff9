"""The f-sum of the fields exp(iK.r). It needs no sum over k at each q, and no local potential.

    A = K.K' n(G - G') / 2 + sum_o [ B(K)^H h B(K') - B(0)^T h B(K' - K) ],     B_po(K) = int beta_p exp(iK.r) phi_o

The second part is the non-local pseudopotential's, with each atom's natural orbitals phi_o.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyscf_cm.pbc.feynman.sheet import Sheet
from pyscf_cm.pbc.feynman.sites import fill
from pyscf_cm.pbc.natural_orbitals import NaturalOrbitals
from pyscf_cm.pbc.reciprocal.plane_waves import Lattice
from pyscf_cm.pbc.state import Projectors
from pyscf_cm.runtime.resources import Resources

# A background of this share of the mean density resists the fields in a vacuum. A cut would make steps.
BACKGROUND = 1e-9


@dataclass(frozen=True)
class FSum:
    sites: list[NaturalOrbitals]
    reach: np.ndarray  # of the Miller indices of K' - K
    table: np.ndarray  # sum B(0)^T h B(K' - K), from -reach on

    def matrix(self, mass: np.ndarray, q: np.ndarray, miller: np.ndarray, waves: np.ndarray) -> np.ndarray:
        result = waves @ waves.T / 2 * mass
        result.flat[:: len(result) + 1] *= 1 + BACKGROUND
        result -= self.table[tuple(axis - axis[:, None] + top for axis, top in zip(miller.T, self.reach, strict=True))]
        for site in self.sites:
            projectors = site.projectors.values(site.offsets)
            overlaps = np.array([site.transform(beta * site.orbitals, q, miller) for beta in projectors])
            coupled = np.tensordot(site.projectors.coupling, overlaps, 1)
            result += overlaps.reshape(-1, len(waves)).conj().T @ coupled.reshape(-1, len(waves))
        return result


def build(
    sheet: Sheet, atoms: list[Projectors], lattice: Lattice, top: float, cutoff: float, resources: Resources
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
