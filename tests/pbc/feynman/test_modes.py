"""The Feynman fluid's modes in a crystal, against exact results, plain sums and a separate code's values."""

import functools

import numpy as np
import pytest
import scipy.special
from crystals import LDA, converge, fcc, on_symmetric_mesh, soft_argon, soft_cell, soft_metal
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import lib
from pyscf.pbc import dft, tools
from pytest import approx

from pyscf_cm.core import modes
from pyscf_cm.pbc.feynman import blocks, f_sum, fluid, pairs, spin_channel
from pyscf_cm.pbc.hosts.gaussian import pseudopotential
from pyscf_cm.pbc.reciprocal import plane_waves, zone
from pyscf_cm.pbc.reciprocal.plane_waves import Bands, Lattice
from pyscf_cm.pbc.reciprocal.zone import Grid
from pyscf_cm.runtime.resources import Resources

RESOURCES = Resources(2000, lib.logger.Logger(verbose=0))


@functools.cache
def reference_crystal(name):
    if name == "Si":
        return converge(fcc("Si Si", 5.431, 19), [4] * 3)
    cell = fcc("Al", 4.05, 15, "gth-dzvp")
    return dft.KRKS(cell, cell.make_kpts([4] * 3), xc=LDA).smearing(0.01, "fermi").run(conv_tol=1e-9)


@pytest.mark.parametrize(
    ("name", "options", "energy", "at_q", "lowest", "exchange"),
    [
        ("Si", {"ke_cutoff": 3, "omega": 0.5}, -0.117538, -0.164266, 0.2469, -1.468703),
        ("Si", {"ke_cutoff": 6}, -0.423425, -0.457390, 0.2433, None),
        ("Al", {"ke_cutoff": 3, "omega": 0.5}, -0.063803, -0.161302, 0.2068, -0.504078),
        ("Al", {"ke_cutoff": 3, "omega": 0.5, "window": 0.3}, -0.065530, -0.164683, None, -0.504078),
        ("Al", {"ke_cutoff": 6}, -0.169359, -0.260948, 0.2039, None),
    ],
)
def test_reference_values(name, options, energy, at_q, lowest, exchange):
    cm = reference_crystal(name).CMRPA(fluids="feynman", qmesh=(2, 2, 2), **options)
    assert cm.long_range_correlation() == approx(energy, abs=2e-5)
    bare = cm.bare_modes([0.25] * 3)
    assert modes.correlation_energy(bare) == approx(at_q, abs=2e-5)
    assert lowest is None or bare.omega2.min() ** 0.5 == approx(lowest, abs=1e-4)
    assert exchange is None or cm.exchange(0.5) == approx(exchange, abs=2e-5)


class Gas:
    """Free electrons with k_F = 1, on a k mesh of a cubic cell."""

    lattice, top, width = Lattice(4.0 * np.eye(3)), 4.5, 0.02

    def __init__(self, size, cutoff=1.5):
        self.grid, self.cutoff, points = Grid((size,) * 3), cutoff, {}
        for index, k in enumerate(self.grid.points):
            miller, waves = self.lattice.sphere(k, self.top)
            levels = (waves**2).sum(axis=1) / 2
            waves_as_bands = np.eye(len(waves), dtype=complex) / self.lattice.volume**0.5
            points[index] = Bands(k, miller, waves, waves_as_bands, self.occupations(waves), levels)
        self.sheet = spin_channel.from_bands(
            zone.of(self.grid, None, False), points, self.lattice, self.top, cutoff, RESOURCES
        )
        self.waves = np.concatenate([bands.waves for bands in points.values()])

    def occupations(self, waves):
        levels = (waves**2).sum(axis=1) / 2
        return scipy.special.erfc((levels - 0.5) / self.width) * (levels < 0.65) / self.grid.size

    def modes(self, q, window=0.0, soft_window=0.0):
        table = f_sum.build(self.sheet, [], self.lattice, self.top, self.cutoff, RESOURCES)
        own = fluid.Settings(self.lattice, self.top, self.cutoff, None, window, soft_window=soft_window)
        return fluid.BandPairs(own, [fluid.Spin(self.sheet, self.sheet, table)]).modes_at(q)


def test_the_uniform_gas_has_feynmans_dispersion():
    gas, q = Gas(10), np.array([0.4, 0.2, 0.1])
    lengths = np.linalg.norm(gas.lattice.sphere(q, gas.cutoff)[1], axis=1)
    structure = 3 * lengths / 4 - lengths**3 / 16
    assert np.sort(gas.modes(q).omega2) ** 0.5 == approx(np.sort(lengths**2 / 2 / structure), rel=0.01)


