"""The crystals of the Feynman fluid's benchmarks. Lengths are in angstrom, and the pseudopotentials are PBE's."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyscf.pbc import dft, gto

from benchmarks.common.mean_fields import MAX_MEMORY

FCC, BCC = (1 - np.eye(3)) / 2, 0.5 - np.eye(3)
CUBIC = {"Al": (FCC, 1), "Na": (BCC, 1), "Si": (FCC, 2), "C": (FCC, 2)}  # the lattice, and the atoms in a cell
HEXAGON = np.array([[1, 0, 0], [-0.5, 0.75**0.5, 0]])
GRAPHENE = 2.46
HOLLOW = np.array([1 / 3, 2 / 3]) @ HEXAGON


def cell(lattice: np.ndarray, atoms: list, basis: Any, **options: Any) -> gto.Cell:
    symbols = {symbol for symbol, _ in atoms}
    pseudo = {symbol: "gth-pbe" for symbol in symbols if not symbol.startswith("ghost")}
    basis = {own: basis[own.removeprefix("ghost-")] for own in symbols} if isinstance(basis, dict) else basis
    settings = {"pseudo": pseudo, "verbose": 0, "max_memory": MAX_MEMORY, **options}
    return gto.M(a=lattice, atom=atoms, basis=basis, space_group_symmetry=True, symmorphic=True, **settings)


def cubic(symbol: str, a: float, basis: Any = "gth-dzvp", **options: Any) -> gto.Cell:
    lattice, count = CUBIC[symbol]
    return cell(a * lattice, [(symbol, np.full(3, index * a / 4)) for index in range(count)], basis, **options)


def hexagonal(a: float, height: float, sites: list[tuple[str, int, float]], basis: Any, **options: Any) -> gto.Cell:
    """Each site is a symbol, its column (0, 1 or -1 for A, B or C), and its height."""
    atoms = [(symbol, a * column * HOLLOW + [0, 0, z]) for symbol, column, z in sites]
    return cell(np.vstack([a * HEXAGON, [0, 0, height]]), atoms, basis, **options)


def graphite(spacing: float, basis: Any = "gth-dzvp", **options: Any) -> gto.Cell:
    """With AB stacking."""
    sites = [("C", 0, 0), ("C", 1, 0), ("C", 0, spacing), ("C", -1, spacing)]
    return hexagonal(GRAPHENE, 2 * spacing, sites, basis, **options)


def pbe(crystal: gto.Cell, kmesh: tuple[int, int, int], smearing: float = 0.0, **mesh_options: Any) -> dft.krks.KRKS:
    """Not yet converged."""
    kpts = crystal.make_kpts(kmesh, space_group_symmetry=True, time_reversal_symmetry=True, **mesh_options)
    mf = dft.KRKS(crystal, kpts, xc="pbe")
    return mf.smearing(smearing) if smearing else mf
