"""A slab's energy does not depend on its vacuum."""

import functools

import numpy as np
import pytest
from crystals import LDA
from pyscf.pbc import dft, gto
from pytest import approx
from scipy.integrate import quad
from scipy.special import j0, k0

from pyscf_cm.pbc.reciprocal import coulomb
from pyscf_cm.pbc.reciprocal.plane_waves import Lattice

BASIS = {"Mg": [[0, [0.17, 1.0]], [1, [0.2, 1.0]]]}


@functools.cache
def sheet(height, axis=2, tilt=0.0):
    order = np.roll(np.arange(3), axis - 2)
    vectors = np.array([[3.6, 0, 0], [0, 3.6, 0], [tilt, 0, height]])[order]
    cell = gto.M(a=vectors, atom="Mg 0.1 0.2 0.3", basis=BASIS, pseudo="gth-pade-q2", ke_cutoff=10, verbose=0)
    return dft.KRKS(cell, cell.make_kpts(np.array([4, 4, 1])[order]), xc=LDA).smearing(0.02).run()


def energy(mf, **options):
    return mf.CMRPA(fluids="feynman", omega=0.5, **options).e_tot


def test_the_cut_kernel_gives_the_limit_of_the_periodic_one():
    narrow, wide = sheet(9), sheet(18)
    assert energy(narrow) == approx(energy(wide), abs=0.5 / 27211)  # half a meV
    errors = [abs(energy(mf, coulomb="periodic", qmesh=(2, 2, 1)) - energy(wide)) for mf in (narrow, wide)]
    assert errors[0] > 1e-4 and errors[1] < errors[0] / 5


def test_any_axis_may_have_the_vacuum_and_a_checkpoint_knows_the_kernel(tmp_path):
    periodic = energy(sheet(9), coulomb="periodic", qmesh=(2, 2, 1), chkfile=tmp_path / "q")
    assert energy(sheet(9), chkfile=tmp_path / "q") == approx(energy(sheet(9, axis=0)), abs=1e-7) != periodic


@pytest.mark.parametrize(
    ("shape", "options", "text"),
    [
        ({"height": 9, "tilt": 1.0}, {}, "perpendicular"),
        ({"height": 4}, {"coulomb": "cut"}, "too little vacuum"),
        ({"height": 9}, {"fluids": "single", "ke_cutoff": 2}, "depends on the vacuum"),
    ],
)
def test_an_energy_that_would_depend_on_the_vacuum_is_refused(shape, options, text):
    cm = sheet(**shape).CMRPA(**{"fluids": "feynman", "omega": 0.5, **options})
    with pytest.raises((ValueError, NotImplementedError), match=f"{text}.*coulomb='periodic'"):
        cm.kernel()
    assert cm.set(coulomb="periodic").kind.cut(cm.job()) is None


def test_an_atom_in_a_box_is_isolated_unless_it_is_asked_for_as_a_crystal(log):
    def in_box(size):
        basis = {"Mg": BASIS["Mg"][:1]}
        cell = gto.M(a=size * np.eye(3), atom="Mg", basis=basis, pseudo="gth-pade-q2", ke_cutoff=10, verbose=0)
        return dft.RKS(cell, xc=LDA).run().CMRPA(fluids="feynman", omega=0.5, ke_cutoff=4, taper=0.4, **log)

    narrow, wide = in_box(10), in_box(12)
    assert narrow.kernel() == approx(wide.kernel(), abs=0.2 / 2625.5)
    narrow.ke_cutoff = 1
    periodic, q = narrow.copy().set(coulomb="periodic"), [0.5, 0, 0]
    assert narrow.bare_modes(q).self_interaction.sum() == approx(periodic.bare_modes(q).self_interaction.sum())
    with pytest.raises(ValueError, match="would feel its box"):
        narrow.set(kmesh=(2, 1, 1)).kernel()


def test_the_kernel_around_a_chain_is_the_transform_of_the_cut_interaction():
    wire, along = coulomb.Wire(Lattice(np.diag([20.0, 20, 5])), 2, 10.0), 0.3
    for across in (0, 2 * np.pi / 20, 6 * np.pi / 20):
        inside = quad(lambda r, g=across: 4 * np.pi * r * j0(g * r) * (k0(along * r) - k0(along * 10)), 0, 10)[0]
        kernel = coulomb.rows(np.array([[across, 0, along]]), None, wire) ** 2
        assert kernel == approx(inside + 2 * k0(along * 10) * 400 * (across == 0))
