"""The basis and the bands at new k points on plane waves, against PySCF's."""

import copy
import functools

import numpy as np
import pytest
from crystals import fcc, soft_argon, soft_metal
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf.gto import ft_ao
from pyscf.pbc import dft
from pytest import approx

from pyscf_cm.pbc.hosts.gaussian import fixed_potential
from pyscf_cm.pbc.hosts.gaussian.atomic_orbitals import AtomicOrbitals

KS = np.array([[0.1, 0.27, -0.4], [0.5, 0, 0]])


def new_bands(mf):
    job = mf.CMRPA(fluids="feynman").job()
    return fixed_potential.NewBands(job.ground, job.resources)(KS)


@pytest.mark.parametrize("cartesian", [False, True])
@settings(max_examples=3)
@given(st.integers(0, 2**16))
def test_atoms_that_share_their_shells_keep_their_places(cartesian, seed):
    random = np.random.default_rng(seed)
    atoms = list(zip(["Si", "C", "Si", "ghost-C"], random.normal(size=(4, 3)), strict=True))
    cell = fcc(atoms, 5.4, 9, "gth-dzvp", cart=cartesian)
    waves, orbitals = random.normal(size=(7, 3)), random.normal(size=(cell.nao, 2))
    assert AtomicOrbitals(cell).transform(waves) == approx(ft_ao.ft_ao(cell, waves).T, abs=1e-12)
    assert AtomicOrbitals(cell).transform(waves, orbitals) == approx((ft_ao.ft_ao(cell, waves) @ orbitals).T, abs=1e-11)


@functools.cache
def polarised():
    cell = fcc([("Al", (0.1, 0.3, 0))], 4.6, 15, {"Al": [[0, [0.5, 0.3], [0.2, 1]], [1, [0.2, 1]]]}, spin=2)
    return dft.KUKS(cell, cell.make_kpts([2, 1, 1]), xc="pbe").smearing(0.03, fix_spin=True).run(conv_tol=1e-10)


def test_a_soft_basis_gets_a_mesh_that_holds_the_pseudopotential(monkeypatch):
    mf = soft_metal()
    monkeypatch.setattr(fixed_potential, "in_batches", None)
    assert new_bands(mf)[0][0] == approx(np.array(mf.get_bands(mf.cell.get_abs_kpts(KS))[0]), abs=1e-5)


def test_plane_waves_give_pyscfs_bands(monkeypatch):
    mf = polarised()
    monkeypatch.setattr(fixed_potential, "in_batches", None)
    (levels, orbitals), expected = new_bands(mf), mf.get_bands(mf.cell.get_abs_kpts(KS))
    assert abs(levels[0] - levels[1]).max() > 0.01
    assert levels == approx(np.array(expected[0]), abs=5e-5)
    assert abs(orbitals[..., 0]) == approx(abs(np.array(expected[1])[..., 0]), abs=2e-4)


@pytest.mark.parametrize("reason", ["own potential", "other levels"])
def test_pyscf_finds_the_bands_where_plane_waves_cannot(reason, monkeypatch):
    mf = copy.copy(soft_metal())
    if reason == "own potential":
        mf.get_veff = soft_metal().get_veff
    else:
        monkeypatch.setattr(fixed_potential, "SAME_POTENTIAL", -1)
    assert new_bands(mf)[0][0] == approx(np.array(mf.get_bands(mf.cell.get_abs_kpts(KS))[0]), abs=1e-9)


def test_the_slow_way_to_new_bands_is_announced(monkeypatch, log):
    monkeypatch.setattr(fixed_potential, "SAME_POTENTIAL", -1)
    soft_argon().CMRPA(fluids="feynman", ke_cutoff=2, qmesh=(2, 2, 2), **log).kernel()
    assert "slow get_bands" in log["stdout"].getvalue() and "finer cell.mesh" in log["stdout"].getvalue()
