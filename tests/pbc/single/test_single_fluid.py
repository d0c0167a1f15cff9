"""One fluid on plane waves. The reference values come from separate, unpublished code of our own."""

import copy

import numpy as np
import pytest
import scipy.linalg
from crystals import LDA, ONE_FLUID, converge, dielectric_constants, fcc, silicon, soft_argon, soft_cell
from pyscf.dft import libxc
from pyscf.gto import ft_ao
from pyscf.pbc import dft, gto, tools
from pyscf.pbc.gto import pseudo
from pytest import approx

from pyscf_cm.core import modes
from pyscf_cm.pbc.hosts.gaussian import pseudopotential
from pyscf_cm.pbc.reciprocal import plane_waves, qmesh
from pyscf_cm.pbc.single import fields, single_fluid


@pytest.mark.parametrize(
    ("mean_field", "e_tot", "options", "energy", "epsilon"),
    [
        (silicon, -7.772996, {"ke_cutoff": 6}, -0.244298, (4.3323, 5.2434)),
        (silicon, -7.772996, {"ke_cutoff": 6, "omega": 0.5}, -0.062679, (4.8719, 5.2434)),
        (lambda: silicon("pbe", "gth-pbe"), -7.712643, {"ke_cutoff": 6}, -0.244361, (4.3237, 5.2393)),
        (lambda: converge(fcc("He", 4.0, 41), [2, 2, 2]), -2.832836, {"ke_cutoff": 10}, -0.057977, (1.1661, 1.1973)),
    ],
    ids=["Si", "Si-omega", "Si-PBE", "He"],
)
def test_reference_values(mean_field, e_tot, options, energy, epsilon):
    mf = mean_field()
    cm = mf.CMRPA(qmesh=(2, 2, 2), **options).run()
    assert mf.e_tot == approx(e_tot, abs=1e-6)
    assert cm.e_corr_lr == approx(energy, abs=1e-5)
    assert dielectric_constants(cm) == approx(epsilon, abs=5e-4)


def test_uniform_gas():
    """Six plane waves stand for the Fermi sphere exactly."""
    lattice, mesh, cutoff, k = plane_waves.Lattice(7.0 * np.eye(3)), (12, 12, 12), 1.5, 2 * np.pi / 7
    miller = np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
    gas = plane_waves.Bands(np.zeros(3), miller, k * miller, np.eye(6) / 7**1.5, np.ones(6), np.full(6, k**2 / 2))
    spin = single_fluid.tabulate(fields.products(gas, mesh), [], lattice, mesh, cutoff)
    q = np.array([0.1, 0.2, 0.3])
    bare = single_fluid.SingleFluid(lattice, cutoff, None, [spin]).modes_at(q)
    fermi2, square = 5 / 3 * k**2, np.sort((lattice.sphere(q, cutoff)[1] ** 2).sum(axis=1))
    charged, longitudinal = bare.self_interaction > 1e-8, 3 / 5 * fermi2 * square + square**2 / 4
    assert bare.omega2[charged] == approx(longitudinal)
    assert bare.omega2[~charged] == approx(np.repeat(fermi2 * square / 5, 2))
    plasma2, omega = 4 * np.pi * 6 / 7**3, np.sqrt(longitudinal)
    exact = ((np.sqrt(longitudinal + plasma2) - omega) / 2 - plasma2 / (4 * omega)).sum()
    assert modes.correlation_energy(bare) == approx(exact)


def test_a_supercell_at_gamma_equals_the_primitive_cell():
    cell = soft_cell()
    double = tools.super_cell(cell, [2, 1, 1])
    double.mesh = [38, 19, 19]
    primitive = converge(cell, [2, 1, 1]).CMRPA(ke_cutoff=2, qmesh=(2, 1, 1), omega=0.5)
    supercell = dft.RKS(double, xc=LDA).run(conv_tol=1e-10).CMRPA(ke_cutoff=2, qmesh=(1, 1, 1), omega=0.5)
    assert supercell.kernel() / 2 == approx(primitive.kernel(), abs=1e-6)
    assert supercell.e_hf / 2 == approx(primitive.e_hf, abs=1e-5)


def test_reducing_the_q_mesh_changes_nothing(monkeypatch, log):
    reduced = silicon().CMRPA(ke_cutoff=2, **log).kernel()
    assert "qmesh = (3, 3, 3): 6 independent" in log["stdout"].getvalue()
    monkeypatch.setattr(qmesh, "true_rotations", lambda ground: [])
    assert silicon().CMRPA(ke_cutoff=2).kernel() == approx(reduced, abs=1e-6)


def test_the_symmetry_is_that_of_the_ground_state_not_of_the_lattice():
    counts = [len(qmesh.true_rotations(soft_argon(mesh).CMRPA().ground_state())) for mesh in ((2, 2, 2), (2, 1, 1))]
    assert counts == [48, 12]


def test_spin_on_a_closed_shell_changes_nothing():
    restricted = soft_argon().CMRPA(omega=0.5, **ONE_FLUID)
    unrestricted = converge(soft_cell(), [2, 2, 2], method=dft.KUKS).CMRPA(omega=0.5, **ONE_FLUID)
    assert [unrestricted.kernel(), unrestricted.e_hf] == approx([restricted.kernel(), restricted.e_hf], abs=1e-7)
    assert unrestricted.dielectric_tensor() == approx(restricted.dielectric_tensor(), abs=1e-6)


