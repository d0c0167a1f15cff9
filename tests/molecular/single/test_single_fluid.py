"""One fluid on Gaussians. The reference values come from separate, unpublished code of our own."""

import numpy as np
import pytest
from molecules import LDA, ONE_FLUID, kohn_sham, molecule, response
from pyscf import dft, gto, scf
from pyscf.gw.rpa import RPA
from pytest import approx

from pyscf_cm import CMRPA, InstabilityError
from pyscf_cm.core import modes

PRESETS = [  # E_c, alpha_0, alpha, C6 on grid level 2
    ("He", "small", -0.07439, 1.7984, 1.4575, 1.4983),
    ("He", "medium", -0.07732, 1.8105, 1.4652, 1.5218),
    ("He", "large", -0.08238, 1.8109, 1.4655, 1.5332),
    ("Be", "large", -0.17675, 79.45, 32.44, 166.4),
    ("Ne", "small", -0.28866, 2.5077, 2.0783, 4.449),
    ("Ne", "medium", -0.35018, 2.5141, 2.0834, 4.466),
    ("Ne", "large", -0.39107, 2.5272, 2.0948, 4.490),
    ("Ar", "small", -0.44209, 10.865, 7.554, 34.41),
    ("Ar", "medium", -0.54968, 10.909, 7.572, 34.71),
    ("Ar", "large", -0.66588, 10.927, 7.585, 34.79),
    ("H2", "medium", -0.07753, 6.982, 4.806, 9.746),
    ("H2", "large", -0.08006, 6.989, 4.809, 9.781),
    ("H2O", "small", -0.27644, 8.432, 6.465, 25.51),
    ("H2O", "medium", -0.34070, 8.535, 6.525, 25.79),
    ("H2O", "large", -0.36868, 8.621, 6.589, 26.06),
    ("N2", "small", -0.33568, 10.919, 7.948, 39.44),
    ("N2", "medium", -0.45276, 11.445, 8.093, 40.23),
    ("N2", "large", -0.48801, 11.591, 8.158, 40.55),
]
LIMITS = {"He": -0.08397, "Be": -0.18299, "Ne": -0.41908, "Ar": -0.73861}  # from a radial solver


def reference_mean_field(name):
    return kohn_sham(name, "aug-cc-pvqz", LDA) if name in LIMITS else kohn_sham(name)


@pytest.mark.slow
@pytest.mark.parametrize("row", PRESETS, ids=lambda row: f"{row[0]}-{row[1]}")
def test_presets_give_the_reference_values(row):
    cm = reference_mean_field(row[0]).CMRPA(mode_basis=row[1], grids=2)
    assert cm.kernel() == approx(row[2], abs=1e-4)
    assert response(cm) == approx(row[3:], rel=2e-3)


@pytest.mark.parametrize("atom", LIMITS)
def test_extrapolation_reaches_the_basis_limit_and_changes_nothing(atom):
    cm = reference_mean_field(atom).CMRPA(mode_basis="small")
    before = cm.kernel()
    limit, error = cm.extrapolate()
    assert limit == approx(LIMITS[atom], rel=0.015)
    assert abs(limit - LIMITS[atom]) < error < 0.04 * abs(limit)
    assert (cm.e_corr, cm.mode_basis) == (before, "small")


def test_two_electrons_give_drpa():
    """At long range both bases are complete, so the two agree closely."""
    mol = molecule("He", {"He": gto.etbs([(0, 14, 0.04, 2.2), (1, 8, 0.04, 2), (2, 6, 0.06, 2), (3, 3, 0.15, 2)])})
    mf = dft.RKS(mol, xc=LDA).run()
    rpa = RPA(mf)
    rpa.with_df.auxbasis = {"He": gto.etbs([(angular, 7, 0.04, 2) for angular in range(4)])}
    rpa.with_df.auxmol = None
    with mol.with_range_coulomb(0.5):
        expected = rpa.kernel()
    assert mf.CMRPA(mode_basis="large", omega=0.5).run().e_corr_lr == approx(expected, rel=5e-3)


