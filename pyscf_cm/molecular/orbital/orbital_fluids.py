"""The modes of one fluid per localised orbital w_i, in a molecule.

Orbital i responds within the span of Q f_p w_i, where Q projects out all occupied orbitals. With F the
Fock matrix of the w_i and X[k, ip] = <w_k|f_p|w_i>,

    O[ip, jq] = int f_p w_i f_q w_j - (X^T X)[ip, jq]
    A[ip, jq] = delta_ij (local energy - X^T F X)[ip, iq] - F_ij O[ip, jq]

The modes solve A c = Omega S c, where S is O without its blocks i != j.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.spatial
from pyscf import dft, gto

from pyscf_cm.core import linalg, modes, trial_functions
from pyscf_cm.molecular.integrals import grid
from pyscf_cm.molecular.integrals.coulomb import CoulombFit
from pyscf_cm.molecular.orbital import localisation, spin_orientation
from pyscf_cm.molecular.orbital.active_space import ActiveSpace
from pyscf_cm.runtime import resources
from pyscf_cm.runtime.compiled import kernel

# On a block, a product of two functions is skipped if the product of their norms there is below this
# (in hartree, for the pairs that F couples).
NEGLIGIBLE = 1e-7
NEGLIGIBLE_ENERGY = 1e-6
# The long-range potentials are smooth, so a few points of a block stand for all, to this relative squared error.
POTENTIAL_ERROR = 1e-13
CURE = (
    "The mean field is probably an excited state, an unbound anion or a system without a gap, or the grid is too "
    "coarse for this order. Check the occupations, raise grids.level or lower the order."
)


@dataclass(frozen=True)
class Solution:
    modes: modes.Modes
    orbitals: list[np.ndarray]  # each spin's active localised orbitals
    starts: np.ndarray  # where each of them begins in the basis
    vectors: np.ndarray  # the modes in that orthonormal basis; empty unless asked for


class Localised(NamedTuple):
    """All occupied orbitals of one spin, the active ones first."""

    coefficients: np.ndarray
    fock: np.ndarray
    centres: np.ndarray  # of the active ones
    spreads: np.ndarray


class Patch(NamedTuple):
    """A block of the grid, with one spin's orbitals on it."""

    block: grid.Block
    orbitals: np.ndarray  # (occupied, points)
    norms: np.ndarray  # of each orbital here
    reach: np.ndarray  # of each active orbital's widest trial function here, relative to its whole norm


def localised(mol: gto.Mole, spaces: list[ActiveSpace], guides: list[np.ndarray] | None) -> list[Localised]:
    """For each spin: the lowest minimum of the spread, or the one nearest that spin's guiding orbitals."""
    position, overlap = localisation.Position.of(mol), mol.intor_symmetric("int1e_ovlp")
    groups = []
    for spin, space in enumerate(spaces):
        guiding = None if guides is None else overlap @ guides[spin]
        groups.append(
            [localisation.localise(c, position, None if guiding is None else c.T @ guiding) for c in space.groups]
        )
    if guides is None and len(groups) == 2 and all(groups):
        actives = spin_orientation.orient(groups[0], groups[1], position, overlap)
    else:
        actives = [np.hstack([np.zeros((mol.nao, 0)), *group]) for group in groups]
    result = []
    for space, active in zip(spaces, actives, strict=True):
        coefficients = np.hstack([active, space.coefficients[:, space.frozen]])
        rotation = space.coefficients.T @ overlap @ coefficients
        fock = (rotation.T * space.energies) @ rotation
        result.append(Localised(coefficients, fock, *position.centres_and_spreads(active)))
    return result


