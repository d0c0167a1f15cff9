"""A GGA's energy and potential from basis values that are computed once, for mean fields with one basis and grid."""

from __future__ import annotations

import numpy as np
from pyscf import dft, gto
from pyscf.dft import numint
from pyscf.lib import logger
from pyscf.scf.hf import SCF

from pyscf_cm.core import functionals
from pyscf_cm.host import mean_field
from pyscf_cm.molecular.integrals import grid, skeleton
from pyscf_cm.runtime.resources import Resources, thread_map

NEGLIGIBLE = 1e-15  # squared norm left out of a function on a block; energies then agree with PySCF's to 1e-8 Ha
LARGEST_SKELETON = 300  # functions, for the estimate of memory

Integrals = tuple[np.ndarray, float, np.ndarray]  # electrons, energy and potential


class SharedXC(numint.NumInt):
    def __init__(self, mol: gto.Mole, grids: dft.Grids, resources: Resources, negligible: float = NEGLIGIBLE) -> None:
        super().__init__()
        blocks = grid.split(grids.coords, grids.weights, skeleton.BLOCK)
        self.workers = resources.workers(self.memory(mol, grids), 80 * mol.nao * skeleton.BLOCK)
        parts = resources.map(
            lambda block: skeleton.on_block(mol, block, 1, negligible, negligible),
            blocks,
            self.workers,
            "basis, grid blocks",
        )
        self.parts = [(block.weights, part) for block, part in zip(blocks, parts, strict=True) if part is not None]

    @staticmethod
    def memory(mol: gto.Mole, grids: dft.Grids) -> float:
        return 8 * min(mol.nao, LARGEST_SKELETON) * grids.size * (4 + mol.nao / skeleton.BLOCK)

    @classmethod
    def if_it_fits(cls, mf: SCF, negligible: float = NEGLIGIBLE, beside: float = 0) -> SharedXC | None:
        resources = Resources(mf.max_memory, logger.new_logger(mf))
        fits = resources.count(beside, cls.memory(mf.mol, mf.grids) / 2, 2) == 2
        return cls(mf.mol, mf.grids, resources, negligible) if fits else None

    def _integrate(self, xc_code: str, density: np.ndarray) -> Integrals:
        matrices, factors = np.reshape(np.asarray(density), (-1, *density.shape[-2:])), mean_field.factors(density)

        def on_block(entry: tuple[np.ndarray, skeleton.Skeleton]) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
            weights, (alive, expand, phi) = entry
            if factors is None:
                small = expand @ matrices.take(alive, 1).take(alive, 2) @ expand.T
            else:
                small = np.array([c @ c.T for c in (expand @ factor[alive] for factor in factors)])
            rho = skeleton.densities(small, phi)
            energy, slope = functionals.evaluate(xc_code, rho, 1, library=self)
            half = skeleton.half_matrices(slope * weights, phi)
            return alive, rho[:, 0] @ weights, rho[:, 0].sum(axis=0) * energy @ weights, expand.T @ (half @ expand)

        electrons, total, potentials = np.zeros(len(matrices)), 0.0, np.zeros_like(matrices)
        for alive, count, energy, shares in thread_map(on_block, self.parts, self.workers):
            electrons += count
            total += energy
            for potential, share in zip(potentials, shares, strict=True):
                skeleton.add(potential, alive, alive, share)
        return electrons, total, potentials + potentials.swapaxes(1, 2)

    def nr_rks(
        self, mol: gto.Mole, grids: dft.Grids, xc_code: str, dms: np.ndarray, *_: object, **__: object
    ) -> Integrals:
        electrons, energy, potentials = self._integrate(xc_code, dms)
        return electrons[0], energy, potentials[0]

    def nr_uks(
        self, mol: gto.Mole, grids: dft.Grids, xc_code: str, dms: np.ndarray, *_: object, **__: object
    ) -> Integrals:
        return self._integrate(xc_code, np.asanyarray(dms))
