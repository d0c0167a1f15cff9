"""One mean field, wrapped, reordered and rewritten at random, gives the same energy or a deliberate error."""

import functools
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from molecules import FLUIDS, molecule
from pyscf import dft, gto, scf
from pytest import approx

ATOMS = [("F", (0, 0, 0)), ("H", (0.3, 0.2, 1.7))]
CLASSES = [scf.RHF, scf.UHF, scf.rohf.ROHF, lambda mol: dft.RKS(mol, xc="hf"), scf.GHF]
LARGE_FIT = gto.etbs([(0, 22, 0.1, 1.8), (1, 12, 0.1, 1.8), (2, 10, 0.1, 2), (3, 3, 0.4, 2)])
WRAPPERS = {
    "newton": lambda mf: mf.newton(),
    "fit": lambda mf: mf.density_fit(LARGE_FIT),
    "shift": lambda mf: mf.set(level_shift=0.2, conv_check=False),
    "no direct SCF": lambda mf: mf.set(direct_scf=False),
    "little memory": lambda mf: mf.set(max_memory=1000),
}


@functools.cache
def plain(kind, omega):
    return scf.RHF(molecule(ATOMS, unit="bohr")).run(conv_tol=1e-12).CMRPA(**FLUIDS[kind], omega=omega).e_tot


@pytest.mark.slow
@given(
    kind=st.integers(0, len(FLUIDS) - 1),
    omega=st.sampled_from([None, 0.5]),
    atoms=st.permutations(ATOMS),
    axes=st.permutations(range(3)),
    shift=st.floats(-20, 20),
    style=st.sampled_from(["plain", "labels", "shells", "sum", "far ghost"]),
    method=st.sampled_from(CLASSES),
    wrappers=st.lists(st.sampled_from(sorted(WRAPPERS)), unique=True, max_size=3),
    route=st.sampled_from(["direct", "pickle", "copy", "scanner"]),
    seed=st.integers(0, 99),
)
def test_the_energy_is_that_of_the_plain_mean_field(
    kind, omega, atoms, axes, shift, style, method, wrappers, route, seed
):
    atoms = [(symbol + "7" * (style == "labels"), np.array(place)[axes] + shift) for symbol, place in atoms]
    basis = {symbol: gto.load("6-31g", symbol) for symbol, _ in ATOMS} if style == "shells" else "6-31g"
    if style == "sum":
        mol = gto.conc_mol(*(molecule([atom], unit="bohr", spin=1) for atom in atoms))
    else:
        mol = molecule(atoms + [("ghost-H", (0, 0, 90))] * (style == "far ghost"), basis, unit="bohr")
    mf = functools.reduce(lambda mf, name: WRAPPERS[name](mf), wrappers, method(mol)).run(conv_tol=1e-12, max_cycle=200)
    order = np.random.default_rng(seed).permutation(np.shape(mf.mo_occ)[-1])
    mf.mo_coeff, mf.mo_occ, mf.mo_energy = (np.asarray(a)[..., order] for a in (mf.mo_coeff, mf.mo_occ, mf.mo_energy))
    try:
        cm = mf.CMRPA(**FLUIDS[kind], omega=omega)
    except NotImplementedError as error:
        assert method is scf.GHF and "mix the spins" in str(error)
        return
    cm = pickle.loads(pickle.dumps(cm)) if route == "pickle" else cm.copy() if route == "copy" else cm
    energy = cm.as_scanner()(mol) if route == "scanner" else cm.e_tot
    assert energy == approx(plain(kind, omega), abs=2e-5 if "fit" in wrappers else 1e-6)
