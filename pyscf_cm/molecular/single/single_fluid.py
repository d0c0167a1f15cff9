"""The modes of one fluid per spin, in a Gaussian basis."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from pyscf import dft, gto

from pyscf_cm.core import linalg, modes
from pyscf_cm.molecular.ground_state import GroundState
from pyscf_cm.molecular.integrals import grid, skeleton
from pyscf_cm.molecular.integrals.coulomb import CoulombFit
from pyscf_cm.molecular.single import stiffness
from pyscf_cm.runtime.resources import Resources

DEFAULT_GRID = {"level": 1}  # within 4e-5 Ha of level 2; level 0 gives false instabilities
# Squared norm on a block of a function that is screened out. The basis is nearly dependent, which
# magnifies this: 1e-8 moves benzene's energy by 0.01 Ha, and 1e-6 gives a false instability.
NEGLIGIBLE = 1e-12
REDUNDANT = 1e-11  # the same for what the skeleton misses: 2e-6 Ha in benzene, and 1e-9 gives 6e-5
OVERLAP_CUT = 1e-7
# A mode is idle if Omega^2, W_NN and its oscillator strength are all below these. A cut at zero would
# keep nearly uncoupled modes that add percents to the polarizability.
SOFT, UNCOUPLED, DARK = 1e-4, 1e-3, 1e-3
CURE = (
    "The usual causes are a coarse grid (raise grids.level), a non-local pseudopotential on a light atom "
    "(use all electrons) and an excited or stretched state. fluids='orbital' is more robust."
)


class Matrices(NamedTuple):
    mass: np.ndarray  # (phi, phi)
    stiffness: np.ndarray  # (6, phi, phi): the blocks m <= k
    probes: np.ndarray  # (3, phi, P + 3): transition densities against the fit's potentials, and dipoles


def _block_matrices(
    block: grid.Block, ground: GroundState, basis: gto.Mole, fit: CoulombFit
) -> tuple[np.ndarray, float, list[Matrices]]:
    """The functions that live on this block, its electrons, and its share of each fluid's matrices."""
    orbitals = grid.orbital_values(ground.mol, [spin.weighted for spin in ground.filled_spins], block.points, 2)
    fluids = [stiffness.fields(psi, block.weights, len(ground.spins)) for psi in orbitals]
    del orbitals
    electrons = sum(fluid.weights @ fluid.root_density**2 for fluid in fluids)
    weights = np.max([abs(fluid.weights) for fluid in fluids], axis=0)
    present = weights > 0
    points = block.points[present]
    part = (
        skeleton.on_block(basis, grid.Block(points, weights[present]), 2, NEGLIGIBLE, REDUNDANT)
        if present.any()
        else None
    )
    if part is None:
        return np.zeros(0, dtype=int), electrons, []
    alive, expand, phi = part
    fluids = [stiffness.Fields(*(array[..., present] for array in fluid)) for fluid in fluids]
    probes = fit.probes(points)
    shares = []
    for fluid in fluids:
        density = phi[1:4] + fluid.log_gradient[:, None] / 2 * phi[0]
        density *= -fluid.weights * fluid.root_density
        probed = (density.reshape(-1, len(points)) @ probes.T).reshape(3, len(expand), -1)
        probed[:, :, -3:] = np.eye(3)[:, None] * (phi[0] @ (fluid.weights * fluid.root_density))[:, None]
        mass = (phi[0] * fluid.weights) @ phi[0].T
        rigid = stiffness.stiffness(phi, fluid)
        shares.append(Matrices(expand.T @ mass @ expand, expand.T @ (rigid @ expand), expand.T @ probed))
    return alive, electrons, shares


def plan_memory(ground: GroundState, basis: gto.Mole, fit: CoulombFit, resources: Resources) -> int:
    """Refuse a job that cannot fit, and return the number of threads that can work side by side."""
    size, rows = basis.nao, fit.size
    fluids = len(ground.filled_spins)
    sums = 8 * fluids * size * (7 * size + 3 * rows)
    per_point = 10 * ground.mol.nao + 45 * ground.electrons + 9 * size + rows + 20 * min(size, 400)
    each = 8 * skeleton.BLOCK * per_point + 2 * sums
    solving = sums + 8 * (rows**2 + 4.2 * (3 * size) ** 2)
    coupling = 8 * (rows**2 + 2 * (3 * fluids * size) * (3 * fluids * size + rows))
    resources.require(
        max(sums + each, solving, coupling),
        f"One fluid with {3 * size} modes per spin",
        "use mode_basis='small' or fluids='orbital'",
    )
    return resources.workers(sums, each)


def matrices(
    ground: GroundState, basis: gto.Mole, fit: CoulombFit, grids: dft.Grids, workers: int, resources: Resources
) -> list[Matrices]:
    size, columns = basis.nao, np.arange(fit.size + 3)
    totals = [
        Matrices(np.zeros((size, size)), np.zeros((6, size, size)), np.zeros((3, size, len(columns))))
        for _ in ground.filled_spins
    ]
    electrons = 0.0
    for alive, count, shares in resources.map(
        lambda block: _block_matrices(block, ground, basis, fit),
        grid.split(grids.coords, grids.weights, skeleton.BLOCK),
        workers,
        "stiffness, grid blocks",
    ):
        electrons += count
        for total, share in zip(totals, shares, strict=False):
            for target, source in zip((total.mass, *total.stiffness), (share.mass, *share.stiffness), strict=True):
                skeleton.add(target, alive, alive, source)
            for target, source in zip(total.probes, share.probes, strict=True):
                skeleton.add(target, alive, columns, source)
    grid.check_electron_count(electrons, ground.electrons)
    return totals


def solve(fluid: Matrices, fit: CoulombFit) -> modes.Modes:
    # A function far outside the density has no mass; it then has no part in the basis either.
    diagonal = fluid.mass.diagonal()
    scale = np.where(diagonal > NEGLIGIBLE, 1 / np.sqrt(np.maximum(diagonal, NEGLIGIBLE)), 0)
    basis = scale[:, None] * linalg.orthonormal_basis(fluid.mass * scale * scale[:, None], OVERLAP_CUT)
    omega2, vectors = linalg.vector_modes(fluid.stiffness, basis)
    probed = vectors.T @ fluid.probes.reshape(len(vectors), -1)
    del vectors
    bare = modes.Modes(omega2, fit.coupling(probed), probed[:, -3:].T.copy())
    return modes.drop_idle(bare, CURE, SOFT, UNCOUPLED, DARK)


def single_fluid_modes(
    ground: GroundState, basis: gto.Mole, fit: CoulombFit, grids: dft.Grids, resources: Resources
) -> modes.Modes:
    workers = plan_memory(ground, basis, fit, resources)
    grids = grid.reaching(ground.mol, grids, DEFAULT_GRID, ground.loose_orbitals())
    resources.log.info("%d mode functions, %d fitting functions, %d points", basis.nao, fit.size, grids.size)
    pending = matrices(ground, basis, fit, grids, workers, resources)
    count = len(pending)
    solved = (solve(pending.pop(0), fit) for _ in range(count))
    return modes.join(list(resources.progress(solved, count, "modes, fluids solved")))
