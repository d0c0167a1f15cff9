"""The cutoff that a pseudopotential needs, from the tables that every UPF file has: potential, projectors and density.

The free atom's levels are found in spherical waves, in the potential of its stored density, and filled from below. The
cutoff is where the kinetic energy that they still have beyond it is small.
"""

from __future__ import annotations

import functools

import numpy as np
import scipy.interpolate
import scipy.linalg
import scipy.special

from pyscf_cm.pbc.hosts.espresso import radial
from pyscf_cm.pbc.hosts.espresso.upf import Pseudo

LOST_KINETIC = 5e-4  # hartree for each of a free atom's electrons, beyond its cutoff
RADIUS, STEP, TOP_WAVE = 14.0, 0.01, 32.0  # of the sphere and its mesh in bohr, and of its waves in 1/bohr
R = np.arange(STEP / 2, RADIUS, STEP)


def _on_mesh(pseudo: Pseudo, values: np.ndarray, beyond: np.ndarray | float = 0.0) -> np.ndarray:
    return np.where(pseudo.r[-1] > R, scipy.interpolate.CubicSpline(pseudo.r, values)(R), beyond)


@functools.cache
def _waves(angular: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the wave numbers, and r j_l(qr) of the normalised waves that vanish on the sphere."""
    x = np.pi * (np.arange(1, TOP_WAVE * RADIUS / np.pi) + angular / 2)
    for _ in range(5):  # Newton's steps to the zeros
        x -= scipy.special.spherical_jn(angular, x) / scipy.special.spherical_jn(angular, x, derivative=True)
    waves = R * scipy.special.spherical_jn(angular, np.outer(x, R) / RADIUS)
    return x / RADIUS, waves / np.sqrt(STEP * (waves**2).sum(axis=1))[:, None]


@functools.lru_cache(maxsize=128)
def of_atom(pseudo: Pseudo) -> float:
    """Return the cutoff in hartree."""
    potential = _on_mesh(pseudo, pseudo.local, -pseudo.valence / R)
    potential += radial.screening(R, abs(_on_mesh(pseudo, pseudo.charge)))
    betas = np.reshape([_on_mesh(pseudo, beta.values) for beta in pseudo.projectors], (-1, len(R)))
    levels, grid = [], np.arange(0, TOP_WAVE, 0.02)
    for angular in range(4):
        q, waves = _waves(angular)
        overlaps = STEP * waves @ betas.T * [beta.angular == angular for beta in pseudo.projectors]
        matrix = np.diag(q**2 / 2) + STEP * waves * potential @ waves.T + overlaps @ pseudo.coupling @ overlaps.T
        energies, vectors = scipy.linalg.eigh(matrix, subset_by_index=(0, 2))
        for energy, vector in zip(energies, vectors.T, strict=True):
            beyond = np.cumsum((vector**2 * q**2 / 2)[::-1])[::-1]
            levels.append((energy, 4 * angular + 2, np.interp(grid, q - np.pi / RADIUS / 2, beyond, right=0)))
    lost, left = np.zeros(len(grid)), pseudo.valence
    for _, room, beyond in sorted(levels, key=lambda level: level[0]):
        lost, left = lost + min(room, left) * beyond, max(left - room, 0)
    return float(grid[(lost > LOST_KINETIC * pseudo.valence).sum() - 1] ** 2 / 2)