def test_hydrogen_atom_has_the_exact_polarizability():
    mf = scf.UHF(molecule("H", {"H": gto.etbs([(0, 16, 0.02, 2.0)])})).run()
    mf.mo_energy = np.array(mf.mo_energy)
    assert mf.CMRPA(mode_basis="large").polarizability(screened=False) == approx(4.5 * np.eye(3), abs=5e-3)


def test_harmonic_well_has_one_bright_mode_at_its_frequency():
    frequency = 0.8
    mol = molecule("He", {"He": [[0, [frequency / 2, 1]], [1, [frequency / 2, 1]]]}, charge=-6)
    mf = scf.RHF(mol)
    mf.mo_coeff, mf.mo_occ, mf.converged = np.eye(4), np.full(4, 2.0), True
    mf.mo_energy = frequency * np.array([1.5, 2.5, 2.5, 2.5])
    shells = gto.etbs([(angular, 12, 0.08, 1.4) for angular in range(3)])
    bare = mf.CMRPA(mode_basis={"He": shells}, grids=3).bare_modes()
    bright = abs(bare.omega2 - frequency**2) < 2e-3
    assert bare.oscillator_strengths[bright].sum() == approx(8, rel=2e-3)
    assert bare.oscillator_strengths[~bright].sum() < 0.02


@pytest.mark.parametrize("name", ["H2O", "OH", "Li"])
def test_f_sum_rule(name):
    mf = kohn_sham(name, "aug-cc-pvdz")
    assert np.trace(mf.CMRPA().polarizability(1e4)) * 1e8 / 3 == approx(mf.mol.nelectron, rel=5e-3)


def plain_modes(mf, basis, auxmol, grids):
    """The matrices as they are defined: no blocks, no screening, and PySCF's own Coulomb integrals."""
    second = np.array([[4, 5, 6], [5, 7, 8], [6, 8, 9]])
    psi = mf.mol.eval_gto("GTOval_sph_deriv2", grids.coords) @ mf.mo_coeff[:, mf.mo_occ > 0] * np.sqrt(2)
    keep = (psi[0] ** 2).sum(axis=1) > 1e-12
    psi, w, points = psi[:, keep], grids.weights[keep], grids.coords[keep]
    n = (psi[0] ** 2).sum(axis=1)
    dn = 2 * np.einsum("gi,agi->ag", psi[0], psi[1:4])
    tau = np.einsum("agi,mgi->amg", psi[1:4], psi[1:4])
    ddn = 2 * (np.einsum("gi,amgi->amg", psi[0], psi[second]) + tau)
    slope, bend = dn / n, ddn / n - dn[:, None] * dn / n**2
    p = (tau - dn[:, None] * dn / (4 * n)) / n
    force = np.einsum("amgi,agi->mg", psi[second], psi[1:4]) + np.einsum("mgi,aagi->mg", psi[1:4], psi[second])
    force = (force - (np.einsum("amg,ag->mg", ddn, slope) + dn * np.einsum("aag->g", bend)) / 4) / n
    phi = basis.eval_gto("GTOval_sph_deriv2", points)
    half = slope[:, :, None] / 2
    d, g = phi[1:4] - half * phi[0], phi[1:4] + half * phi[0]
    h = phi[second] + bend[..., None] / 2 * phi[0] + half[None] * phi[1:4, None] - half[:, None] * g[None]

    def integral(left, field, right):
        return left.T @ ((w * field)[:, None] * right)

    def block(m, k):
        total = sum(
            integral(h[a, m], 0.25, h[a, k]) + integral(d[a], p[m, k], d[a])
            + integral(d[a], p[k, a], d[m]) + integral(d[k], p[m, a], d[a])
            for a in range(3)
        )  # fmt: skip
        pulled = integral(phi[1 + m], force[k], phi[0]) + integral(phi[1 + k], force[m], phi[0])
        return total + (pulled + pulled.T) / 2

    values, vectors = np.linalg.eigh(integral(phi[0], 1, phi[0]))
    x = np.kron(np.eye(3), vectors[:, values > 1e-7] / np.sqrt(values[values > 1e-7]))
    omega2, vectors = np.linalg.eigh(x.T @ np.block([[block(m, k) for k in range(3)] for m in range(3)]) @ x)
    potentials = gto.mole.intor_cross("int2c2e", auxmol, gto.fakemol_for_charges(points))
    probed = potentials @ np.hstack(-(w * np.sqrt(n))[:, None] * g) @ x @ vectors
    dipoles = np.kron(np.eye(3), (w * np.sqrt(n)) @ phi[0]) @ x @ vectors
    coupling = np.linalg.solve(np.linalg.cholesky(auxmol.intor("int2c2e")), probed)
    return modes.drop_idle(modes.Modes(omega2, coupling, dipoles), "", 1e-4, 1e-3, 1e-3)


