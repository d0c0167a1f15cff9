"""Jellium slabs. The reference values, in mHa per electron, come from separate, unpublished code of our own."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.integrate
from hypothesis import given
from hypothesis import strategies as st
from pyscf.dft import libxc
from pytest import approx

from pyscf_cm import CMRPA, jellium
from pyscf_cm.jellium import LDA, Slabs

TABLE = [  # E_LDA, E_x^LDA, E_x, E_c^lr, E_c^sr, E (CM), E_c^dRPA
    (Slabs(1.25, 3), 213.42196, -308.28845, -312.95329, -3.30045, -43.36640, 216.04102, -63.589),
    (Slabs(1.25, 3, 2), 214.04362, -313.67535, -316.81865, -3.70726, -43.96698, 216.57327, -65.843),
    (Slabs(1.25, 3, 3.5), 212.89038, -309.08295, -312.92876, -3.62053, -43.52202, 215.36921, -64.766),
    (Slabs(2.07, 5), -13.17590, -195.18081, -198.13157, -2.24965, -37.01187, -11.95538, -54.530),
    (Slabs(2.07, 5, 1.5), -14.89293, -200.22702, -201.83411, -2.55656, -37.71863, -13.70300, -56.724),
]


@pytest.mark.parametrize("row", TABLE, ids=lambda row: str(row[0]))
def test_reference_values(row):
    mf = LDA(row[0]).run()
    cm = mf.CMRPA().run()
    ours = [
        mf.e_tot,
        mf.ground_state.density().energy("LDA_X,"),
        mf.exact_exchange(),
        cm.e_corr_lr,
        cm.e_corr_sr,
        cm.e_tot,
    ]
    assert 1e3 * np.array(ours) == approx(row[1:7], abs=1e-4)
    assert 1e3 * mf.RPA().kernel() == approx(row[7], abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rs", "width", "method", "expected"),
    [
        (1.25, 3, "lda", (3.377, 0.5347, 0.448)),
        (1.25, 3, "cm", (3.377, 0.6750, 0.452)),
        (1.25, 3, "rpa", (3.308, 0.780, 0.545)),
        (2.07, 5, "lda", (1.567, 1.7201, 1.301)),
        (2.07, 5, "cm", (1.565, 1.7503, 1.225)),
        (2.07, 5, "rpa", (1.567, 1.944, 1.267)),
    ],
)
def test_table_one(rs, width, method, expected):
    gaps = round(expected[0], 1) + np.array([-0.3, 0, 0.3]) if method == "rpa" else None
    curve = jellium.binding_curve(rs, width, method, gaps)
    ours = curve.equilibrium_gap, 1e3 * curve.binding_energy, 1e3 * curve.stiffness
    assert ours == approx(expected, abs=0.005 if method == "rpa" else 0.001)


@given(st.floats(1, 6), st.floats(1, 40), st.none() | st.floats(0, 30))
def test_the_ground_state_converges_unaided_and_is_neutral(rs, width, gap):
    mf = LDA(Slabs(rs, width, gap)).run()
    z = np.linspace(0, mf.slabs.wall, 4001)
    assert 2 * scipy.integrate.simpson(mf.ground_state.density_at(z), x=z) == approx(mf.slabs.electrons, rel=1e-6)
    assert mf.CMRPA().run().e_corr_lr < 0


def test_no_gap_is_one_slab_of_twice_the_width():
    touching, whole = (LDA(slabs).run().CMRPA().e_tot for slabs in (Slabs(2, 4, 0), Slabs(2, 8)))
    assert touching == approx(whole, abs=1e-8)


@pytest.mark.slow
def test_a_thick_slab_tends_to_the_uniform_gas():
    """The surfaces add a term in 1/width, which a fit over the quantum oscillations takes out."""
    rs = 4.0
    gas = Slabs(rs, 1)
    fermi, density = gas.fermi_wavevector, gas.density
    widths = np.pi / fermi * np.array([4, 8])
    values = []
    for width in widths:
        mf = LDA(Slabs(rs, width)).run()
        values.append([mf.e_tot, mf.exact_exchange(), mf.CMRPA(omega=0.5).run().e_corr_lr, mf.RPA().kernel()])

    def fluid(k):
        bare, w = np.sqrt(0.6 * fermi**2 * k**2 + k**4 / 4), 4 * np.pi * density * np.exp(-(k**2))
        return k**2 * ((np.sqrt(bare**2 + w) - bare) / 2 - w / (4 * bare)) / (2 * np.pi**2 * density)

    xc, drpa = (libxc.eval_xc(name, np.array([density]))[0][0] for name in ("LDA_X,LDA_C_PW", ",LDA_C_PW_RPA"))
    expected = [0.3 * fermi**2 + xc, -0.75 * fermi / np.pi, scipy.integrate.quad(fluid, 0, 10)[0], drpa]
    assert 2 * np.array(values[1]) - values[0] == approx(expected, abs=3e-4)


@pytest.mark.parametrize("rs", [2, 3, 4, 5, 6])
def test_the_five_halves_law(rs):
    near, far = (jellium.far_interaction(rs, 12.8, gap) for gap in (1e4, 2e4))
    length, electrons = 2e4 + 12.8, 2 * 12.8 * 3 / (4 * np.pi * rs**3)
    assert np.log(far / near) / np.log(length / (1e4 + 12.8)) == approx(-2.5, abs=0.02)
    assert far == approx(-0.008883 / np.sqrt(electrons) * length**-2.5, rel=0.01)
    assert far == approx(jellium.asymptotic_law(rs, 12.8, 2e4), rel=0.01)


@pytest.mark.parametrize(
    ("rs", "width", "omega", "ratios"),
    [
        (1.25, 3, None, (1.314, 1.051, 1.005)),
        (1.25, 3, "auto", (1.510, 1.078, 1.008)),
        (2, 12.8, "auto", (2.967, 1.209, 1.021)),
    ],
)
def test_the_approach_to_the_law(rs, width, omega, ratios):
    gaps = np.array([50, 300, 3000]) - width
    ours = [jellium.far_interaction(rs, width, gap, omega) / jellium.asymptotic_law(rs, width, gap) for gap in gaps]
    assert ours == approx(ratios, abs=2e-3)


@pytest.mark.parametrize(("omega", "tolerance"), [("auto", 0.003), (None, 0.012)])
def test_far_interaction_meets_subtracted_totals(omega, tolerance):
    pair, single = (LDA(Slabs(1.25, 3, gap)).run().CMRPA(omega=omega).run().e_corr_lr for gap in (20, None))
    assert jellium.far_interaction(1.25, 3, 20, omega) == approx(pair - single, rel=tolerance)


@pytest.mark.parametrize("sr_xc", ["pbe", "lda", "gould-dobson"])
def test_a_large_omega_is_the_full_range(sr_xc):
    mf = LDA(Slabs(2.07, 5)).run()
    assert mf.CMRPA(omega=300, sr_xc=sr_xc).e_tot == approx(CMRPA(mf, omega=None).e_tot, abs=2e-5)


def test_a_curve_without_a_minimum_invents_none(capsys):
    curve = jellium.binding_curve(1.25, 3, "lda", gaps=[5, 6, 7])
    assert curve.equilibrium_gap is curve.binding_energy is curve.stiffness is None
    assert "no minimum" in "".join(capsys.readouterr())


def test_an_executor_changes_nothing():
    with ThreadPoolExecutor(2) as pool:
        spread, plain = (jellium.binding_curve(2.07, 5, "CM", [2, 1, 1.5], executor) for executor in (pool, None))
    assert list(spread.gaps) == [2, 1, 1.5]
    assert [*spread.energies, spread.stiffness] == approx([*plain.energies, plain.stiffness], abs=1e-10)


def test_a_stale_result_is_never_returned():
    mf = LDA(Slabs(2, 4)).run()
    cm = mf.CMRPA().run()
    assert cm.set(omega=0.3).e_corr is None
    assert cm.e_tot == mf.CMRPA(omega=0.3).e_tot
    mf.slabs = Slabs(2, 5)
    with pytest.raises(RuntimeError, match="changed"):
        cm.kernel()


@pytest.mark.parametrize("bad", [-1, np.nan, np.inf, "3"])
@pytest.mark.parametrize("name", ["rs", "width", "gap"])
def test_bad_slabs(name, bad):
    with pytest.raises(ValueError, match=name):
        Slabs(**{"rs": 2, "width": 3, "gap": 1, name: bad})


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Slabs(2, 3, 1e5), ValueError, "far_interaction"),
        (lambda: jellium.binding_curve(2, 3, gaps=[1, 1e5]), ValueError, "far_interaction"),
        (lambda: jellium.far_interaction(2, 3, 10), ValueError, "too small"),
        (lambda: jellium.far_interaction(6, 3, 50), ValueError, "at least 72"),
        (lambda: jellium.binding_curve(2, 3, "mp2"), ValueError, "'lda', 'cm', 'rpa'"),
        (lambda: LDA(Slabs(2, 3)).CMRPA().kernel(), RuntimeError, "never run"),
        (lambda: LDA(Slabs(2, 3), max_cycle=2).run().CMRPA().kernel(), RuntimeError, "did not converge"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_the_cm_energy_obeys_max_memory_and_reports_progress(log):
    mf = jellium.LDA(jellium.Slabs(2.07, 5, 2)).run()
    with pytest.raises(MemoryError, match="MB"):
        mf.CMRPA(omega=None, max_memory=1).kernel()
    tight = mf.CMRPA(max_memory=30, stdout=log["stdout"], verbose=4).kernel()
    assert tight == approx(mf.CMRPA().kernel(), abs=1e-12)
    assert "wavevectors" in log["stdout"].getvalue()
