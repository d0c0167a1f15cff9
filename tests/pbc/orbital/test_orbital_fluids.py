"""One fluid per Wannier function. The reference values come from separate, unpublished code of our own."""

import copy

import numpy as np
import pytest
from crystals import LDA, ORBITAL_FLUIDS, converge, dielectric_constants, fcc, mean, silicon, soft_argon, soft_cell
from hypothesis import given
from hypothesis import strategies as st
from pyscf import dft as molecular_dft
from pyscf.pbc import dft, tools
from pytest import approx

from pyscf_cm.core import modes
from pyscf_cm.pbc.orbital import wannier
from pyscf_cm.pbc.reciprocal.plane_waves import Lattice
from pyscf_cm.pbc.reciprocal.supercell import Supercell


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mean_field", "order", "spread", "long_range", "energy", "epsilon"),
    [
        (silicon, 5, 16.07843, -0.102875, -0.361322, (4.6002, 5.6248)),
        (silicon, 3, 16.07843, -0.099157, -0.292592, (4.5114, 5.5524)),
        (lambda: converge(fcc("Ar", 5.26, 31), [2, 2, 2]), 5, 8.54580, -0.027676, -0.334607, (1.5592, 1.8006)),
    ],
    ids=["Si", "Si-order-3", "Ar"],
)
def test_reference_values(mean_field, order, spread, long_range, energy, epsilon):
    cm = mean_field().CMRPA(fluids="orbital", order=order, qmesh=(2, 2, 2))
    assert cm.kernel() == approx(energy, abs=5e-5)
    assert cm.wannier_functions().total_spread == approx(spread, abs=1e-4)
    assert dielectric_constants(cm) == approx(epsilon, abs=1e-3)
    assert cm.run(omega=0.5, ke_cutoff=4).e_corr_lr == approx(long_range, abs=1e-5)


@pytest.mark.slow
def test_displaced_silicon():
    mf = converge(fcc([("Si", (0, 0, 0)), ("Si", (1.45, 1.35, 1.30))], 5.431, 19), [3, 2, 2])
    cm, q = mf.CMRPA(fluids="orbital"), (0.1, 0.2, 0.3)
    assert cm.wannier_functions().total_spread == approx(18.52870, abs=1e-4)
    assert modes.correlation_energy(cm.bare_modes(q)) == approx(-0.358755, abs=5e-5)
    assert np.linalg.eigvalsh(cm.dielectric_tensor()) == approx([4.8584, 5.0371, 6.2426], abs=1e-3)
    assert mean(cm.dielectric_tensor(local_fields=False)) == approx(6.4582, abs=1e-3)
    assert modes.correlation_energy(cm.set(omega=0.5).bare_modes(q)) == approx(-0.131477, abs=1e-5)


def test_an_atom_in_a_box_is_the_molecular_codes_atom():
    """Helium's pseudopotential is local, as the molecular code takes every potential to be."""
    cell = fcc("He", 13.0, 45, {"He": [[0, [1.2, 0.6], [0.35, 0.5]]]})
    options = {"fluids": "orbital", "omega": 0.5, "order": 4}
    crystal = dft.RKS(cell, xc=LDA).run().CMRPA(ke_cutoff=3, qmesh=(2, 2, 2), **options).run()
    atom = molecular_dft.RKS(cell.to_mol(), xc=LDA).run().CMRPA(**options).run()
    bare = (mean(crystal.dielectric_tensor(local_fields=False)) - 1) * cell.vol / (4 * np.pi)
    assert bare == approx(mean(atom.polarizability(screened=False)), rel=1e-3)
    assert crystal.e_corr_lr == approx(atom.e_corr_lr, abs=2e-6)
    assert crystal.e_tot == approx(atom.e_tot, abs=1e-4)


@pytest.mark.slow
def test_a_doubled_cell_changes_nothing():
    double = tools.super_cell(soft_cell(), [2, 1, 1])
    double.mesh = [38, 19, 19]
    first = soft_argon().CMRPA(omega=0.5, **ORBITAL_FLUIDS)
    second = converge(double, [1, 2, 2]).CMRPA(omega=0.5, **ORBITAL_FLUIDS | {"qmesh": (1, 2, 2)})
    assert [second.kernel() / 2, second.e_hf / 2] == approx([first.kernel(), first.e_hf], abs=2e-6)
    assert second.dielectric_tensor() == approx(first.dielectric_tensor(), abs=1e-4)


