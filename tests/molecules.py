"""Molecular mean fields that several test files share."""

import functools

import numpy as np
import pytest
from pyscf import dft, gto

from pyscf_cm.structure import xyz

WATER = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
GEOMETRIES = {
    "H2O": WATER,
    "H2": "H 0 0 0; H 0 0 0.7414",
    "N2": "N 0 0 0; N 0 0 1.098",
    "HF": "F 0 0 0; H 0 0 0.917",
    "OH": "O 0 0 0; H 0 0 0.970",
    "O2": "O 0 0 0; O 0 0 1.208",
}
UNPAIRED = {"H": 1, "OH": 1, "O2": 2, "Li": 1, "N": 3}
LDA = "lda,pw"
# Cheap settings for each kind of fluid, for tests that compare two calculations.
ONE_FLUID = {"mode_basis": "small", "auxbasis": "def2-universal-jkfit"}
ORBITAL_FLUIDS = {"fluids": "orbital", "order": 2, "auxbasis": "def2-universal-jkfit"}
FEYNMAN = {"fluids": "feynman", "auxbasis": gto.etbs([(0, 3, 0.2, 4), (1, 3, 0.1, 4), (2, 1, 0.5, 3)])}
FLUIDS = [ONE_FLUID, ORBITAL_FLUIDS, FEYNMAN]
all_fluids = pytest.mark.parametrize("fluid", FLUIDS, ids=["single", "orbital", "feynman"])


def molecule(name, basis="6-31g", **options):
    options.setdefault("spin", UNPAIRED.get(name, 0) if isinstance(name, str) else 0)
    atom = GEOMETRIES.get(name, name) if isinstance(name, str) else name
    return gto.Mole(nucprop=options.pop("nucprop", {})).build(atom=atom, basis=basis, verbose=0, **options)


@functools.cache
def kohn_sham(name, basis="aug-cc-pvtz", xc="pbe"):
    return dft.KS(molecule(name, basis), xc=xc).run(conv_tol=1e-8, max_cycle=100)


@functools.cache
def hartree_fock(name, basis="6-31g"):
    return molecule(name, basis).HF().run(conv_tol=1e-11)


def mean(tensor):
    return np.trace(tensor) / 3


def response(cm):
    """The bare and the screened polarizability, and C6."""
    return [mean(cm.polarizability(screened=False)), mean(cm.polarizability()), cm.c6()]


def load(path):
    """The one frame of an xyz file."""
    ((_, frame),) = xyz.frames(path)
    if isinstance(frame, Exception):
        raise frame
    return frame


def read(path):
    return load(path).atoms