@kernel
def _pair_overlaps(trial: np.ndarray, weights: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """trial[j] (weights trial[i])^T for each wanted (i, j), in order. Neighbouring j share one product."""
    orbitals, size, points = trial.shape
    flat = trial.reshape(orbitals * size, points)
    out = np.empty((wanted.sum() * size, size))
    row = 0
    for i in range(orbitals):
        weighted = trial[i] * weights
        j = 0
        while j < orbitals:
            end = j
            while end < orbitals and wanted[i, end]:
                end += 1
            if end > j:
                np.dot(flat[j * size : end * size], weighted.T, out[row : row + (end - j) * size])
                row += (end - j) * size
            j = end + 1
    return out.reshape(-1, size, size)


@kernel
def _add_pairs(total: np.ndarray, first: np.ndarray, second: np.ndarray, shares: np.ndarray) -> None:
    for pair in range(len(shares)):
        total[second[pair], :, first[pair], :] += shares[pair]


@dataclass(frozen=True)
class FluidProblem:
    mol: gto.Mole
    fit: CoulombFit
    order: int
    resources: resources.Resources
    default_grid: dict[str, object]
    keep_vectors: bool = False
    loose: np.ndarray | None = None  # orbitals whose tails the automatic grid must reach

    @property
    def size(self) -> int:
        return trial_functions.count(self.order)

    def run(self, spaces: list[ActiveSpace], grids: dft.Grids, guide: list[np.ndarray] | None) -> Solution:
        self._workers(spaces, 0)  # refuses before the grid is built
        grids = grid.reaching(self.mol, grids, self.default_grid, self.loose)
        blocks = grid.split(grids.coords, grids.weights, grid.SMALL_BLOCK)
        workers = self._workers(spaces, grids.size)
        self.resources.log.info("%d fitting functions, %d points", self.fit.size, grids.size)
        with resources.serial_blas():
            spins = localised(self.mol, spaces, guide)
        orbitals, fluids = [], []
        for space, local in zip(spaces, spins, strict=True):
            self.resources.log.info("%d localised orbitals, spread %.8f", space.active, local.spreads @ local.spreads)
            orbitals.append(local.coefficients[:, : space.active])
            if space.active:
                fluids.append(self._fluid(local, space.occupation, blocks, workers))
        bare, sizes, vectors = zip(*fluids, strict=True)
        starts = np.cumsum(np.concatenate([[0], *sizes]))[:-1]
        return Solution(modes.join(bare), orbitals, starts, scipy.linalg.block_diag(*vectors))

    def _workers(self, spaces: list[ActiveSpace], points: int) -> int:
        count, rows = self.size * max(space.active for space in spaces), self.fit.size
        every = self.size * sum(space.active for space in spaces)
        held = 8 * (rows**2 + every * rows + 8 * self.mol.nao**2)
        sums = held + 8 * (count**2 + count * rows + points * (8 + max(len(space.energies) for space in spaces)))
        pairs = min(count**2, 60 * self.size * count)
        each = 8 * (grid.SMALL_BLOCK * (2 * count + 2 * rows + self.mol.nao) + 2 * max(pairs, count * rows))
        solving = held + 8 * (9 * every**2 if self.keep_vectors else 3 * count**2 + count * rows)
        energy = held + 8 * (every * rows + 2 * min(every, 2 * rows) ** 2)
        self.resources.require(
            max(sums + each, solving, energy),
            f"Orbital fluids with {every} modes",
            "lower the order, or freeze the core with set_frozen()",
        )
        return self.resources.workers(sums, each)

    def _patches(self, local: Localised, blocks: list[grid.Block], workers: int) -> list[Patch]:
        """The orbitals, orthonormal on this very grid: otherwise the modes would carry charge."""

        def evaluate(block: grid.Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            values = grid.orbital_values(self.mol, [local.coefficients], block.points, 0)[0][0]
            square = scipy.spatial.distance.cdist(local.centres, block.points, "sqeuclidean")
            square /= square + (trial_functions.DAMPING * local.spreads[:, None]) ** 2
            widest = (values[: len(square)] ** 2 * square**self.order) @ abs(block.weights)
            return values, (values * block.weights) @ values.T, widest

        values, overlap, widest = [], np.zeros_like(local.fock), []
        for psi, share, wide in self.resources.map(evaluate, blocks, workers, "orbitals, grid blocks"):
            values.append(psi)
            widest.append(wide)
            overlap += share
        active = len(local.centres)
        grid.check_electron_count(overlap.diagonal()[:active].sum(), active)
        loewdin, total = linalg.inverse_root(overlap), np.sum(widest, axis=0)
        patches = []
        with resources.serial_blas():
            for block, psi, wide in zip(blocks, values, widest, strict=True):
                psi[:] = loewdin @ psi
                norms = np.sqrt(psi**2 @ abs(block.weights))
                patches.append(Patch(block, psi, norms, np.maximum(norms[:active], np.sqrt(wide / total))))
        return patches

    def _trial(self, local: Localised, patch: Patch, alive: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Offsets from the centres (orbital, 3, points), and f_p w_i (orbital, p, points)."""
        offsets = np.ascontiguousarray(patch.block.points.T - local.centres[alive, :, None])
        trial = np.empty((len(alive), self.size, offsets.shape[2]))
        for i, x, out in zip(alive, offsets, trial, strict=True):
            trial_functions.values(x, local.spreads[i], patch.orbitals[i], self.order, out)
        return offsets, trial

    def _block_integrals(
        self, local: Localised, patch: Patch
    ) -> tuple[np.ndarray, list[np.ndarray], np.ndarray, np.ndarray, np.ndarray]:
        alive = np.flatnonzero(patch.reach**2 > NEGLIGIBLE**1.5)
        offsets, trial = self._trial(local, patch, alive)
        weighted = patch.orbitals * patch.block.weights
        density, energy = (
            weighted[alive] * patch.orbitals[alive],
            weighted[alive] * (local.fock[alive] @ patch.orbitals),
        )
        moments = [
            trial_functions.moments(x, spread, n, with_h, self.order)
            for x, spread, n, with_h in zip(offsets, local.spreads[alive], density, energy, strict=True)
        ]
        ranked = np.argsort(-patch.norms)
        weighted = weighted[ranked]
        projections = np.zeros((len(alive), len(ranked), self.size))
        for out, polynomials, reach in zip(projections, trial, patch.reach[alive], strict=True):
            near = int((patch.norms * reach > NEGLIGIBLE).sum())
            out[ranked[:near]] = weighted[:near] @ polynomials.T
        strength = abs(local.fock[np.ix_(alive, alive)]) * np.outer(patch.reach[alive], patch.reach[alive])
        wanted = np.triu(strength > NEGLIGIBLE_ENERGY, 1)
        return (
            alive,
            moments,
            projections,
            alive[np.array(np.nonzero(wanted))],
            _pair_overlaps(trial, patch.block.weights, wanted),
        )

    def _energy_matrix(
        self, local: Localised, patches: list[Patch], workers: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The lower triangle of A in each orbital's orthonormal basis, those bases, their mask, and X."""
        active, size = len(local.centres), self.size
        matrix = np.zeros((active, size, active, size))
        x = np.zeros((active, len(local.fock), size))
        moments = np.zeros((active, *(2 * self.order + 1,) * 3, 8))
        for alive, shares, projections, pairs, overlaps in self.resources.map(
            lambda patch: self._block_integrals(local, patch), patches, workers, "overlaps, grid blocks"
        ):
            x[alive] += projections
            _add_pairs(matrix, pairs[0], pairs[1], overlaps)
            for i, share in zip(alive, shares, strict=True):
                moments[i] += share
        with resources.serial_blas():
            overlap, energy = np.array([trial_functions.local_matrices(m, self.order) for m in moments]).swapaxes(0, 1)
            overlap = overlap - x.swapaxes(1, 2) @ x
            energy = energy - x.swapaxes(1, 2) @ local.fock @ x - local.fock.diagonal()[:active, None, None] * overlap
            bases, kept = trial_functions.orthonormal_bases(overlap)
            for i in range(active):
                row = (matrix[i, :, :i].swapaxes(0, 1) - x[i].T @ x[:i]) * -local.fock[i, :i, None, None]
                matrix[i, :, :i] = (bases[i].T @ row @ bases[:i]).swapaxes(0, 1)
                matrix[i, :, i] = bases[i].T @ energy[i] @ bases[i]
        square = matrix.reshape(active * size, -1)
        return square if kept.all() else square[np.ix_(kept.ravel(), kept.ravel())], bases, kept, x

    def _block_probes(self, local: Localised, x: np.ndarray, patch: Patch) -> tuple[np.ndarray, np.ndarray]:
        """The densities w_i Q f_p w_i against the fit's potentials and against r."""
        alive = np.flatnonzero(patch.reach * patch.norms[: len(patch.reach)] > NEGLIGIBLE)
        densities = self._trial(local, patch, alive)[1]
        for i, transition in zip(alive, densities, strict=True):
            transition -= x[i].T @ patch.orbitals
            transition *= patch.orbitals[i] * patch.block.weights
        densities = densities.reshape(-1, densities.shape[2])
        probes = self.fit.probes(patch.block.points)
        probes[-3:] = (patch.block.points - local.centres.mean(axis=0)).T
        if self.fit.omega is not None and min(len(densities), len(probes)) > 2 * probes.shape[1]:
            gram = probes.T @ probes
            chosen, expand = linalg.skeleton(gram, POTENTIAL_ERROR * gram.diagonal().max())
            densities, probes = densities @ expand.T, probes[:, chosen]
        return alive, (densities @ probes.T).reshape(len(alive), self.size, len(probes))

    def _fluid(
        self, local: Localised, occupation: float, blocks: list[grid.Block], workers: int
    ) -> tuple[modes.Modes, np.ndarray, np.ndarray]:
        patches = self._patches(local, blocks, workers)
        matrix, bases, kept, x = self._energy_matrix(local, patches, workers)
        probed = np.zeros((len(bases), self.size, self.fit.size + 3))
        for alive, shares in self.resources.map(
            lambda patch: self._block_probes(local, x, patch), patches, workers, "Coulomb fit, grid blocks"
        ):
            for i, share in zip(alive, shares, strict=True):
                probed[i] += share
        patches.clear()
        probed = (bases.swapaxes(1, 2) @ probed)[kept]
        self.resources.log.info("diagonalising %d modes", len(matrix))
        omega, vectors = scipy.linalg.eigh(matrix.T, lower=False, overwrite_a=True, check_finite=False, driver="evd")
        modes.require_stable(omega, "Omega", CURE)
        probed = vectors.T @ probed
        probed *= np.sqrt(2 * occupation * omega)[:, None]
        bare = modes.Modes(omega**2, self.fit.coupling(probed), probed[:, -3:].T.copy())
        return bare, kept.sum(axis=1), vectors if self.keep_vectors else np.zeros((0, 0))
