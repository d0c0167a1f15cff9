"""The interlayer binding of bulk h-BN (AA' stacking, at its measured lattice constants), with orbital fluids.

The reference is one layer between the ghosts of its two neighbours, which makes the counterpoise correction.
It takes about half an hour on one core. With --quick it runs in seconds, on settings too coarse to mean anything.
"""

import sys

import numpy as np
from pyscf.data.nist import HARTREE2EV
from pyscf.pbc import dft, gto

import pyscf_cm  # noqa: F401

A, SPACING = 2.504, 3.33  # angstrom
BASIS = {symbol: gto.basis.load("gth-dzvp", symbol) for symbol in "BN"}
BASIS["N"].append([1, [0.06, 1.0]])  # a diffuse p shell; the smallest exponent of boron is 0.08 already
K, Q, ORDER, SCF_CUTOFF = 6, 4, 5, 150
if "--quick" in sys.argv:
    BASIS = {"B": [[0, [0.3, 1.0]], [1, [0.3, 1.0]]], "N": [[0, [0.5, 1.0]], [1, [0.6, 1.0]]]}
    K, Q, ORDER, SCF_CUTOFF = 2, 1, 1, 15


def energies(layers, real, kz):
    """Per real atom: the long-range correlation, the rest of that functional, and PBE."""
    lattice = np.array([[A, 0, 0], [-A / 2, A * np.sqrt(3) / 2, 0], [0, 0, layers * SPACING]])
    atoms = [
        (symbol if layer < real else f"ghost-{symbol}", np.array([site / 3, 2 * site / 3, layer / layers]) @ lattice)
        for layer in range(layers)
        for site, symbol in enumerate("NB" if layer else "BN")
    ]
    basis = BASIS | {f"ghost-{symbol}": shells for symbol, shells in BASIS.items()}
    pseudo = dict.fromkeys("BN", "gth-pbe")
    cell = gto.M(a=lattice, atom=atoms, basis=basis, pseudo=pseudo, ke_cutoff=SCF_CUTOFF, max_memory=8000)
    mf = dft.KRKS(cell, cell.make_kpts([K, K, kz]), xc="pbe").multigrid_numint().run(conv_tol=1e-8)
    cm = mf.CMRPA(fluids="orbital", omega=0.5, order=ORDER, ke_cutoff=4, qmesh=(Q, Q, 2), coulomb="periodic").run()
    return np.array([cm.e_corr_lr, cm.e_tot - cm.e_corr_lr, mf.e_tot]) / (2 * real)


correlation, rest, pbe = 1000 * HARTREE2EV * (energies(3, real=1, kz=1) - energies(2, real=2, kz=2))
print(f"Binding in meV per atom: {correlation + rest:.1f}, of which long-range correlation is {correlation:.1f}")
print(f"PBE gives {pbe:.1f} here, and the published RPA value is about 39")
