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
# A smaller gap is clear too if it is this many times what exchange gains by the flip, as in a long acene.
STONER_MARGIN = 3.0


def _polarisation(spins: np.ndarray) -> np.ndarray:
    """Return the sum of n^(4/3) over the two columns, less that with no polarisation."""
    return np.asarray((spins ** (4 / 3)).sum(axis=1) - 2 * spins.mean(axis=1) ** (4 / 3))


def flip(numbers: Sequence[int], positions: np.ndarray, charge: int = 0) -> tuple[float, float]:
    """Return what one more flipped spin costs in the levels, and what it gains in exchange, in hartree.

    Both are the LDA's on the density of the free atoms, from one Fock matrix in a small basis. Positions are in bohr.
    """
    atoms = list(zip(map(int, numbers), np.asarray(positions).tolist(), strict=True))
    basis = {gto.elements.ELEMENTS[number]: "sto-3g" if number < 11 else "def2-svp" for number in numbers}
    ecp = {gto.elements.ELEMENTS[number]: "def2-svp" for number in numbers if number > 36}
    mol = gto.M(atom=atoms, unit="bohr", basis=basis, ecp=ecp, charge=charge, spin=None, verbose=0, parse_arg=False)
    if min(mol.nelec) < 1 or max(mol.nelec) >= mol.nao:
        return np.inf, 0.0
    mf = dft.rks.RKS(mol, xc="lda,").density_fit("weigend").set(chkfile=None)
    mf.grids.level = 0
    with serial_blas():
        levels, orbitals = mf.eig(mf.get_fock(dm=mf.get_init_guess()), mf.get_ovlp())
    low, high = min(mol.nelec), max(mol.nelec)
    # The densities of the lowest so many orbitals, at each point.
    filled = np.cumsum((mol.eval_gto("GTOval", mf.grids.coords) @ orbitals[:, : high + 1]) ** 2, axis=1)
    paired, flipped = (np.pad(filled, ((0, 0), (1, 0)))[:, [low - n, high + n]] for n in (0, 1))
    gain = 1.5 * (3 / (4 * np.pi)) ** (1 / 3) * mf.grids.weights @ (_polarisation(flipped) - _polarisation(paired))
    return float(levels[high] - levels[low - 1]), float(gain)


def is_in_doubt(numbers: Sequence[int], positions: np.ndarray, charge: int = 0) -> bool:
    """Whether the molecule has an open d or f shell, or a spin that is easy to ``flip``."""
    if OPEN_SHELLS & {*numbers} or max(numbers) > 86:
        return True
    gap, gain = flip(numbers, positions, charge)
    return gap < min(CLEAR_GAP, STONER_MARGIN * gain)
