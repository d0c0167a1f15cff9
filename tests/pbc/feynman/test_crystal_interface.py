"""The Feynman fluid on each kind of periodic mean field, its results, and its refusals."""

import copy
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from crystals import LDA, SOFT_ALUMINIUM, fcc, on_symmetric_mesh, soft_argon, soft_cell, soft_metal, soft_metal_cell
from pyscf.pbc import dft, gto, scf
from pytest import approx

from pyscf_cm.pbc import checkpoint, q_loop
from pyscf_cm.pbc.feynman import fluid
from pyscf_cm.pbc.hosts.gaussian import classical

QUICK = {"fluids": "feynman", "omega": 0.3, "ke_cutoff": 1.5}


def energies(mf, **options):
    cm = mf.CMRPA(**QUICK | options)
    return np.array([cm.kernel(), cm.exchange(0.3)])


METALS = {
    "unrestricted": lambda: soft_metal(method=dft.KUKS),
    "symmetry": lambda: on_symmetric_mesh(soft_metal_cell(), [2] * 3).smearing(0.02, "fermi").run(conv_tol=1e-11),
    "written otherwise": lambda: soft_metal(shift=(-0.5, 1.5, 0)),
}


@pytest.mark.parametrize("name", METALS)
def test_every_form_of_one_metal_gives_the_same(name):
    mf = METALS[name]()
    for options in ({}, {"qmesh": (2, 2, 2)}, {"kmesh": (3, 2, 2), "window": 0.05}):
        assert energies(mf, **options) == approx(energies(soft_metal(), **options), abs=2e-6)


def test_symmetry_saves_q_points_and_changes_nothing(monkeypatch):
    options = {"kmesh": (4, 4, 2), "qmesh": (2, 2, 2)}
    expected = energies(soft_metal(), **options)
    monkeypatch.setattr("pyscf_cm.pbc.reciprocal.qmesh.true_rotations", lambda ground: [])
    assert energies(soft_metal(), **options) == approx(expected, abs=2e-6)


@pytest.mark.parametrize("smearing", ["fermi", "gauss"])
def test_new_bands_equal_the_mean_fields_own(smearing, monkeypatch):
    mf = soft_metal((4, 2, 2), smearing=smearing)
    expected = energies(mf, window=0.05)
    monkeypatch.setattr("pyscf_cm.pbc.feynman.sampling.is_at_hand", lambda *_: False)
    assert energies(mf, window=0.05) == approx(expected, abs=1e-6)


@pytest.mark.parametrize("shift", [(0, 0, 0), (1 / 6,) * 3, (0.1, 0.2, 0.05)])
def test_odd_and_shifted_meshes_agree_in_an_atomic_crystal(shift):
    cell = soft_cell()
    mf = dft.KRKS(cell, cell.make_kpts([3] * 3, scaled_center=shift), xc=LDA).run()
    assert energies(mf, qmesh=(1, 1, 1)) == approx(energies(soft_argon(), kmesh=(4, 4, 4), qmesh=(1, 1, 1)), abs=1e-4)


def test_a_fully_polarised_crystal_has_half_the_exchange_of_a_closed_shell():
    """One s function leaves both with the same band."""

    def hydrogen(charge, spin):
        return fcc("H", 4.0, 13, [[0, [0.3, 1.0]]], charge=charge, spin=spin)

    polarised, closed = dft.UKS(hydrogen(0, 1), xc=LDA).run(), dft.RKS(hydrogen(-1, 0), xc=LDA).run()
    assert energies(polarised)[1] == approx(energies(closed)[1] / 2, abs=1e-6)


