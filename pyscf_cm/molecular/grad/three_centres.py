"""The integrals (mu nu|P) and the gradient of their weighted sum, by McMurchie and Davidson's Hermite Gaussians.

libcint would write out each derivative, one triple of shells at a time, which takes several times as long. Here a
pair of primitives meets all fitting functions at once, so the loops are long and the sums are matrix products.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
import scipy.sparse
from pyscf import gto

from pyscf_cm.core import boys, harmonics
from pyscf_cm.host import atoms
from pyscf_cm.molecular.integrals import gaussians, hermite
from pyscf_cm.runtime.compiled import kernel
from pyscf_cm.runtime.resources import Resources

ROWS = 24  # basis functions at a time, along each side
NEGLIGIBLE = 1e-10  # the overlap of two primitives that is left out

# From a run of rows mu to (L, R), such that the weights are (L @ R)[mu, nu, column].
Factors = Callable[[slice], tuple[np.ndarray, np.ndarray]]


@kernel
def _potentials(
    exponent: float, centre: np.ndarray, order: int, fit: tuple, tables: tuple, work: np.ndarray, out: np.ndarray
) -> None:
    """``out`` is (Hermite Gaussians at ``centre`` up to ``order``, columns)."""
    centres, widths, groups, forms, sizes = fit
    powers, place, starts, lookup = tables
    column = 0
    out[:] = 0.0
    for degree in range(len(groups) - 1):
        first, count, top = groups[degree], groups[degree + 1] - groups[degree], order + degree
        rows = work[: (starts[top + 1] + 8) * count].reshape(starts[top + 1] + 8, count)
        offsets, t, decay, f, scale, ratio, r = rows[:3], rows[3], rows[4], rows[5], rows[6], rows[7], rows[8:]
        for axis in range(3):
            source, target = centres[axis, first : first + count], offsets[axis]
            for k in range(count):
                target[k] = centre[axis] - source[k]
        spreads = widths[first : first + count]
        for k in range(count):
            reduced = 1 / (1 / exponent + spreads[k])
            t[k] = reduced * (offsets[0, k] ** 2 + offsets[1, k] ** 2 + offsets[2, k] ** 2)
            scale[k], ratio[k], f[k] = np.sqrt(reduced), -2 * reduced, 0.0
        for _ in range(top):
            for k in range(count):
                scale[k] *= ratio[k]
        boys.add_boys(t, 1.0, 1.0, top, lookup, f)
        gaussians.gaussian(t, 1.0, decay)
        for n in range(top, -1, -1):
            for h in range(starts[top - n + 1] - 1, 0, -1):
                a, b, c = powers[h, 0], powers[h, 1], powers[h, 2]
                x, y, z = int(a > 0), int(a == 0 and b > 0), int(a == 0 and b == 0)
                more = float(a * x + b * y + c * z - 1)
                target, offset, one = r[h], offsets[y + 2 * z], r[place[a - x, b - y, c - z]]
                two = r[place[a - 2 * x, b - 2 * y, c - 2 * z]] if more else one
                for k in range(count):
                    target[k] = offset[k] * one[k] + more * two[k]
            for k in range(count):
                r[0, k] = scale[k] * f[k]
            for k in range(count):
                scale[k] /= ratio[k]
                f[k] = (2 * t[k] * f[k] + decay[k]) / (2 * n - 1)
        for m in range(sizes[degree]):
            for g in range(starts[degree], starts[degree + 1]):
                factor = forms[degree, m, g - starts[degree]]
                for h in range(len(out) if factor else 0):
                    source = r[
                        place[powers[h, 0] + powers[g, 0], powers[h, 1] + powers[g, 1], powers[h, 2] + powers[g, 2]]
                    ]
                    target = out[h, column : column + count]
                    for k in range(count):
                        target[k] += factor * source[k]
            column += count


@kernel
def _expansion(
    a: float, b: float, bond: np.ndarray, left: np.ndarray, right: np.ndarray, la: int, lb: int, tables: tuple
) -> np.ndarray:
    """(4, functions on A times those on B, Hermite Gaussians): their product, and its gradient by A."""
    powers, place, starts, _ = tables
    e = np.zeros((2, 3, la + 2, lb + 1, la + lb + 3))
    for axis in range(3):
        e[0, axis, 0, 0, 0] = 1.0
        for i in range(la + 2):
            for j in range(0 if i else 1, lb + 1):
                last = e[0, axis, i, j - 1] if j else e[0, axis, i - 1, 0]
                shift = bond[axis] * (-a if j else b) / (a + b)
                for t in range(i + j + 1):
                    e[0, axis, i, j, t] = shift * last[t] + (t + 1) * last[t + 1] + last[t - 1] / (2 * (a + b))
        for i in range(la + 1):
            for j in range(lb + 1):
                for t in range(i + j + 2):
                    e[1, axis, i, j, t] = 2 * a * e[0, axis, i + 1, j, t] - i * e[0, axis, i - 1, j, t]
    out = np.zeros((4, len(left) * len(right), starts[la + lb + 2]))
    for row in range(out.shape[1]):
        for g in range(starts[la], starts[la + 1]):
            for h in range(starts[lb], starts[lb + 1]):
                factor = left[row // len(right), g - starts[la]] * right[row % len(right), h - starts[lb]]
                p, q = powers[g], powers[h]
                for part in range(4 if factor else 0):
                    x, y, z = int(part == 1), int(part == 2), int(part == 3)
                    for t in range(p[0] + q[0] + x + 1):
                        for u in range(p[1] + q[1] + y + 1):
                            both = factor * e[x, 0, p[0], q[0], t] * e[y, 1, p[1], q[1], u]
                            for v in range(p[2] + q[2] + z + 1):
                                out[part, row, place[t, u, v]] += both * e[z, 2, p[2], q[2], v]
    return out


@kernel
def _overlap(a: float, b: float, bond: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    """Of two primitives; zero if it is negligible with their coefficients ``first`` and ``second``."""
    overlap = (np.pi / (a + b)) ** 1.5 * np.exp(-a * b / (a + b) * (bond[0] ** 2 + bond[1] ** 2 + bond[2] ** 2))
    return float(overlap if overlap * np.abs(first).max() * np.abs(second).max() >= NEGLIGIBLE else 0.0)


@kernel
def _add_pair(
    first: tuple,
    second: tuple,
    weights: np.ndarray,
    fit: tuple,
    tables: tuple,
    work: np.ndarray,
    by_columns: np.ndarray,
) -> np.ndarray:
    """The gradient by the two shells' centres. That by the columns' centres is added to ``by_columns``."""
    la, centre, exponents_a, coefficients_a, left = first
    lb, other, exponents_b, coefficients_b, right = second
    powers, place, starts, _ = tables
    size, bond, out = weights.shape[2], other - centre, np.zeros((2, 3))
    contracted, potentials = np.empty((len(left) * len(right), size)), np.empty((starts[la + lb + 2], size))
    for p, a in enumerate(exponents_a):
        for q, b in enumerate(exponents_b):
            overlap = _overlap(a, b, bond, coefficients_a[p], coefficients_b[q])
            if overlap == 0:
                continue
            contracted[:] = 0.0
            for i in range(len(weights)):
                for j in range(weights.shape[1]):
                    factor = overlap * coefficients_a[p, i // len(left)] * coefficients_b[q, j // len(right)]
                    source, target = weights[i, j], contracted[i % len(left) * len(right) + j % len(right)]
                    for k in range(size):
                        target[k] += factor * source[k]
            _potentials(a + b, centre + b / (a + b) * bond, la + lb + 1, fit, tables, work, potentials)
            e, sums = _expansion(a, b, bond, left, right, la, lb, tables), contracted @ potentials.T
            moments = np.ascontiguousarray(e[0, :, : starts[la + lb + 1]]).T @ contracted
            for axis in range(3):
                by_first, by_both, target = (e[1 + axis] * sums).sum(), 0.0, by_columns[axis]
                for h in range(len(moments)):
                    up = place[powers[h, 0] + (axis == 0), powers[h, 1] + (axis == 1), powers[h, 2] + (axis == 2)]
                    source, other_source = moments[h], potentials[up]
                    for k in range(size):
                        share = source[k] * other_source[k]
                        target[k] -= share
                        by_both += share
                out[0, axis] += by_first
                out[1, axis] += by_both - by_first
    return out


@kernel
def _fill_pair(first: tuple, second: tuple, fit: tuple, tables: tuple, work: np.ndarray, out: np.ndarray) -> None:
    """``out`` is (functions of the first shell, those of the second, columns)."""
    la, centre, exponents_a, coefficients_a, left = first
    lb, other, exponents_b, coefficients_b, right = second
    bond, potentials = other - centre, np.empty((tables[2][la + lb + 1], out.shape[2]))
    out[:] = 0.0
    for p, a in enumerate(exponents_a):
        for q, b in enumerate(exponents_b):
            overlap = _overlap(a, b, bond, coefficients_a[p], coefficients_b[q])
            if overlap == 0:
                continue
            _potentials(a + b, centre + b / (a + b) * bond, la + lb, fit, tables, work, potentials)
            e = _expansion(a, b, bond, left, right, la, lb, tables)
            values = np.ascontiguousarray(e[0, :, : len(potentials)]) @ potentials
            for i, j in np.ndindex(len(out), out.shape[1]):
                factor = overlap * coefficients_a[p, i // len(left)] * coefficients_b[q, j // len(right)]
                source, target = values[i % len(left) * len(right) + j % len(right)], out[i, j]
                for k in range(len(target)):
                    target[k] += factor * source[k]


class ThreeCentres:
    """The fitting functions become columns, each a primitive. ``expand`` takes weights from those to these."""

    def __init__(self, mol: gto.Mole, auxmol: gto.Mole, owners: np.ndarray, own_centres: bool = False) -> None:
        """``owners`` has the atom of each fitting function: it sits there, or with ``own_centres`` moves with it."""
        self._mol, forms = mol, hermite.forms(auxmol)
        groups: list[list[tuple[int, float, np.ndarray]]] = [[] for _ in forms]
        first = auxmol.ao_loc
        for source in hermite.sources(auxmol):
            groups[source.degree].append((first[source.shell], source.exponent, source.mixing))
        columns = [(start, mixture[m]) for form, group in zip(forms, groups, strict=True)
                   for m in range(len(form)) for start, _, mixture in group]  # fmt: skip
        self.expand = scipy.sparse.csr_array(
            (
                np.concatenate([row for _, row in columns]),
                np.concatenate([start + np.arange(len(row)) for start, row in columns]),
                np.cumsum([0, *(len(row) for _, row in columns)]),
            ),
            shape=(len(columns), auxmol.nao),
        )
        self._owners = owners[[start for start, _ in columns]]
        starts, exponents, _ = zip(*itertools.chain(*groups), strict=True)
        places = auxmol.atom_coords()[atoms.owners(auxmol, auxmol)] if own_centres else mol.atom_coords()[owners]
        self._centres = np.ascontiguousarray(places[list(starts)].T)
        self._widths, self._layout = (
            1 / np.array(exponents),
            (np.cumsum([0, *map(len, groups)]), *harmonics.padded(forms)),
        )
        self._shells = [
            (int(n := mol.bas_angular(i)), mol.bas_coord(i).copy(), mol.bas_exp(i).copy(),
             np.ascontiguousarray(hermite.coefficients(mol, i)),
             np.ascontiguousarray(harmonics.shell_forms(n, mol.cart)))
            for i in range(mol.nbas)
        ]  # fmt: skip
        top = 2 * max(shell[0] for shell in self._shells) + len(self._layout[0]) - 1
        self._tables = *hermite.tables(top), boys.tables(top)

    def of_charges(self, first: int, last: int) -> np.ndarray:
        """(mu >= nu, P) with mu in these shells, if each P is one s primitive. libcint takes four times as long."""
        ends, size, fit = self._mol.ao_loc.astype(int), len(self._owners), (self._centres, self._widths, *self._layout)
        work, scale = np.empty((len(self._tables[0]) + 8) * size), self.expand.diagonal()
        starts = np.cumsum([0, *range(ends[first] + 1, ends[last] + 1)])
        packed = np.empty((starts[-1], size))
        for i in range(first, last):
            for j in range(i + 1):
                tile = np.empty((ends[i + 1] - ends[i], ends[j + 1] - ends[j], size))
                _fill_pair(self._shells[i], self._shells[j], fit, self._tables, work, tile)
                for k, row in enumerate(tile):
                    start, kept = starts[ends[i] - ends[first] + k] + ends[j], row[: k + 1] if i == j else row
                    np.multiply(kept, scale, out=packed[start : start + len(kept)])
        return packed

    def gradient(self, factors: Factors, rank: int, omega: float | None, resources: Resources) -> np.ndarray:
        """The weights are symmetric in mu and nu, and ``rank`` is their factors' inner size."""
        if omega and omega < 0:
            return self.gradient(factors, rank, 0, resources) - self.gradient(factors, rank, -omega, resources)
        mol, size, ends = self._mol, len(self._owners), self._mol.ao_loc
        shells, tables = self._shells, self._tables
        fit = self._centres, self._widths + (omega**-2 if omega else 0), *self._layout
        edges = np.unique([*np.searchsorted(ends, np.arange(0, mol.nao, ROWS)), mol.nbas])

        def on_rows(block: int) -> np.ndarray:
            left, right = factors(slice(*ends[edges[block : block + 2]]))
            by_atoms, by_columns = np.zeros((mol.natm, 3)), np.zeros((3, size))
            work = np.empty((len(tables[0]) + 8) * len(self._widths))
            for begin, end in itertools.pairwise(edges[: block + 2]):
                weights = 2 * left[:, ends[begin] : ends[end]] @ right
                rows, columns = ends - ends[edges[block]], ends - ends[begin]
                for i in range(*edges[block : block + 2]):
                    for j in range(begin, min(end, i + 1)):
                        tile = np.ascontiguousarray(weights[rows[i] : rows[i + 1], columns[j] : columns[j + 1]])
                        shares = _add_pair(
                            shells[i], shells[j], tile / 2 if i == j else tile, fit, tables, work, by_columns
                        )
                        by_atoms[mol.bas_atom(i)] += shares[0]
                        by_atoms[mol.bas_atom(j)] += shares[1]
            np.add.at(by_atoms, self._owners, by_columns.T)
            return by_atoms

        workers = resources.workers(0, 8 * size * 2 * ROWS * (2 * rank + 4 * ROWS))
        blocks = list(range(len(edges) - 1))[::-1]
        return np.sum(list(resources.map(on_rows, blocks, workers, "integrals' derivatives, blocks")), axis=0)
