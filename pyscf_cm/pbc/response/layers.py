"""Two copies of a layer far apart, from the modes of one. With r the layer's reflection of a field exp(qz),

    E / area = int d^2q / (2 pi)^2  int d sigma / 2 pi  ln(1 - r_up r_down exp(-2qD))

The layer lies in the plane of the first two lattice vectors. Cutting the interaction off at half the third
one parts it from its periodic images.
"""

from __future__ import annotations

import numpy as np
import scipy.special

from pyscf_cm.core import modes
from pyscf_cm.pbc.kind import FluidInput
from pyscf_cm.pbc.q_loop import Fluid
from pyscf_cm.pbc.reciprocal import plane_waves
from pyscf_cm.pbc.reciprocal.coulomb import Cut
from pyscf_cm.pbc.reciprocal.plane_waves import Lattice
from pyscf_cm.pbc.state import CrystalState

LOG_STEP = 0.55  # between the q, on which the trapezoid rule is good to 1e-3
LEAST_QD, MOST_QD = 0.1, 9.0  # q^4 exp(-2qD) has no weight outside
STRAY_CHARGE = 0.02  # the most that may lie outside the middle half of the cell


def check_layer(ground: CrystalState, distances: np.ndarray) -> float:
    """The layer's height in the cell, as a fraction of the third vector."""
    vectors = ground.lattice.vectors
    height = np.linalg.norm(vectors[2])
    profile = ground.density_on_mesh[:, 0].sum(axis=(0, 1, 2))
    turns = np.exp(2j * np.pi * np.arange(len(profile)) / len(profile))
    centre = np.angle(profile @ turns)
    outside = profile[(turns * np.exp(-1j * centre)).real < 0].sum() / profile.sum()
    if abs(vectors[:2] @ vectors[2]).max() > 1e-6 * height or outside > STRAY_CHARGE:
        raise ValueError(
            "layer_interaction needs one layer that fills less than half of the cell, with the third lattice vector "
            "perpendicular to the other two. Add vacuum along that vector."
        )
    if distances.min() < height:
        raise ValueError(
            f"layer_interaction holds from the cell's height, {height:.3g} bohr, on. Closer, subtract totals."
        )
    return float(centre / (2 * np.pi))


def _directions(lattice: Lattice, rotations: list[np.ndarray]) -> np.ndarray:
    """Of q. Long waves see a tensor, which two give; with a three- or fourfold axis one does."""
    along, _, normal = lattice.vectors / np.linalg.norm(lattice.vectors, axis=1)[:, None]
    planar = [turn[:2, :2] for turn in rotations if not (turn[2, :2].any() or turn[:2, 2].any())]
    isotropic = any(np.linalg.det(turn) > 0 and abs(turn.trace()) < 2 for turn in planar)
    return np.array([along] if isotropic else [along, np.cross(normal, along)])


def interaction(
    job: FluidInput, fluid: Fluid, cutoff: float, rotations: list[np.ndarray], centre: float, distances: np.ndarray
) -> np.ndarray:
    """Per cell, for each distance between the layers' centres."""
    lattice, omega = job.ground.lattice, job.omega
    height = np.linalg.norm(lattice.vectors[2])
    normal, directions = lattice.vectors[2] / height, _directions(lattice, rotations)
    first = np.log(LEAST_QD / distances.max()) - LOG_STEP * job.ground.is_metal  # which has q^(5/2) for q^4
    lengths = np.exp(np.arange(first, np.log(MOST_QD / distances.min()), LOG_STEP))
    qs = (lengths[:, None, None] * directions).reshape(-1, 3) @ np.linalg.inv(lattice.reciprocal)
    z = height * ((np.arange(256) + 0.5) / 256 - 0.5)
    window = scipy.special.erfc((abs(z) / height - 0.4) / 0.045) / 2  # lets the probe repeat smoothly in the vacuum
    energies = np.zeros(len(distances))
    solvers = job.resources.progress(fluid.solvers(qs), len(qs), "q points")
    for q, length, solver in zip(qs, np.repeat(lengths, len(directions)), solvers, strict=True):
        bare = solver()
        miller, waves = lattice.sphere(q, cutoff)
        across = waves @ normal
        isolated = np.sqrt(Cut(lattice, 2).factor(waves))
        flat = ~miller[:, :2].any(axis=1)
        densities = bare.coupling[flat] / plane_waves.coulomb_rows(waves[flat], omega)[:, None]
        # The constant is a plane wave as it stands. Through the window, the cutoff would make it couple at q = 0.
        fields = (1 + np.expm1(np.outer([length, -length], z)) * window) / len(z)
        probes = fields @ np.exp(1j * np.outer(z + centre * height, across[flat])) @ densities
        sigmas, weights = modes.frequency_grid(np.sqrt(bare.omega2.min()), np.sqrt(bare.omega2.max()))
        response = modes.response(modes.Modes(bare.omega2, bare.coupling * isolated[:, None]), probes, sigmas)
        product = (2 * np.pi * height / length) ** 2 * (response[:, 0, 0] * response[:, 1, 1]).real
        energies += length**2 * np.log1p(-np.outer(np.exp(-2 * length * distances), product)) @ weights
    return energies * LOG_STEP / len(directions) / (2 * np.pi) ** 2 * lattice.volume / height