@pytest.mark.parametrize("xc", ["pbe0", "r2scan", "hf"])
def test_other_potentials_enter_through_their_bands_alone(xc):
    """So the same orbitals give the same energy."""
    plain = soft_argon()
    mf = scf.KRHF(plain.cell, plain.kpts) if xc == "hf" else dft.KRKS(plain.cell, plain.kpts, xc=xc)
    mf.set(mo_coeff=plain.mo_coeff, mo_occ=plain.mo_occ, mo_energy=np.add(plain.mo_energy, 0.1), converged=True)
    assert mf.CMRPA(**QUICK).e_tot == approx(plain.CMRPA(**QUICK).e_tot, abs=1e-9)
    with pytest.raises(NotImplementedError, match="window=0"):
        mf.CMRPA(**QUICK, window=0.1).kernel()
    with pytest.raises(NotImplementedError, match="local potential"):
        mf.CMRPA(**QUICK).set(fluids="single").kernel()
    if xc != "r2scan":
        with pytest.raises(NotImplementedError, match="even along every axis"):
            mf.CMRPA(**QUICK, qmesh=(2, 2, 2)).kernel()


def test_e_tot_takes_the_fluids_exchange_unless_told_otherwise():
    mf = soft_argon()
    cm, pyscfs, other = mf.CMRPA(**QUICK), mf.CMRPA(**QUICK, exxdiv="ewald"), mf.CMRPA(omega=0.3)
    assert pyscfs.e_hf == approx(other.e_hf, abs=1e-10)
    mesh_error = cm.ground_state().energy_without_xc() - classical.energy(cm.ground_state())
    assert cm.e_hf - cm.exchange(0.3) + mesh_error == approx(other.e_hf - other.exchange(0.3), abs=1e-10)
    assert cm.exchange(0.25) == approx(mf.CMRPA(**QUICK | {"omega": 0.25}).exchange(0.25), abs=1e-10)
    assert cm.exchange(None) == approx(other.exchange(None), abs=1e-10)
    assert pickle.loads(pickle.dumps(cm.run())).e_tot == approx(cm.e_tot, abs=1e-10)


def test_the_energy_on_plane_waves_is_pyscfs_and_gives_way_to_the_users_own_potential(monkeypatch):
    monkeypatch.setattr(
        "pyscf_cm.pbc.hosts.gaussian.ground_state.ORBITAL_CUTOFF", 50
    )  # this basis has a single exponent
    cell = fcc(
        [("Si", (0.1, 0, 0.2)), ("Al", (1.4, 1.3, 1.2)), ("ghost-Al", (2.7,) * 3)], 5.4, 17, SOFT_ALUMINIUM["Al"]
    )
    mf = dft.KUKS(cell.build(spin=2), cell.make_kpts([1, 1, 2], scaled_center=[0.1] * 3), xc=LDA).smearing(0.03).run()
    cm = mf.CMRPA(**QUICK)
    assert classical.energy(cm.ground_state()) == approx(cm.ground_state().energy_without_xc(), abs=1e-6)
    plain, shifted = soft_metal(), copy.copy(soft_metal())
    shifted.get_hcore = lambda *_: plain.get_hcore() + 0.1 * np.array(plain.get_ovlp())
    assert shifted.CMRPA(**QUICK).e_hf == approx(plain.CMRPA(**QUICK).e_hf + 0.3, abs=1e-5)


def test_empty_bands_are_read_only_for_a_window():
    plain, mf = soft_metal((4, 2, 2), smearing="gauss"), copy.copy(soft_metal((4, 2, 2), smearing="gauss"))
    mf.mo_coeff = [np.where(f > 1e-10, c, np.nan) for c, f in zip(mf.mo_coeff, mf.mo_occ, strict=True)]
    assert np.isnan(mf.mo_coeff).any()
    assert energies(mf) == approx(energies(plain), abs=1e-12)


def test_each_worker_gets_the_bands_once(monkeypatch):
    mf, sent = soft_metal((4, 2, 2)), []
    options = {"kmesh": (6, 4, 2), "qmesh": (3, 2, 2)}
    expected = energies(mf, **options)
    monkeypatch.setattr(fluid.BandPairs, "__getstate__", lambda self: sent.append(1) or vars(self), raising=False)
    with ProcessPoolExecutor(1) as pool:
        assert energies(mf, executor=pool, **options) == approx(expected, abs=1e-12)
    assert len(sent) == 1


