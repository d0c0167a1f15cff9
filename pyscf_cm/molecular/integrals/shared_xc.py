"""A GGA's energy and potential from basis values that are computed once, for mean fields with one basis and grid."""

from __future__ import annotations

import itertools

import numpy as np
from pyscf import dft, gto
from pyscf.dft import numint
from pyscf.lib import logger
from pyscf.scf.hf import SCF

from pyscf_cm.host import mean_field
from pyscf_cm.molecular.integrals import grid, skeleton
from pyscf_cm.runtime.resources import Resources, thread_map
from pyscf_cm.xc import functionals

NEGLIGIBLE = 1e-15  # squared norm left out of a function on a block; energies then agree with PySCF's to 1e-8 Ha
LARGEST_SKELETON = 300  # functions, for the estimate of memory
SHARES = 20  # the values are kept in so many portions

Part = tuple[np.ndarray, skeleton.Skeleton]  # with its weights
Integrals = tuple[np.ndarray, float, np.ndarray]  # electrons, energy and potential


class SharedXC(numint.NumInt):
    """``parts`` has the values of a ``share`` of the blocks. Those of the rest are made again in each pass."""

    def __init__(
        self, mol: gto.Mole, grids: dft.Grids, resources: Resources, negligible: float = NEGLIGIBLE, share: float = 1
    ) -> None:
        super().__init__()
        blocks = grid.split(grids.coords, grids.weights, skeleton.BLOCK)
        count = int(share * len(blocks))
        self._mol, self._negligible, self._rest = mol, negligible, blocks[count:]
        self.workers = resources.workers(share * self.memory(mol, grids), 80 * mol.nao * skeleton.BLOCK)
        parts = resources.map(self._part, blocks[:count], self.workers, "basis, grid blocks")
        self.parts = [part for part in parts if part is not None]

    def _part(self, block: grid.Block) -> Part | None:
        found = skeleton.on_block(self._mol, block, 1, self._negligible, self._negligible)
        return None if found is None else (block.weights, found)

    @staticmethod
    def memory(mol: gto.Mole, grids: dft.Grids) -> float:
        return 8 * min(mol.nao, LARGEST_SKELETON) * grids.size * (4 + mol.nao / skeleton.BLOCK)

    @classmethod
    def if_it_fits(cls, mf: SCF, negligible: float = NEGLIGIBLE, beside: float = 0) -> SharedXC | None:
        resources = Resources(mf.max_memory, logger.new_logger(mf))
        fits = resources.count(beside, cls.memory(mf.mol, mf.grids) / 2, 2) == 2
        return cls(mf.mol, mf.grids, resources, negligible) if fits else None

    @classmethod
    def as_far_as_it_fits(cls, mf: SCF, negligible: float, beside: float) -> SharedXC:
        """For a large molecule, where PySCF's own blocks are slower, and overrun ``max_memory``."""
        resources = Resources(mf.max_memory, logger.new_logger(mf))
        share = (resources.count(beside, cls.memory(mf.mol, mf.grids) / SHARES, SHARES + 1) - 1) / SHARES
        return cls(mf.mol, mf.grids, resources, negligible, share)

    def _integrate(self, xc_code: str, density: np.ndarray) -> Integrals:
        matrices, factors = np.reshape(np.asarray(density), (-1, *density.shape[-2:])), mean_field.factors(density)

        def on_block(entry: Part) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
            weights, (alive, expand, phi) = entry
            if factors is None:
                small = expand @ matrices.take(alive, 1).take(alive, 2) @ expand.T
            else:
                small = np.array([c @ c.T for c in (expand @ factor[alive] for factor in factors)])
            rho = skeleton.densities(small, phi)
            energy, slope = functionals.evaluate(xc_code, rho, 1, library=self)
            half = skeleton.half_matrices(slope * weights, phi)
            return alive, rho[:, 0] @ weights, rho[:, 0].sum(axis=0) * energy @ weights, expand.T @ (half @ expand)

        def afresh(block: grid.Block) -> tuple[np.ndarray, np.ndarray, float, np.ndarray] | None:
            return None if (part := self._part(block)) is None else on_block(part)

        kept, rest = thread_map(on_block, self.parts, self.workers), thread_map(afresh, self._rest, self.workers)
        electrons, total, potentials = np.zeros(len(matrices)), 0.0, np.zeros_like(matrices)
        for alive, count, energy, shares in itertools.chain(kept, filter(None, rest)):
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
