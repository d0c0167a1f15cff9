"""Periodic mean fields that several test files share."""

import functools

import numpy as np
from pyscf.pbc import dft, gto

FCC = (1 - np.eye(3)) / 2


def fcc(atoms, a, mesh, basis="gth-szv", pseudo="gth-pade", **options):
    """A primitive fcc cell; with two symbols, the diamond structure."""
    if isinstance(atoms, str):
        atoms = [(symbol, np.full(3, index * a / 4)) for index, symbol in enumerate(atoms.split())]
    return gto.M(a=a * FCC, atom=atoms, basis=basis, pseudo=pseudo, mesh=[mesh] * 3, verbose=0, **options)


def converge(cell, kmesh, xc="lda,vwn", method=dft.KRKS):
    return method(cell, cell.make_kpts(kmesh), xc=xc).run(conv_tol=1e-10)


@functools.cache
def silicon(xc="lda,vwn", pseudo="gth-pade"):
    return converge(fcc("Si Si", 5.431, 19, pseudo=pseudo), [2, 2, 2], xc)
