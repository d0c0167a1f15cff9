"""geomeTRIC on a soft model whose energy has the noise of a large molecule's."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from molecules import molecule
from pytest import approx

from pyscf_cm.jobs.molecules import optimiser

DEPTH, LENGTH, NOISE = 4e-4, 7.0, 5e-6
START = 5.6 * np.vstack([np.eye(3), -np.eye(3)]) + np.random.default_rng(0).normal(0, 0.3, (6, 3))


def lennard_jones(positions):
    offsets = positions[:, None] - positions
    squares = (offsets**2).sum(axis=2) + np.diag([np.inf] * len(positions))
    sixth = (LENGTH**2 / squares) ** 3
    gradient = np.einsum("ij,ijk->ik", 12 * DEPTH * (sixth - sixth**2) / squares, offsets)
    return DEPTH * (sixth**2 - 2 * sixth).sum() / 2, gradient


def descend(noise):
    random, energies = np.random.default_rng(1), []

    def noisy(positions):
        energy, gradient = lennard_jones(positions)
        energies.append(energy)
        return energy + random.normal(0, noise), gradient

    mol = molecule([("Ar", place) for place in START], "sto-3g", unit="bohr")
    assert optimiser.minimise(optimiser.smoothed(noisy, 6 * noise), mol, START, "", "tight", 200, True)
    return energies


def test_noise_in_the_energy_costs_no_steps():
    clean, noisy = descend(0), descend(NOISE)
    assert len(noisy) <= len(clean) + 2
    assert noisy[-1] == approx(clean[-1], abs=1e-7)


@given(st.integers(0, 100), st.floats(1e-3, 0.5))
def test_a_change_of_energy_moves_by_less_than_the_noise(seed, step):
    path = START + np.random.default_rng(seed).normal(0, step, (4, *START.shape))
    smooth = optimiser.smoothed(lennard_jones, NOISE)
    found, true = (np.diff([function(positions)[0] for positions in path]) for function in (smooth, lennard_jones))
    assert found == approx(true, abs=NOISE)
