"""The products of two primitive Gaussians that are not negligible, in blocks that are alike and close together."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse
from pyscf import gto

from pyscf_cm.core import harmonics
from pyscf_cm.molecular.integrals import grid, hermite

WIDTH = 64  # pairs in a block: enough for vector loops, and few enough that a block is compact
SLAB = 256  # primitives at a time


class Primitives(NamedTuple):
    """Shells of plain monomials times exp(-a r^2). Those of one atom, l and exponent are one."""

    angular: np.ndarray
    exponents: np.ndarray
    centres: np.ndarray  # (shells, 3)
    rows: np.ndarray  # where each starts among the monomials
    largest: np.ndarray  # its largest coefficient in any function
    expand: scipy.sparse.csr_array  # (monomials, functions)


def primitives(mol: gto.Mole) -> Primitives:
    found: dict[tuple[int, int, float], list[float]] = {}
    entries, size, first = [], 0, mol.ao_loc
    for shell in range(mol.nbas):
        angular = int(mol.bas_angular(shell))
        forms = harmonics.shell_forms(angular, mol.cart)
        for exponent, row in zip(mol.bas_exp(shell), hermite.coefficients(mol, shell), strict=True):
            if (key := (mol.bas_atom(shell), angular, exponent)) not in found:
                found[key], size = [size, 0.0], size + forms.shape[1]
            block = np.kron(row, forms.T)
            found[key][1] = max(found[key][1], abs(block).max())
            i, j = np.nonzero(block)
            entries.append((block[i, j], i + int(found[key][0]), j + first[shell]))
    values, i, j = map(np.concatenate, zip(*entries, strict=True))
    owners, degrees, exponents = map(np.array, zip(*found, strict=True))
    rows, largest = np.transpose(list(found.values()))
    expand = scipy.sparse.csr_array((values, (i, j)), shape=(size, mol.nao))
    return Primitives(degrees, exponents, mol.atom_coords()[owners], rows.astype(np.int64), largest, expand)


def _sizes(shells: Primitives, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Roughly, the integral of each product's absolute value."""
    a, b = shells.exponents[first], shells.exponents[second]
    length = np.linalg.norm(shells.centres[first] - shells.centres[second], axis=-1)
    overlap = (np.pi / (a + b)) ** 1.5 * np.exp(-a * b / (a + b) * length**2)
    for index, other in ((first, b), (second, a)):
        overlap *= shells.largest[index] * (other / (a + b) * length + (a + b) ** -0.5) ** shells.angular[index]
    return np.asarray(overlap)


def significant(shells: Primitives, negligible: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pair once, with the higher l first, and its size."""
    order, parts = np.argsort(shells.angular, kind="stable"), []
    for start in range(0, len(order), SLAB):
        sizes = _sizes(shells, order[start : start + SLAB, None], order[None, : start + SLAB])
        i, j = np.nonzero(np.tril(sizes > negligible, start))
        parts.append((order[start + i], order[j], sizes[i, j]))
    first, second, sizes = map(np.concatenate, zip(*parts, strict=True))
    return first, second, sizes


class Blocks(NamedTuple):
    """Each array is (blocks, WIDTH). A block has one l on each side, and is filled up with pairs of no weight."""

    first: np.ndarray
    second: np.ndarray
    weights: np.ndarray  # 1, but 1/2 for a shell with itself
    decays: np.ndarray  # beyond this Boys argument, a Gaussian charge acts on the pair as a point does


def blocks(shells: Primitives, negligible: float, penetration: float) -> Blocks:
    """``penetration`` is the error that an integral may have from taking a distant Gaussian for a point."""
    first, second, sizes = significant(shells, negligible)
    a, b = shells.exponents[first, None], shells.exponents[second, None]
    decays = 3 + 1.25 * np.log(np.maximum(sizes / penetration, 10))
    centres = (a * shells.centres[first] + b * shells.centres[second]) / (a + b)
    places = np.column_stack([centres, np.sqrt(decays * (1 / (a + b)[:, 0] + 1))])
    runs = []
    for one, other in itertools.product(np.unique(shells.angular), repeat=2):
        alike = np.flatnonzero((shells.angular[first] == one) & (shells.angular[second] == other))
        runs += grid.halves(places, alike, WIDTH) if alike.size else []
    index = np.array([np.resize(run, WIDTH) for run in runs])
    real = np.arange(WIDTH) < np.array([len(run) for run in runs])[:, None]
    return Blocks(first[index], second[index], real * np.where(first == second, 0.5, 1.0)[index], decays[index])
