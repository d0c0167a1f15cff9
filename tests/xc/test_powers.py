"""The powers of w and u, against their formula, the uniform gas, and differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyscf.dft import libxc
from pytest import approx

from pyscf_cm.methods.recipe import ORBITALS, chosen
from pyscf_cm.xc.functionals import Functional
from pyscf_cm.xc.powers import PARTS, Corrected, Power

NONE = Functional([], 0.5)
EVERY = [Power(part, w, u) for part in PARTS for w, u in ((1, 0), (0, 2), (2, 1))]


def uniform_tau(n):
    return 0.3 * (3 * np.pi**2) ** (2 / 3) * n ** (5 / 3)


def density(seed, spins, points=6):
    random = np.random.default_rng(seed)
    n = 10 ** random.uniform(-3, 1, (spins, 1, points))
    gradient = n ** (4 / 3) * random.normal(0, 4, (spins, 3, points))
    tau = (gradient**2).sum(axis=1, keepdims=True) / (8 * n) + uniform_tau(n) * random.uniform(0.1, 3, n.shape)
    return np.concatenate([n, gradient, tau], axis=1)


@pytest.mark.parametrize(
    ("part", "xc", "gamma"),
    [("x", "LDA_X_ERF,", 0.25), ("c", ",LDA_C_PW_MOD-LDA_C_PMGB06", 1), ("x_lr", "LDA_X-LDA_X_ERF,", 0.25),
     ("c_lr", ",LDA_C_PMGB06", 1)],
)  # fmt: skip
def test_a_power_is_its_formula(part, xc, gamma):
    ((n, *gradient, tau),) = rho = density(0, 1)
    s = np.linalg.norm(gradient, axis=0) / (2 * (3 * np.pi**2) ** (1 / 3) * n ** (4 / 3))
    w, u = (uniform_tau(n) - tau) / (uniform_tau(n) + tau), gamma * s**2 / (1 + gamma * s**2)
    expected = n * libxc.eval_xc(xc, n, omega=0.5)[0] @ (w**2 * u)
    assert Corrected(NONE, [Power(part, 2, 1)]).integrals(rho, 1.0) == approx([expected], rel=1e-10)


@given(st.floats(-3, 1), st.sampled_from(ORBITALS))
def test_the_recipes_powers_leave_the_uniform_gas_alone(exponent, orbitals):
    rho = np.reshape([n := 10**exponent, 0, 0, 0, uniform_tau(n)], (1, 5, 1))
    assert Corrected(NONE, chosen("wcm2", orbitals).powers).integrals(rho, 1.0) == approx(0, abs=1e-12)


@given(st.integers(0, 1000))
def test_two_equal_spins_are_a_closed_shell(seed):
    rho, powers = density(seed, 1), Corrected(NONE, EVERY)
    assert powers.integrals(np.vstack([rho, rho]) / 2, 1.0) == approx(powers.integrals(rho, 1.0), rel=1e-8)


def test_an_empty_spin_has_no_exchange():
    rho, powers = density(0, 1), Corrected(NONE, [power for power in EVERY if power.part[0] == "x"])
    assert powers.integrals(np.vstack([rho, 0 * rho]), 1.0) == approx(powers.integrals(2 * rho, 1.0) / 2)


@given(st.integers(0, 1000), st.sampled_from([1, 2]))
def test_the_potential_is_the_slope_of_the_integrals(seed, spins):
    random, rho = np.random.default_rng(seed), density(seed, spins)
    powers, change = Corrected(NONE, EVERY, random.normal(size=len(EVERY))), 1e-5 * rho * random.normal(size=rho.shape)
    here, up, down = (powers.integrals(rho + sign * change, 1.0) @ powers.coefficients for sign in (0, 1, -1))
    energies, potential = powers.derivatives(rho, 1)
    assert energies.sum() == approx(here) and np.vdot(potential, change) == approx((up - down) / 2, rel=1e-5, abs=1e-12)
