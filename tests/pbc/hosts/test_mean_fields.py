"""Periodic mean fields that mean the same give the same, in a scanner and after a pickle too."""

import gc
import pickle

import numpy as np
import pytest
from crystals import (
    LDA,
    ORBITAL_FLUIDS,
    converge,
    on_symmetric_mesh,
    soft_argon,
    soft_cell,
    soft_metal,
    soft_metal_cell,
)
from pyscf import dft as molecular_dft
from pyscf import gto as molecular_gto
from pyscf.pbc import dft, gto
from pyscf.pbc.lib import chkfile
from pytest import approx

from pyscf_cm.pbc import exchange

QUICK = {"ke_cutoff": 1, "qmesh": (1, 1, 1)}


def on_points(scaled):
    cell = soft_cell()
    return dft.KRKS(cell, cell.get_abs_kpts(scaled), xc=LDA).run(conv_tol=1e-10)


@pytest.mark.slow
def test_e_hf_does_not_depend_on_how_the_k_points_are_written():
    plain = soft_argon()
    scaled = plain.cell.get_scaled_kpts(plain.kpts)
    scaled[-1] *= -1
    rewritten = on_points(scaled[::-1])
    assert plain.CMRPA().e_hf == approx(plain.to_hf().energy_tot(plain.make_rdm1()), abs=1e-7)
    for options in ({}, {"omega": 0.5}, {"exxdiv": "vcut_ws"}, {"exxdiv": "vcut_ws", "omega": 0.5}):
        assert rewritten.CMRPA(**options).e_hf == approx(plain.CMRPA(**options).e_hf, abs=1e-6)


def test_k_points_that_are_no_mesh_have_no_total_energy():
    cm = on_points([[0, 0, 0], [0.5, 0, 0], [0.1, 0.3, 0]]).CMRPA(**QUICK)
    with pytest.raises(NotImplementedError, match="uniform mesh"):
        _ = cm.e_tot
    assert cm.e_corr is None


def test_the_users_own_potential_is_in_e_hf():
    cell, plain = soft_cell(), soft_argon((2, 1, 1))
    mf = dft.KRKS(cell, plain.kpts, xc=LDA)
    core = mf.get_hcore() + 0.1 * np.array(mf.get_ovlp())
    mf.get_hcore = lambda *_: core
    assert mf.run(conv_tol=1e-10).CMRPA().e_hf == approx(plain.CMRPA().e_hf + 0.1 * cell.nelectron, abs=1e-7)
    with pytest.raises(NotImplementedError, match="get_hcore"):
        mf.CMRPA(**ORBITAL_FLUIDS, kmesh=(3, 1, 1)).kernel()


def test_a_level_shift_does_not_reach_the_bands():
    plain = soft_argon((2, 1, 1))
    mf = dft.KRKS(plain.cell, plain.kpts, xc=LDA).run(conv_tol=1e-11, level_shift=0.2, conv_check=False)
    options = ORBITAL_FLUIDS | {"kmesh": (2, 2, 2)}
    expected = plain.CMRPA(**options).kernel()
    assert mf.CMRPA(**options).kernel() == approx(expected, abs=1e-6)
    assert mf.set(level_shift=0).CMRPA(**options).kernel() == approx(expected, abs=1e-6)


@pytest.mark.parametrize("omega", [0.03, 0.1, 0.25])
def test_truncated_exchange_is_converged_at_small_omega(omega, monkeypatch):
    cm = soft_argon().CMRPA(exxdiv="vcut_ws")
    energy = cm.exchange(omega)
    monkeypatch.setattr(exchange, "GAUSSIAN_REACH", 7 / omega)
    assert energy == approx(cm.exchange(omega), abs=5e-6)


