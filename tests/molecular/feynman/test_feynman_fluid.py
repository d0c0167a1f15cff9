"""The Feynman fluid against reference values from separate code of our own, exact results, and a slow twin."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from molecules import LDA, hartree_fock, kohn_sham, molecule, response
from pyscf import df, dft, gto, scf
from pyscf.data import elements
from pyscf.gw.rpa import RPA
from pytest import approx
from scipy.spatial.transform import Rotation

from pyscf_cm import RSH, WCM, InstabilityError
from pyscf_cm.molecular.feynman import field_sets, matrices
from pyscf_cm.molecular.feynman.fields import Fields

KCAL = 627.5095


def shells(*exponents):
    return [[angular, [a, 1.0]] for angular, own in enumerate(exponents) for a in own]


LIGHT = {
    "default": shells([0.1, 0.3, 0.9], [0.04, 0.12, 0.4], [0.15, 0.5], [0.3]),
    "H": shells([0.12, 0.45], [0.15, 0.5], [0.3]),
}
BIG = {
    "default": shells([0.03, 0.07, 0.15, 0.4, 2], [0.02, 0.05, 0.12, 0.3, 2], [0.04, 0.1, 0.25, 1], [0.08, 0.3], [0.2]),
    "H": shells([0.04, 0.12, 0.5], [0.03, 0.1, 0.4], [0.08, 0.3], [0.2]),
}
# Long range: light, big, and C6 in the light set. Full range in aug-cc-pVTZ-RI: the energy, alpha0, alpha and C6.
REFERENCES = {
    "H2": (-0.004260, -0.004272, 13.57, -0.07919, 6.981, 4.799, 9.78),
    "H2O": (-0.015372, -0.015440, 54.22, -0.42324, 12.875, 8.734, 40.58),
    "N2": (-0.029933, -0.030122, 91.37, -0.55444, 17.472, 10.369, 65.26),
    "Ar": (-0.019463, -0.019524, 77.25, -0.34387, 15.669, 10.091, 57.33),
    "H": (-0.001295, -0.001310, 7.21, -0.02020, 5.435, 4.493, 6.17),
    "O2": (-0.026541, -0.026831, 73.35, -0.68176, 15.225, 9.015, 53.42),
}


def fluid(mf, **options):
    return mf.CMRPA(fluids="feynman", **options).set_frozen()


@pytest.mark.parametrize("name", REFERENCES)
def test_reference_values(name):
    light, big, c6, full, *responses = REFERENCES[name]
    cm = fluid(kohn_sham(name), omega=0.5, auxbasis=LIGHT, grids=3)
    assert cm.long_range_correlation() == approx(light, abs=3e-6)
    assert cm.c6() == approx(c6, rel=1e-3)
    assert cm.set(auxbasis=BIG).long_range_correlation() == approx(big, abs=3e-6)
    assert cm.set(auxbasis="aug-cc-pvtz-ri", omega=None).kernel() == approx(full, abs=5e-5)
    assert response(cm) == approx(responses, rel=1e-3)


def test_an_active_core_would_stiffen_the_fluid_so_a_separated_range_freezes_it():
    cm = kohn_sham("H2O").CMRPA(fluids="feynman", omega=0.5, auxbasis=LIGHT, grids=3)
    assert cm.long_range_correlation() == approx(cm.copy().set_frozen().long_range_correlation(), abs=1e-12)
    assert cm.copy().set(frozen=0).long_range_correlation() == approx(-0.014575, abs=3e-6)
    assert cm.set(auxbasis="aug-cc-pvtz-ri", omega=None).kernel() == approx(-0.51003, abs=5e-5)


def test_fractional_occupations():
    mf = dft.RKS(molecule("O2", "aug-cc-pvdz", spin=0), xc="pbe").smearing(0.01).run()
    assert fluid(mf, omega=0.5, auxbasis=LIGHT, grids=3).long_range_correlation() == approx(-0.026493, abs=3e-6)


@pytest.mark.parametrize("name", ["H2O", "OH"])
def test_the_fluid_carries_exact_exchange(name):
    """Half the trace of S is E_x plus the self-energy omega / sqrt(pi) of each electron."""
    mf = hartree_fock(name)
    complete = gto.etbs([(angular, 6, 0.01, 2.7) for angular in range(7)])
    cm = mf.CMRPA(fluids="feynman", omega=0.5, frozen=0, auxbasis=complete, grids=2)
    bare = cm.bare_modes()
    trace = (bare.self_interaction / np.sqrt(bare.omega2)).sum() / 2
    density = np.reshape(mf.make_rdm1(), (-1, mf.mol.nao, mf.mol.nao))
    exact = -np.vdot(mf.get_k(dm=density, omega=0.5), density) * len(density) / 4
    assert trace / 2 - mf.mol.nelectron * 0.5 / np.sqrt(np.pi) == approx(exact, abs=1e-4)


def test_two_electrons_give_drpa():
    basis = gto.etbs([(0, 14, 0.05, 2.2), (1, 8, 0.1, 2), (2, 6, 0.15, 2), (3, 5, 0.25, 2)])
    mf = dft.RKS(molecule("He", basis), xc=LDA).run()
    fields = gto.etbs([(0, 9, 0.1, 2.2), (1, 7, 0.15, 2), (2, 5, 0.25, 2), (3, 4, 0.4, 2)])
    rpa = RPA(mf)
    rpa.with_df = df.DF(mf.mol, fields)
    assert fluid(mf, auxbasis=fields, grids=3).kernel() == approx(rpa.kernel(), rel=2e-3)


def test_extrapolation_reaches_the_limit_of_helium():
    """That of a radial solver, in which CM equals dRPA."""
    cm = fluid(kohn_sham("He", "aug-cc-pvqz", LDA))
    limit, error = cm.extrapolate()
    assert abs(limit + 0.08397) < error < 0.015 * abs(limit) < abs(cm.kernel() + 0.08397)


def test_the_fields_are_the_potentials_with_their_gradients():
    auxmol = gto.M(atom="C 0 0 0; O 0.3 0.5 1", basis={"C": "def2-universal-jkfit", "O": BIG["default"]}, verbose=0)
    points = np.random.default_rng(0).normal(size=(20, 3)) * np.geomspace(0.1, 10, 20)[:, None]
    for omega in (None, 0.5):
        fields, rows = Fields(auxmol, omega), np.arange(auxmol.nao + 3)
        with auxmol.with_range_coulomb(omega):
            exact = gto.intor_cross("int2c2e", auxmol, gto.fakemol_for_charges(points))
            exact /= np.sqrt(auxmol.intor("int2c2e").diagonal())[:, None]
        values = fields.on(points, rows)
        assert values[:-3, 0] == approx(exact, abs=1e-9)
        for axis, step in enumerate(1e-5 * np.eye(3), 1):
            slope = (fields.on(points + step, rows) - fields.on(points - step, rows))[:, 0] / 2e-5
            assert values[:, axis] == approx(slope, abs=1e-6)
        assert fields.on(points, rows[3::4]) == approx(values[3::4], abs=1e-14)


@pytest.fixture(scope="module")
def chain():
    return molecule("; ".join(f"N 0 {i % 2} {3.3 * i}; N 1.1 {i % 2} {3.3 * i}" for i in range(4))).HF().run()


def test_the_fast_sums_equal_the_plain_ones(chain):
    """The twin has canonical orbitals, all fields at all points, and the frequency integral."""
    cm = fluid(chain, omega=0.5, auxbasis=LIGHT)
    cm.grids = grids = dft.Grids(chain.mol).set(level=1).build()
    auxmol = df.make_auxmol(chain.mol, LIGHT["default"])
    fields, weights = Fields(auxmol, 0.5), grids.weights
    phi = fields.on(grids.coords, np.arange(auxmol.nao))
    core, valence = np.split(chain.mol.eval_gto("GTOval", grids.coords) @ chain.mo_coeff[:, :28], [8], axis=1)
    core = core @ np.linalg.inv(scipy.linalg.sqrtm((core.T * weights) @ core))
    valence = valence - core @ ((core.T * weights) @ valence)
    valence = valence @ np.linalg.inv(scipy.linalg.sqrtm((valence.T * weights) @ valence))
    psi, mass = np.hstack([core, valence]), 2 * weights * (valence**2).sum(axis=1)
    x = np.concatenate([(psi.T * (weights * own)) @ phi[:, 0].T for own in valence.T])
    gaps = (chain.mo_energy[:28] - chain.mo_energy[8:28, None]).ravel()
    s = (phi[:, 0] * mass) @ phi[:, 0].T - 2 * x.T @ x
    a = sum((phi[:, k] * mass) @ phi[:, k].T for k in (1, 2, 3)) / 2 - 2 * (x.T * gaps) @ x
    rows = np.linalg.solve(fields.metric_factor, s)
    nodes, measure = np.polynomial.legendre.leggauss(24)
    energy = 0.0
    for sigma, weight in zip((1 + nodes) / (1 - nodes), 2 * measure / (1 - nodes) ** 2, strict=True):
        b = 2 * (rows @ np.linalg.solve(a + 1j * sigma * s, rows.T)).real
        energy += weight * (np.linalg.slogdet(np.eye(len(b)) + b)[1] - np.trace(b)) / (2 * np.pi)
    assert cm.long_range_correlation() == approx(energy, abs=5e-7)


def test_thinning_out_the_fields_changes_nothing(chain, monkeypatch):
    cm = fluid(chain, omega=0.5)
    dense = cm.long_range_correlation()
    monkeypatch.setattr(matrices, "FEWEST_TO_THIN", 0)
    assert 0 < abs(cm.reset().long_range_correlation() - dense) < 1e-6


def test_the_atoms_shares_add_up_and_have_the_molecules_symmetry():
    for mf in (hartree_fock("H2O"), hartree_fock("O2")):
        cm = fluid(mf, omega=0.5)
        shares = cm.atomic_energies()
        assert shares.sum() == approx(cm.long_range_correlation(), abs=1e-8)
        assert shares[-1] == approx(shares[-2], abs=1e-8)


@pytest.mark.parametrize("omega", [0.5, None])
def test_distant_fragments_add(omega):
    whole = molecule("Ne 0 0 0; F 0 0 40; H 0 0 40.917").HF().run(conv_tol=1e-11)
    parts = [fluid(hartree_fock(name), omega=omega).long_range_correlation() for name in ("Ne", "HF")]
    assert fluid(whole, omega=omega).long_range_correlation() == approx(sum(parts), abs=3e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "second", "light", "big"),
    [
        ("Ne", "Ne 0 0 3.1", -0.120, -0.119),
        ("Ar", "Ar 0 0 3.76", -0.418, -0.425),
        ("Ar", "Ar 0 0 8", -0.0052, -0.0049),
        ("O -1.551007 -0.114520 0; H -1.934259 0.762503 0; H -0.599677 0.040712 0",
         "O 1.350625 0.111469 0; H 1.680398 -0.373741 -0.758561; H 1.680398 -0.373741 0.758561", -0.696, -0.686),
    ],
)  # fmt: skip
def test_reference_binding(first, second, light, big):
    calculation = WCM([molecule(own, "aug-cc-pvdz") for own in (first, second)])
    calculation.mf.set(conv_tol=1e-9).grids.level = 2
    fluids = calculation.interaction_energy().calculations

    def binding(**options):
        return KCAL * np.array([1, -1, -1]) @ [cm.set(**options).long_range_correlation() for cm in fluids]

    assert binding() == approx(big, abs=0.015, rel=0.01)
    assert [binding(auxbasis=own, grids=2) for own in (LIGHT, BIG)] == approx([light, big], abs=min(1e-3, -0.03 * big))


@pytest.mark.slow
def test_a_binding_curve_is_smooth():
    distances = np.linspace(3, 3.3, 9)
    mean_fields = (molecule(f"Ne 0 0 0; Ne 0 0 {r}", "aug-cc-pvdz").HF().run(conv_tol=1e-11) for r in distances)
    curve = [KCAL * fluid(mf, omega=0.5).long_range_correlation() for mf in mean_fields]
    assert np.polynomial.Polynomial.fit(distances, curve, 3)(distances) == approx(curve, abs=1e-4)


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_turning_and_moving_the_molecule_changes_nothing(seed):
    plain, random = hartree_fock("H2O"), np.random.default_rng(seed)
    turn = Rotation.from_rotvec(random.normal(size=3)).as_matrix()
    moved = plain.mol.set_geom_(plain.mol.atom_coords() @ turn.T + 20 * random.normal(size=3), "bohr", inplace=False)
    first, second = (fluid(mf, omega=0.5, grids=2) for mf in (plain, moved.HF().run(conv_tol=1e-11)))
    assert second.long_range_correlation() == approx(first.long_range_correlation(), abs=5e-7)
    assert second.polarizability() == approx(turn @ first.polarizability() @ turn.T, abs=2e-3)


@pytest.mark.parametrize("omega", [0.1, 0.5, 2.0, None])
def test_every_element_up_to_radon_has_fields_and_ghosts_have_none(omega):
    for symbol in elements.ELEMENTS[1:87]:
        mol = molecule(f"{symbol} 0 0 0; ghost-{symbol} 0 0 3", [[0, [1.0, 1.0]]], spin=None)
        for core_frozen in (True, False):
            auxmol = field_sets.default(mol, omega, core_frozen)
            assert auxmol.natm == 1 and {0, 1, 2} <= set(map(auxmol.bas_angular, range(auxmol.nbas)))


@pytest.mark.parametrize(("atom", "basis", "ecp"), [("Ar", "aug-cc-pvdz", None), ("Rn", "def2-svpd", "def2-svp")])
def test_the_default_fields_and_grid_are_converged(atom, basis, ecp):
    cm = fluid(RSH(molecule(atom, basis, ecp=ecp)).run(), omega=0.5)
    energy, c6 = cm.long_range_correlation(), cm.c6()
    assert energy == approx(cm.set(auxbasis=BIG, grids=3).long_range_correlation(), rel=0.01)
    assert c6 == approx(cm.c6(), rel=0.01)


def test_bad_input_is_refused():
    mf = hartree_fock("H2O")
    for options, error, text in [
        ({"order": 3}, ValueError, "order"),
        ({"window": 0.3}, ValueError, "window"),
        ({"mode_basis": "small"}, ValueError, "mode_basis"),
        ({"auxbasis": "no-such-basis"}, ValueError, "auxbasis"),
        ({"frozen": 5}, ValueError, "no active orbital"),
        ({"max_memory": 1}, MemoryError, "MB"),
    ]:
        with pytest.raises(error, match=text):
            mf.CMRPA(fluids="feynman", **options).kernel()
    inverted = scf.RHF(mf.mol).run()
    inverted.mo_energy = inverted.mo_energy + np.where(np.arange(mf.mol.nao) == 2, 50, 0)
    with pytest.raises(InstabilityError, match="set_frozen"):
        inverted.CMRPA(fluids="feynman", frozen=[0, 2]).kernel()
