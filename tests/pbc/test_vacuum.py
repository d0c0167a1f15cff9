"""A slab's energy does not depend on its vacuum."""

import functools

import numpy as np
import pytest
from crystals import LDA
from pyscf.pbc import dft, gto
from pytest import approx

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
def test_where_the_cut_does_not_hold_the_log_says_so(shape, options, text, log):
    cm = sheet(**shape).CMRPA(**{"fluids": "feynman", "omega": 0.5, **options}, **log)
    cm.kind.cut(cm.job())
    assert text in log["stdout"].getvalue()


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
    assert narrow.set(kmesh=(2, 1, 1)).kernel() == approx(periodic.set(kmesh=(2, 1, 1)).kernel())
    assert "feels its box" in log["stdout"].getvalue()
