"""Frozen bands, against the sums over all states of a Hamiltonian that is known in full."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from crystals import LDA, fcc
from pyscf.pbc import dft
from pytest import approx

from pyscf_cm import CMRPA
from pyscf_cm.pbc import semicore
from pyscf_cm.pbc.reciprocal.plane_waves import Lattice, fractions
from pyscf_cm.pbc.state import Atoms, CrystalState, KPoint

LATTICE, TOP, CUTOFF, Q = Lattice(3.0 * np.eye(3)), 70.0, 5.0, np.array([0.5, 0, 0])


class Local:
    non_local_part = None

    def projectors(self):
        return []


@functools.cache
def well():
    """A Gaussian well with four full bands: one s and three p."""
    points = []
    for k in fractions((2, 2, 2)):
        miller, waves = LATTICE.sphere(k, TOP)
        potential = -0.9 * np.exp(-((waves[:, None] - waves) ** 2).sum(axis=2) / 7)
        levels, vectors = np.linalg.eigh(np.diag((waves**2).sum(axis=1) / 2) + potential)
        points.append(KPoint(k, vectors / LATTICE.volume**0.5 + 0j, 2.0 * (np.arange(len(levels)) < 4), levels, miller))
    return CrystalState(LATTICE, Atoms((), np.zeros((0, 3)), 1), [points], TOP, Local())


def test_the_modes_hold_two_moments_of_the_active_bands_transitions():
    state = well()
    bare = CMRPA(state, ke_cutoff=CUTOFF, verbose=0).set_frozen().bare_modes(Q)
    miller, waves = LATTICE.sphere(Q, CUTOFF)
    moments = np.zeros((2, len(miller), len(miller)), dtype=complex)
    for index, here in enumerate(state.points[0]):
        there = state.points[0][(index + 4) % 8]
        fold = np.rint(here.k + Q - there.k).astype(int)
        # (K, active i, empty a)
        x = np.array([state.basis.expand(here, there.miller - fold - g)[1:4] @ there.orbitals[:, 4:] for g in miller])
        gaps = there.energies[4:] - here.energies[1:4, None]
        moments += [2 / 8 * LATTICE.volume**2 * np.einsum("kia,ia,lia->kl", x.conj(), gaps**n, x) for n in (0, 1)]
    z = bare.coupling * np.sqrt((waves**2).sum(axis=1) * LATTICE.volume / (8 * np.pi))[:, None]
    assert z / bare.omega2**0.5 @ z.conj().T == approx(moments[0], abs=1e-4)
    assert z @ z.conj().T == approx(moments[1], abs=1e-3)


def lithium(method=dft.KRKS, size=2, **options):
    basis = {"Li": [[0, [2.5, 0.7], [0.7, 0.4]], [0, [0.12, 1.0]], [1, [0.2, 1.0]]]}
    cell = fcc("Li", 4.33, 21, basis, **options)
    return method(cell, cell.make_kpts([size] * 3), xc=LDA).smearing(0.02).run()


def test_frozen_bands_stay_in_the_exchange_and_soften_the_plasmon(log):
    mf = lithium()
    active, frozen = (mf.CMRPA(fluids="feynman", omega=0.5, **log) for _ in range(2))
    assert frozen.set_frozen().frozen == 1
    assert frozen.e_hf == approx(active.e_hf, abs=1e-6)
    assert active.plasmon_dispersion([0.5, 0, 0]) == approx(plasmon := frozen.plasmon_dispersion([0.5, 0, 0]))
    assert plasmon < 0.85 * active.set(frozen=0).plasmon_dispersion([0.5, 0, 0])
    assert lithium(dft.KUKS).CMRPA(fluids="feynman", omega=0.5, frozen=1).kernel() == approx(frozen.kernel(), abs=1e-5)


def test_a_count_that_cuts_a_shell(log):
    state = well()
    for count in (2, 4):
        with pytest.raises(ValueError, match="frozen=1"):
            CMRPA(state, frozen=count).kernel()
    cm = CMRPA(replace(state, atoms=state.atoms._replace(semicore=2)), ke_cutoff=CUTOFF, **log).set_frozen()
    assert cm.bare_modes(Q).omega2 == approx(cm.copy().set(frozen=1).bare_modes(Q).omega2)
    assert "only the lowest 1" in log["stdout"].getvalue()


@pytest.mark.parametrize(
    ("number", "charge", "bands"),
    [
        (2, 2, 0),
        (3, 3, 1),
        (3, 1, 0),
        (11, 9, 4),
        (12, 10, 4),
        (14, 4, 0),
        (29, 11, 0),
        (29, 19, 4),
        (31, 13, 5),
        (79, 19, 4),
    ],
)
def test_the_semicore_of_an_element(number, charge, bands):
    assert semicore.bands(number, charge) == bands