def test_the_tuned_path_equals_the_plain_one():
    from pyscf_cm.molecular.integrals import bases

    mf = kohn_sham("H2O", "aug-cc-pvdz")
    grids = dft.Grids(mf.mol).set(level=1).build()
    basis, auxmol = bases.single_fluid_bases(mf.mol, bases.mode_shells(mf.mol, "small"), "cc-pvtz-ri", None)
    plain = plain_modes(mf, basis, auxmol, grids)
    cm = mf.CMRPA(mode_basis="small", auxbasis="cc-pvtz-ri", grids=grids)
    assert cm.kernel() == approx(modes.correlation_energy(plain), abs=2e-6)
    assert cm.polarizability() == approx(modes.polarizability(plain), abs=2e-5)


def test_any_pyscf_basis_can_hold_the_modes():
    mf = kohn_sham("H2", "aug-cc-pvdz")
    assert mf.CMRPA(mode_basis="unc-aug-cc-pvqz").c6() == approx(mf.CMRPA(mode_basis="large").c6(), rel=0.02)


@pytest.mark.parametrize("symbol", ["Kr", "Xe"])
def test_heavy_atoms_are_stable_and_keep_their_electrons(symbol):
    mol = molecule(symbol, "def2-svpd", ecp={"Xe": "def2-svp"})
    cm = dft.RKS(mol, xc=LDA).run().CMRPA()
    assert cm.kernel() < -0.2
    assert cm.bare_modes().oscillator_strengths.sum() == approx(mol.nelectron, rel=0.01)


def test_an_instability_names_its_cause():
    bond = 0.629
    atoms = [("C", (0, 0, 0))] + [("H", bond * np.array(v)) for v in [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]]
    mf = dft.RKS(molecule(atoms, "ccecp-cc-pvdz", ecp="ccecp"), xc=LDA).run()
    with pytest.raises(InstabilityError, match="pseudopotential"):
        CMRPA(mf).kernel()


def test_the_log_warns_once_of_energy_differences(log):
    cm = kohn_sham("H2O", "aug-cc-pvdz").CMRPA(**ONE_FLUID, **log).run().run()
    cm.c6()
    assert log["stdout"].getvalue().count("WARN") == 1
    assert "not to be trusted" in log["stdout"].getvalue()


def test_two_electrons_and_range_separation_get_no_warning(log):
    kohn_sham("H2", "aug-cc-pvdz").CMRPA(**ONE_FLUID, **log).run()
    kohn_sham("H2O", "aug-cc-pvdz").CMRPA(omega=0.5, **ONE_FLUID, **log).run()
    assert "WARN" not in log["stdout"].getvalue()


@pytest.mark.parametrize("result", ["c6", "polarizability"])
def test_the_response_warns_of_a_basis_without_diffuse_functions(result, log):
    getattr(kohn_sham("H2O", "cc-pvdz").CMRPA(**ONE_FLUID, **log), result)()
    assert "no diffuse functions" in log["stdout"].getvalue()
