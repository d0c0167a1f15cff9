"""The non-local stiffness, from each atom's on-site natural orbitals phi_o, which hold the whole sum over k.

R = (2 / Vol) sum_o A^H h A,     A[p o, m K] = -int exp(iK.r) phi_o (d_m beta_p + i K_m beta_p / 2)
"""

from __future__ import annotations

import numpy as np

from pyscf_cm.pbc.hosts.gaussian.pseudopotential import Projectors
from pyscf_cm.pbc.natural_orbitals import NaturalOrbitals


class Site(NaturalOrbitals):
    projectors: Projectors  # it needs their gradients too

    def energy(self) -> float:
        """<V_nl> of this atom."""
        overlaps = self.projectors.values(self.offsets) @ self.orbitals.T * self.element
        return float(np.vdot(overlaps, self.projectors.coupling @ overlaps))

    def add_stiffness(self, q: np.ndarray, miller: np.ndarray, waves: np.ndarray, blocks: np.ndarray) -> None:
        """Add to the six blocks m <= k."""
        integrals = []
        for projector in self.projectors.in_space(self.offsets):
            parts = [self.transform(self.orbitals * function, q, miller) for function in projector]
            integrals.append(np.array(parts[1:]) + 0.5j * waves.T[:, None] * parts[0])
        a = np.array(integrals)  # (projector, m, orbital, K)
        coupled = np.tensordot(self.projectors.coupling * 2 / self.lattice.volume, a, 1)
        for block, m, k in zip(blocks, *np.triu_indices(3), strict=True):
            block += a[:, m].reshape(-1, len(waves)).conj().T @ coupled[:, k].reshape(-1, len(waves))
