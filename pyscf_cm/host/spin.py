"""A quick test of whether a molecule's ground state may have more unpaired electrons than the fewest."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from pyscf import dft, gto

from pyscf_cm.runtime.resources import serial_blas

# The elements whose d or f shells are open.
OPEN_SHELLS = {*range(21, 30), *range(39, 48), *range(57, 80), *range(89, 119)}
# In hartree. In this model O2 has no gap, triplet CH2 has 0.04, and benzene 0.2.
CLEAR_GAP = 0.07


def gap(numbers: Sequence[int], positions: np.ndarray, charge: int = 0) -> float:
    """What it costs to flip one more spin, in hartree, by the LDA's levels on the density of the free atoms.

    ``positions`` are in bohr. It takes one Fock matrix in a small basis.
    """
    atoms = list(zip(map(int, numbers), np.asarray(positions).tolist(), strict=True))
    basis = {gto.elements.ELEMENTS[number]: "sto-3g" if number < 11 else "def2-svp" for number in numbers}
    ecp = {gto.elements.ELEMENTS[number]: "def2-svp" for number in numbers if number > 36}
    mol = gto.M(atom=atoms, unit="bohr", basis=basis, ecp=ecp, charge=charge, spin=None, verbose=0, parse_arg=False)
    if min(mol.nelec) < 1 or max(mol.nelec) >= mol.nao:
        return np.inf
    mf = dft.rks.RKS(mol, xc="lda,").density_fit("weigend").set(chkfile=None)
    mf.grids.level = 0
    with serial_blas():
        levels = mf.eig(mf.get_fock(dm=mf.get_init_guess()), mf.get_ovlp())[0]
    return float(levels[max(mol.nelec)] - levels[min(mol.nelec) - 1])


def is_in_doubt(numbers: Sequence[int], positions: np.ndarray, charge: int = 0) -> bool:
    """Whether the molecule has an open d or f shell, or a small ``gap``."""
    return bool(OPEN_SHELLS & {*numbers}) or max(numbers) > 86 or gap(numbers, positions, charge) < CLEAR_GAP
