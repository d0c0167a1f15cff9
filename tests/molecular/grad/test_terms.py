"""Each term's derivative alone, against differences of that term at fixed coefficients."""

import numpy as np
import pytest
from molecules import FEYNMAN, molecule
from pyscf import df, dft, lib, scf
from pytest import approx

from pyscf_cm.core import modes
from pyscf_cm.host import atoms
from pyscf_cm.molecular.feynman import derivative, fluid, orbitals
from pyscf_cm.molecular.grad import two_electron, xc
from pyscf_cm.molecular.grad.three_centres import ThreeCentres
from pyscf_cm.molecular.integrals.split_fit import SplitFit
from pyscf_cm.runtime.resources import Resources
from pyscf_cm.xc.functionals import Functional, Term

MOL = molecule("O 0.05 0.02 0.1; H 0.1 0.78 -0.47; H -0.07 -0.72 -0.5")
RESOURCES = Resources(4000, lib.logger.new_logger(MOL))
RANDOM = np.random.default_rng(3)
DIRECTION, Y = RANDOM.normal(size=(3, 3)), 0.1 * RANDOM.normal(size=(MOL.nao, 5))
STEP = 1e-4


def difference(function):
    return (function(STEP) - function(-STEP)) / (2 * STEP)


def moved(step):
    return atoms.placed(MOL, MOL.atom_coords() + step * DIRECTION)


@pytest.fixture(scope="module")
def mf():
    return scf.RHF(MOL).run(conv_tol=1e-10)


def grid_of(mol, **settings):
    return dft.Grids(mol).set(level=0, **settings).build()


@pytest.mark.parametrize("omega", [None, 0.0, 0.5, -0.3], ids=["J", "K", "long-range K", "short-range K"])
@pytest.mark.parametrize("fitted", [False, True], ids=["exact", "fitted"])
def test_coulomb_and_exchange(mf, omega, fitted):
    c = mf.mo_coeff[:, :5]
    first, second = c @ Y.T + Y @ c.T, c @ c.T

    def trace(step):
        own = SplitFit(moved(step)) if fitted else scf.RHF(moved(step))
        j, k = own.get_jk(dm=second, with_j=omega is None, with_k=omega is not None, omega=omega or None)
        return np.vdot(first, j if omega is None else k)

    source = two_electron.Fitted(SplitFit(MOL), omega, RESOURCES) if fitted else two_electron.Exact(mf, omega)
    gradient = source.coulomb_gradient(first, second) if omega is None else source.exchange_gradient([(c, Y)])
    assert np.vdot(gradient, DIRECTION) == approx(difference(trace), abs=2e-6)


@pytest.mark.parametrize(
    ("name", "settings"),
    [("lda", {}), ("pbe", {"becke_scheme": dft.gen_grid.stratmann}), ("r2scan", {"radii_adjust": None})],
)
def test_a_functional_and_its_kernel_on_a_moving_grid(mf, name, settings):
    c = mf.mo_coeff[:, :5]

    def evaluate(step, shift=0.0):
        own = c + shift * Y
        return dft.numint.NumInt().nr_rks(moved(step), grid_of(moved(step), **settings), name, 2 * own @ own.T)[1:]

    functional = xc.OnGrid(Functional([Term(1.0, name)]), grid_of(MOL, **settings))
    gradient, (applied,) = xc.slope(MOL, functional, [c], RESOURCES)
    assert np.vdot(gradient, DIRECTION) == approx(difference(lambda h: evaluate(h)[0]), abs=1e-6)
    assert applied == approx(evaluate(0)[1] @ c, abs=1e-7)
    kernel = xc.Kernel(MOL, functional, [c], RESOURCES)
    expected = difference(lambda h: 2 * np.vdot(Y, evaluate(h)[1] @ c))
    assert np.vdot(kernel.gradient([Y]), DIRECTION) == approx(expected, abs=1e-5)
    assert 2 * kernel.apply([Y])[0] == approx(difference(lambda h: evaluate(0, h)[1] @ c), abs=1e-5)


def problem_of(mf):
    cm = mf.CMRPA(**FEYNMAN, omega=0.5, frozen=1, grids=0)
    return cm.kind.problem(cm.job())


def energy(problem, matrices=None):
    return modes.correlation_energy(fluid.bare_modes(problem, matrices or fluid.matrices_of(problem), False))


def test_the_fluid_by_its_two_matrices(mf):
    problem = problem_of(mf)
    ((s, a, _),) = fluid.matrices_of(problem)
    ((by_s, by_a),), _ = derivative.by_matrices(problem, [(s[:-3, :-3].copy(), a[:-3, :-3].copy())])
    for adjoint, matrix, place in ((by_s, s, 0), (by_a, a, 1)):
        whole = np.triu(matrix) + np.triu(matrix, 1).T
        change = whole @ np.diag(np.linspace(0, 1, len(whole))) @ whole
        change /= np.linalg.norm(whole, 2)
        found = difference(lambda h, d=change, i=place: energy(problem, [(s + h * d * (1 - i), a + h * d * i, None)]))
        assert np.vdot(adjoint, change[:-3, :-3]) == approx(found, rel=1e-4)


def test_the_fluid_by_its_orbitals_fock_matrix_and_atoms(mf):
    problem = problem_of(mf)
    (spin,), slope = problem.spins, derivative.slope(problem)
    fock = Y[:5] + Y[:5].T
    fock[:4, 4:] = fock[4:, :4] = 0

    def changed(own, coefficients=0, matrix=0):
        spins = [orbitals.Occupied(spin.coefficients + coefficients, spin.occupations, spin.fock + matrix, spin.active)]
        return energy(own._replace(spins=spins))

    by_orbitals, by_fock = np.vdot(slope.spins[0].by_coefficients, Y), np.vdot(slope.spins[0].by_fock, fock)
    assert by_orbitals == approx(difference(lambda h: changed(problem, h * Y)), rel=1e-4)
    assert by_fock == approx(difference(lambda h: changed(problem, 0, 1e3 * h * fock)) / 1e3, rel=1e-3)
    by_atoms = difference(lambda h: changed(problem_of(scf.RHF(moved(h)).run())))
    assert np.vdot(slope.by_nuclei, DIRECTION) == approx(by_atoms, rel=1e-4)


@pytest.mark.parametrize("cart", [False, True])
def test_the_three_centre_integrals_against_those_of_pyscf(cart):
    mol = molecule("Li 0 0 0; H 0.4 0.9 1.3", {"Li": "cc-pvtz", "H": "6-31g"}, cart=cart)
    auxmol = df.make_auxmol(mol, {"Li": "def2-universal-jkfit", "H": "cc-pvtz"})
    own, fitting = atoms.owners(mol, mol), atoms.owners(mol, auxmol)
    left, right = RANDOM.normal(size=(mol.nao, mol.nao, 2)), RANDOM.normal(size=(2, auxmol.nao))
    left = left + left.swapaxes(0, 1)
    shares = 2 * np.einsum("kuvp,uvp->upk", df.incore.aux_e2(mol, auxmol, "int3c2e_ip1", comp=3), left @ right)
    expected = atoms.add_up(mol, fitting, shares.sum(axis=0)) - atoms.add_up(mol, own, shares.sum(axis=1))
    ours = ThreeCentres(mol, auxmol, fitting)
    found = ours.gradient(lambda rows: (left[rows], (ours.expand @ right.T).T), 2, None, RESOURCES)
    assert found == approx(expected, rel=1e-7)