def test_a_checkpoint_holds_the_exchange_too_and_tells_the_options_apart(tmp_path, monkeypatch):
    path = tmp_path / "q.json"
    variants = [{}, {"window": 0.05}, {"kmesh": (4, 2, 2), "qmesh": (1, 1, 1)}]
    first = [energies(soft_metal(), chkfile=path, **options) for options in variants]
    assert len(checkpoint.read(path)) == 6
    monkeypatch.setattr(q_loop, "run", None)
    assert np.array_equal([energies(soft_metal(), chkfile=path, **options) for options in variants], first)


def test_an_equation_of_state_has_no_steps():
    scanner = soft_metal().CMRPA(fluids="feynman", omega=0.5).as_scanner()
    constants, values = np.linspace(4.0, 4.12, 7), []
    for a in constants:
        scanner(soft_metal_cell(a))
        values.append(scanner.e_corr_lr + scanner.exchange(0.5))
    assert np.polynomial.Polynomial.fit(constants, values, 3)(constants) == approx(values, abs=0.1e-3 / 27.211)


def test_the_extrapolation_finds_a_high_cutoff():
    cm = soft_metal().CMRPA(fluids="feynman", ke_cutoff=7)
    limit, error = cm.extrapolate()
    assert limit == approx(cm.copy().set(ke_cutoff=16).extrapolate()[0], abs=error)
    assert error < abs(limit - cm.kernel())


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"qmesh": (3, 2, 2)}, ValueError, r"\[1, 2\] by \[1, 2\] by \[1, 2\]"),
        ({"window": 8}, ValueError, "beyond the bands at hand"),
        ({"soft_window": 8}, ValueError, "beyond the bands at hand"),
        ({"soft_window": 0.1, "window": 0.1}, ValueError, "neither a window"),
        ({"window": -1}, ValueError, "zero or positive"),
        ({"taper": 2}, ValueError, "from 0 to 1"),
        ({"order": 3}, ValueError, "fluids='orbital'"),
        ({"ke_cutoff": 900}, MemoryError, r"needs about \d+ MB"),
        ({"kmesh": (400, 400, 400)}, MemoryError, r"needs about \d+ MB"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        energies(soft_metal(), **options)


def test_what_a_metal_cannot_have(log):
    with pytest.raises(NotImplementedError, match="infinite"):
        soft_metal().CMRPA(**QUICK).dielectric_tensor()
    with pytest.raises(ValueError, match="q = 0"):
        soft_metal().CMRPA(**QUICK).bare_modes()
    sharp = soft_metal().undo_smearing()
    sharp.mo_occ = [2.0 * (occupations > 1) for occupations in sharp.mo_occ]
    with pytest.raises(NotImplementedError, match="no smearing"):
        energies(sharp)
    energies(soft_metal(), **log)
    assert "too coarse for a metal" in log["stdout"].getvalue()


def test_a_window_at_small_q_needs_k_points_that_resolve_the_smearing(log):
    cm = soft_metal().CMRPA(**QUICK, **log)
    cm.plasmon_dispersion([0.5, 0, 0])
    assert "too far for a smearing" not in log["stdout"].getvalue()
    cm.set(window=0.05).plasmon_dispersion([0.5, 0, 0])
    assert "too far for a smearing of 0.02" in log["stdout"].getvalue()


def test_layers_get_a_denser_q_mesh(log):
    cell = gto.M(a=np.diag([2.05, 2.05, 5]), atom="He", basis=[[0, [0.3, 1]]], pseudo="gth-pade", mesh=[7, 7, 15])
    cm = dft.RKS(cell.set(verbose=0), xc=LDA).run().CMRPA(**QUICK, kmesh=(16, 16, 2), **log)
    assert cm.qmesh_used == (8, 8, 1)  # 4 is 0.41/bohr, which would do in a bulk crystal
    cm.set(kmesh=(8, 8, 2)).kernel()
    assert "spacing of 0.35/bohr" in log["stdout"].getvalue()