MEAN_FIELDS = {
    "Gamma": lambda cell: dft.RKS(cell, xc=LDA),
    "Gamma, multigrid": lambda cell: dft.RKS(cell, xc=LDA).multigrid_numint(),
    "k points": lambda cell: dft.KRKS(cell, cell.make_kpts([2, 1, 1]), xc=LDA),
    "unrestricted, smeared": lambda cell: dft.KUKS(cell, cell.make_kpts([2, 1, 1]), xc=LDA).smearing(0.005),
    "multigrid": lambda cell: dft.KRKS(cell, cell.make_kpts([2, 1, 1]), xc=LDA).multigrid_numint(),
    "symmetry": lambda cell: on_symmetric_mesh(cell, [2] * 3),
    "symmetry, multigrid": lambda cell: on_symmetric_mesh(cell, [2] * 3).multigrid_numint(),
    "fitted": lambda cell: dft.KRKS(cell, cell.make_kpts([1, 1, 1]), xc=LDA).density_fit(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MEAN_FIELDS)
def test_scanners_and_pickles_outlive_the_mean_field_and_equal_a_fresh_one(name):
    def fresh(cell):
        return MEAN_FIELDS[name](cell).run(conv_tol=1e-10).CMRPA(**QUICK)

    smaller = soft_cell(5.0)
    smaller.mesh = [17] * 3
    first = fresh(soft_cell())
    stored, scanner, expected = pickle.dumps(first), first.as_scanner(), first.e_tot
    del first
    gc.collect()
    assert pickle.loads(stored).e_tot == approx(expected, abs=1e-8)
    assert scanner.e_tot == approx(expected, abs=1e-8)
    second = fresh(smaller)
    assert scanner(second.cell) == approx(second.e_tot, abs=1e-6)
    if name == "symmetry":
        with pytest.raises(ValueError, match="space_group_symmetry"):
            scanner(soft_cell())


def test_a_scanner_chooses_its_cutoff_anew_for_other_atoms():
    helium = gto.M(a=3 * np.eye(3), atom="He", basis=[[0, [0.25, 1]]], pseudo="gth-pade", mesh=[11] * 3, verbose=0)
    scanner = soft_argon((1, 1, 1)).CMRPA(qmesh=(1, 1, 1)).as_scanner()
    assert scanner.ke_cutoff > scanner.reset(helium).mf.run().CMRPA().ke_cutoff_used == scanner.ke_cutoff_used


def test_a_denser_mesh_from_multigrid_at_gamma():
    options = ORBITAL_FLUIDS | {"kmesh": (2, 2, 2)}
    mf = MEAN_FIELDS["Gamma, multigrid"](soft_cell()).run(conv_tol=1e-10)
    ours, plain = (own.CMRPA(**options).run() for own in (mf, soft_argon((1, 1, 1))))
    assert ours.e_corr == approx(plain.e_corr, abs=1e-6)
    hartree_fock = plain.e_hf - plain.mf.e_tot  # the two meshes give the pseudopotential different errors
    assert ours.e_hf - mf.e_tot == approx(hartree_fock, abs=1e-4)


def test_a_coulomb_fit_is_not_used_for_a_crystals_exchange():
    shells = molecular_gto.etbs([(0, 6, 0.2, 2)])
    mf = dft.RKS(soft_cell(), xc=LDA).density_fit(auxbasis={"Ar": shells}).run()
    assert mf.CMRPA().exchange(None) == approx(soft_argon((1, 1, 1)).CMRPA().exchange(None), abs=1e-3)


def test_a_molecular_class_on_a_cell_is_refused():
    with pytest.raises(TypeError, match=r"pyscf\.pbc\.dft"):
        molecular_dft.rks.RKS(soft_cell()).CMRPA()


def test_a_resumed_run_warns_as_the_first_did_and_clears_a_killed_write(tmp_path, log):
    options = ORBITAL_FLUIDS | {"chkfile": tmp_path / "run[1].json"}
    first = soft_argon((2, 1, 1)).CMRPA(**options, **log).run()
    (tmp_path / "run[1].json.12345.partial").write_text("{")
    assert soft_argon((2, 1, 1)).CMRPA(**options, **log).kernel() == first.e_corr
    warnings = [line for line in log["stdout"].getvalue().splitlines() if "too wide" in line]
    assert len(warnings) == 2 and warnings[0] == warnings[1] and "0 to do" in log["stdout"].getvalue()
    assert [path.name for path in tmp_path.iterdir()] == ["run[1].json"]


@pytest.mark.parametrize("atoms", ["C C", "B N"])
def test_a_crossing_between_the_k_points_is_found_but_a_gap_there_passes(atoms):
    a = np.array([[2.46, 0, 0], [-1.23, 2.46 * 3**0.5 / 2, 0], [0, 0, 5]])
    sites = list(zip(atoms.split(), np.array([[0, 0, 0], [1 / 3, 2 / 3, 0]]) @ a, strict=True))
    basis = [[0, [0.5, 1]], [1, [0.9, 0.5], [0.3, 0.6]]]
    cell = gto.M(a=a, atom=sites, basis=basis, pseudo="gth-pade", mesh=[15, 15, 27], verbose=0)
    cm = converge(cell, [4, 4, 1]).CMRPA(**ORBITAL_FLUIDS, coulomb="periodic")
    if atoms == "B N":
        assert len(cm.wannier_functions().centres) == 4
        return
    with pytest.raises(NotImplementedError, match="semimetal"):
        cm.kernel()


def test_a_miscounted_metal_gives_what_an_unrestricted_one_does(log):
    cell, options = soft_metal_cell().set(spin=1), {"fluids": "feynman", "omega": 0.5, "ke_cutoff": 3}
    right = dft.KUKS(cell, cell.make_kpts([3] * 3), xc=LDA).smearing(0.02).run(conv_tol=1e-11)
    for mf in (soft_metal((3, 3, 3)), on_symmetric_mesh(soft_metal_cell(), [3] * 3).smearing(0.02).run()):
        assert mf.CMRPA(**options, **log).e_tot == approx(right.CMRPA(**options).e_tot, abs=1e-5)
    assert "3.03704 electrons" in log["stdout"].getvalue() and np.sum(soft_metal((3, 3, 3)).mo_occ) == approx(82)
    with pytest.raises(ValueError, match="should hold 3"):
        converge(soft_metal_cell(), (1, 1, 1)).CMRPA().kernel()


@pytest.mark.parametrize(
    "options", [{"fluids": "feynman"}, {"fluids": "orbital", "order": 2}, {"fluids": "feynman", "exxdiv": "vcut_ws"}]
)
def test_a_cell_from_a_checkpoint(options, tmp_path):
    chkfile.save_cell(soft_cell(), str(tmp_path / "cell"))
    loaded = converge(chkfile.load_cell(str(tmp_path / "cell")), (2, 2, 2))
    ours, plain = (mf.CMRPA(omega=0.5, ke_cutoff=3, **options) for mf in (loaded, soft_argon()))
    assert ours.e_tot == approx(plain.e_tot, abs=1e-7)