def test_a_skewed_cell_changes_nothing():
    cell = soft_cell()
    skewed = cell.copy().build(a=np.array([[1, 0, 0], [0, 1, 0], [1, 1, 1]]) @ cell.a, mesh=[19, 19, 47])
    first, second = (mf.CMRPA(**ORBITAL_FLUIDS) for mf in (soft_argon(), converge(skewed, [2, 2, 2])))
    q = np.array([0.03, 0.1, 0.05])
    energies = [modes.correlation_energy(cm.bare_modes(cm.cell.get_scaled_kpts(q))) for cm in (first, second)]
    assert energies[1] == approx(energies[0], abs=1e-5)
    assert second.dielectric_tensor() == approx(first.dielectric_tensor(), abs=1e-4)


def test_phases_of_the_bands_do_not_matter():
    mf, random = copy.copy(silicon()), np.random.default_rng(0)
    mf.mo_coeff = [orbitals * np.exp(1j * random.uniform(0, 7, 8)) for orbitals in mf.mo_coeff]
    cm = mf.CMRPA(**ORBITAL_FLUIDS)
    assert cm.kernel() == approx(silicon().CMRPA(**ORBITAL_FLUIDS).kernel(), abs=1e-7)
    assert cm.wannier_functions().spreads == approx([2.2513] * 4, abs=1e-4)


def test_kmesh_takes_bands_in_the_fixed_potential():
    """A minimal basis leaves the potential nothing to change but the energies."""
    dense = soft_argon((3, 3, 3)).CMRPA(**ORBITAL_FLUIDS).dielectric_tensor()
    assert soft_argon().CMRPA(kmesh=(3, 3, 3), **ORBITAL_FLUIDS).dielectric_tensor() == approx(dense, abs=1e-4)
    assert abs(soft_argon().CMRPA(**ORBITAL_FLUIDS).dielectric_tensor() - dense).max() > 5e-4


def test_wide_wannier_functions_are_flagged(log):
    soft_argon((3, 3, 3)).CMRPA(**ORBITAL_FLUIDS, **log).run().dielectric_tensor()
    assert "WARN" not in log["stdout"].getvalue()
    silicon().CMRPA(**ORBITAL_FLUIDS, **log).run().dielectric_tensor()
    assert log["stdout"].getvalue().count("too wide") == 2


@pytest.mark.slow
def test_long_range_exchange_converges_with_the_k_mesh():
    coarse, fine = (soft_argon(mesh).CMRPA(fluids="orbital", omega=0.5) for mesh in ((2, 2, 2), (3, 3, 3)))
    truncated = [cm.exchange(0.5) for cm in (coarse, fine)]
    ewald = [cm.set(exxdiv="ewald").exchange(0.5) for cm in (coarse, fine)]
    assert truncated[1] == approx(ewald[1] + (ewald[1] - ewald[0]) * 8 / 19, abs=3e-4)  # Ewald's error is 1/N_k
    assert abs(np.diff(truncated)) < abs(np.diff(ewald)) / 2


@given(st.integers(0, 2**32 - 1))
def test_the_stencil_resolves_the_identity_on_any_lattice(seed):
    random = np.random.default_rng(seed)
    lattice = Lattice(np.eye(3) * 5 + np.triu(random.uniform(-9, 9, (3, 3)), 1))
    vectors, weights = Supercell(lattice, tuple(random.integers(1, 5, 3))).stencil()
    assert vectors.T * weights @ vectors == approx(np.eye(3), abs=1e-8)
    assert weights.min() > 0


def test_open_shells_and_shifted_meshes_are_refused():
    cell = soft_cell()
    with pytest.raises(NotImplementedError, match="fluids='single'"):
        dft.UKS(cell, xc=LDA).run().CMRPA(fluids="orbital").kernel()
    with pytest.raises(NotImplementedError, match="shifted"):
        dft.RKS(cell, cell.get_abs_kpts([0.25] * 3), xc=LDA).run().CMRPA(fluids="orbital").kernel()


def test_a_localisation_that_does_not_converge_is_an_error(monkeypatch):
    monkeypatch.setattr(wannier, "MOST_STEPS", 1)
    monkeypatch.setattr(wannier, "MOST_ROUNDS", 1)
    with pytest.raises(RuntimeError, match="did not converge"):
        silicon().CMRPA(fluids="orbital").kernel()