def test_a_wide_window_gives_drpa():
    """Each wave's Lindhard function is summed on the same k points."""
    gas, q = Gas(4), np.array([0.25, 0.25, 0.5])
    sigmas, weights = modes.frequency_grid(0.01, 20)
    expected = 0.0
    for wave in gas.lattice.sphere(q, gas.cutoff)[1]:
        gaps = gas.waves @ wave + wave @ wave / 2
        response = 2 * gas.occupations(gas.waves) * gaps @ (1 / (gaps[:, None] ** 2 + sigmas**2))
        screening = 4 * np.pi / (wave @ wave) / gas.lattice.volume * response
        expected += weights @ (np.log1p(screening) - screening) / (2 * np.pi)
    errors = [abs(modes.correlation_energy(gas.modes(q, window)) / expected - 1) for window in (0, 1, 3.4)]
    assert errors[0] > errors[1] > errors[2] and errors[0] > 0.01 and errors[2] < 5e-4
    assert errors[1] < abs(modes.correlation_energy(gas.modes(q, soft_window=1)) / expected - 1) < errors[0]


@pytest.mark.parametrize("precision", ["double", "single"])
def test_a_second_fluid_has_most_of_what_the_explicit_transitions_add_and_the_same_exchange(precision):
    options = {"fluids": "feynman", "qmesh": (2, 2, 2), "ke_cutoff": 3, "omega": 0.5, "precision": precision}
    one, two, explicit = (
        reference_crystal("Al").CMRPA(**options, **more) for more in ({}, {"soft_window": 0.15}, {"window": 0.15})
    )
    gained, possible = (cm.long_range_correlation() - one.long_range_correlation() for cm in (two, explicit))
    assert possible < gained < 0.8 * possible < -1e-4
    assert two.exchange(0.5) == approx(one.exchange(0.5), abs=1e-6)


@settings(max_examples=3)
@given(st.tuples(*[st.integers(-2, 2)] * 3).filter(lambda steps: any(step % 3 for step in steps)))
def test_the_matrices_equal_plain_sums_over_plane_waves(steps):
    cm = soft_metal((3, 3, 3)).CMRPA(fluids="feynman", ke_cutoff=1.5)
    q, ground = np.array(steps) / 3, cm.ground_state()
    source = next(cm.kind.fluid(cm.job(), 1.5).solvers(q[None])).source
    (spin,), lattice = source.spins, ground.lattice
    miller, waves = lattice.sphere(q, 1.5)
    (atom,) = pseudopotential.projectors(ground.cell)
    structure, non_local = np.zeros((2, len(waves), len(waves)), dtype=complex)
    for k in spin.here.zone.grid.points:
        here, there = spin.here.at(k), spin.here.at(k + q)
        mesh = (15, 15, 15)
        fields = plane_waves.periodic_part(miller, np.eye(len(miller)), mesh)
        others = plane_waves.periodic_part(there.miller, there.coefficients, mesh)
        for weight, band in zip(here.weights, here.coefficients, strict=True):
            moved = fields * plane_waves.periodic_part(here.miller, band, mesh)
            x = others.conj() @ moved.T * lattice.volume / 15**3
            structure += weight * moved.conj() @ moved.T * lattice.volume / 15**3
            structure -= x.conj().T * np.minimum(weight, there.weights) @ x
            shifted = np.array([atom.transform(here.waves + wave).conj() @ band for wave in waves])
            non_local += weight * shifted.conj() @ atom.coupling @ shifted.T
    mesh = pairs.pair_mesh(lattice, source.settings.top, 1.5)
    blocked = pairs.sums(spin.here, spin.there, q, miller, mesh, 0).blocked
    assert spin.here.mass(miller) - blocked == approx(structure, abs=1e-9)
    ours = spin.f_sum.local(np.zeros_like(structure), miller, waves)
    spin.f_sum.add_on_site(q, miller, [blocks.Block()], [ours])
    # The other two terms are a function of G - G', so they drop out of a difference along the diagonal.
    assert ours.diagonal() - ours[0, 0] == approx(non_local.diagonal() - non_local[0, 0], abs=2e-6)


def test_a_supercell_equals_the_k_mesh():
    for mf, kmesh in ((soft_argon((2, 2, 2)), (1, 2, 2)), (soft_metal((4, 2, 2)), (2, 2, 2))):
        cell = tools.super_cell(mf.cell, [2, 1, 1]).set(mesh=np.array(mf.cell.mesh) * [2, 1, 1])
        large = dft.KRKS(cell, cell.make_kpts(kmesh), xc=mf.xc)
        large = (large.smearing(mf.sigma, "fermi") if hasattr(mf, "sigma") else large).run(conv_tol=1e-10)
        small, large = (
            own.CMRPA(fluids="feynman", omega=0.3, ke_cutoff=1.5, qmesh=(n, 1, 1)) for own, n in ((mf, 2), (large, 1))
        )
        assert large.kernel() == approx(2 * small.kernel(), abs=2e-6)
        assert large.exchange(0.3) == approx(2 * small.exchange(0.3), abs=2e-6)


def test_the_exchange_tends_to_that_of_a_truncated_interaction():
    """That converges exponentially, and is tested against PySCF's. Ewald's tends to it as 1/N_k."""
    mf = on_symmetric_mesh(soft_cell(), [4] * 3).run(conv_tol=1e-9)
    ours = mf.CMRPA(fluids="feynman", omega=0.5, qmesh=(4, 4, 4)).exchange(0.5)
    assert ours == approx(mf.CMRPA(exxdiv="vcut_ws").exchange(0.5), abs=1e-4)