def test_an_open_shell_is_the_same_with_its_spins_swapped():
    def energy(spin):
        basis = {"H": [[0, [0.8, 0.5], [0.2, 0.6]]]}
        cell = gto.M(a=3.5 * np.eye(3), atom="H", basis=basis, pseudo="gth-pade", mesh=[21] * 3, spin=spin, verbose=0)
        return dft.UKS(cell, xc="pbe").run().CMRPA(**ONE_FLUID).kernel()

    assert energy(-1) == approx(energy(1), abs=1e-9)
    assert -0.03 < energy(1) < -0.005  # a free atom has -0.02


def test_a_shifted_k_mesh_gives_nearly_the_same():
    cell = soft_cell()
    mf = dft.KRKS(cell, cell.make_kpts([2, 2, 2], scaled_center=[0.25] * 3), xc=LDA).run()
    assert mf.CMRPA(**ONE_FLUID).kernel() == approx(soft_argon((3, 3, 3)).CMRPA(**ONE_FLUID).kernel(), abs=1e-4)


def plain_energy(mf, q, cutoff):
    """The commutator form as it is defined: a dense Hamiltonian at each k + q, from PySCF's potentials. For LDA."""
    cell, mesh = mf.cell, np.array([30] * 3)
    lattice = plane_waves.Lattice(cell.lattice_vectors())
    waves = cell.get_Gv(mesh)
    n = mf.get_rho(mf.make_rdm1(), dft.UniformGrids(cell).set(mesh=mesh))
    density = tools.fft(n, mesh) / n.size
    potential = tools.fft(libxc.eval_xc(LDA, n)[1][0], mesh) / n.size + tools.get_coulG(cell, mesh=mesh) * density
    potential -= pseudo.get_vlocG(cell, waves)[0] / cell.vol

    def matrix(spectrum, miller):
        return spectrum.reshape(mesh)[tuple((miller[:, None] - miller).T)].T

    fields, wavevectors = lattice.sphere(q, cutoff)
    stiffness = 0
    for k, orbitals, filling, levels in zip(mf.kpts, mf.mo_coeff, mf.mo_occ, mf.mo_energy, strict=True):
        miller, total = lattice.sphere(cell.get_scaled_kpts(k) + q, 36)
        (atom,) = pseudopotential.projectors(cell)
        beta = atom.transform(total)
        hamiltonian = np.diag((total**2).sum(axis=1) / 2) + matrix(potential, miller)
        hamiltonian += beta.T @ atom.coupling @ beta.conj() / cell.vol
        psi = np.array([ft_ao.ft_ao(cell, total - wave) @ orbitals for wave in wavevectors]) / cell.vol
        for band, (f, level) in enumerate(zip(filling, levels, strict=True)):
            g = (1j * (total.T[:, None] - wavevectors.T[:, :, None] / 2) * psi[:, :, band]).reshape(-1, len(total))
            stiffness += 2 * f / len(mf.kpts) * g.conj() @ (hamiltonian @ g.T - level * g.T)
    mass = matrix(density, fields)
    omega2, vectors = scipy.linalg.eigh(stiffness, np.kron(np.eye(3), mass))
    coupling = np.hstack((wavevectors.T / np.linalg.norm(wavevectors, axis=1))[:, :, None] * mass) @ vectors
    return modes.correlation_energy(modes.Modes(omega2, np.sqrt(4 * np.pi) * coupling))


def test_a_metal_gives_the_plain_sum_over_k_with_a_warning_and_has_no_orbital_fluids(log):
    cell = fcc("Al", 4.05, 19)
    mf = dft.KRKS(cell, cell.make_kpts([2, 2, 2]), xc=LDA).smearing(0.03).run(conv_tol=1e-10)
    energy = mf.CMRPA(ke_cutoff=2, qmesh=(1, 1, 1), **log).kernel()
    assert energy == approx(plain_energy(mf, np.full(3, 0.5), 2), abs=1e-6)
    assert "This is a metal" in log["stdout"].getvalue()
    with pytest.raises(NotImplementedError, match="fluids='single'"):
        mf.CMRPA(fluids="orbital").kernel()


@pytest.mark.parametrize(("kmesh", "warned"), [((1, 1, 1), True), ((3, 3, 3), False)])
def test_epsilon_from_too_few_k_points_is_flagged(kmesh, warned, log):
    soft_argon(kmesh).CMRPA(**ONE_FLUID, **log).dielectric_tensor()
    assert ("too few k points" in log["stdout"].getvalue()) == warned


@pytest.mark.slow
def test_extrapolation_foretells_a_higher_cutoff():
    cm = silicon().CMRPA(ke_cutoff=6, qmesh=(1, 1, 1)).run()
    before, (limit, error) = cm.e_corr, cm.extrapolate()
    assert (cm.e_corr, cm.ke_cutoff) == (before, 6)
    assert cm.run(ke_cutoff=11).e_corr == approx(limit + (before - limit) * (6 / 11) ** 1.5, abs=error / 2)
    assert error < 0.05 * abs(limit)


def test_a_shifted_zero_of_the_potential_is_refused():
    mf = copy.copy(soft_argon())
    mf.mo_energy = [levels + 1e-3 for levels in mf.mo_energy]
    with pytest.raises(RuntimeError, match="zero disagrees"):
        mf.CMRPA(**ONE_FLUID).kernel()
