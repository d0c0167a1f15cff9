"""The fitted Coulomb matrix with no stored integrals: one pass gives (P|D), and another the fit's potential.

Each pair of primitives is a short sum of Hermite Gaussians, so no integral (mu nu|P) is ever formed (Ahmadi and
Almloef's J engine). Seen from a pair, all fitting shells of an atom that do not reach it merge into one multipole.
The second pass is the exact transpose of the first, so J is the derivative of the energy whatever is left out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse
from pyscf import gto

from pyscf_cm.core import boys
from pyscf_cm.molecular.integrals import gaussians, hermite, primitive_pairs
from pyscf_cm.molecular.integrals.coulomb import CoulombFit
from pyscf_cm.molecular.integrals.cuts import Cuts
from pyscf_cm.molecular.integrals.primitive_pairs import WIDTH
from pyscf_cm.runtime.compiled import kernel
from pyscf_cm.runtime.resources import Resources, thread_map

TASKS = 16  # for each thread


class Charges(NamedTuple):
    """The fit's primitives by atom, tightest first. Each has two slots of moments: its own, and the sum up to it."""

    centres: np.ndarray
    starts: np.ndarray  # of each atom's
    widths: np.ndarray  # 1 / exponent
    degrees: np.ndarray  # (primitives, 2): its own, and the highest up to it
    slots: np.ndarray  # (primitives, 2): where those two start among the moments


def _charges(auxmol: gto.Mole) -> tuple[Charges, scipy.sparse.csr_array]:
    """And the matrix from a fit's coefficients to the moments."""
    forms, first = hermite.forms(auxmol), auxmol.ao_loc
    starts = hermite.tables(len(forms) - 1)[2]
    sources = sorted(hermite.sources(auxmol), key=lambda source: (auxmol.bas_atom(source.shell), -source.exponent))
    owners = np.array([auxmol.bas_atom(source.shell) for source in sources])
    entries, degrees, slots, size = [], [], [], 0
    for index, source in enumerate(sources):
        if not index or owners[index] != owners[index - 1]:
            tighter: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
            highest = 0
        block = forms[source.degree].T @ source.mixing
        i, j = np.nonzero(block)
        tighter.append((block[i, j], i + starts[source.degree], j + first[source.shell]))
        highest = max(highest, source.degree)
        values, rows, columns = map(np.concatenate, zip(*tighter, strict=True))
        entries += [(block[i, j], i + size, j + first[source.shell]), (values, rows + size + len(block), columns)]
        degrees.append((source.degree, highest))
        slots.append((size, size + len(block)))
        size += len(block) + starts[highest + 1]
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    widths, runs = 1 / np.array([s.exponent for s in sources]), np.searchsorted(owners, np.arange(auxmol.natm + 1))
    charges = Charges(auxmol.atom_coords(), runs, widths, np.array(degrees), np.array(slots))
    return charges, scipy.sparse.csr_array((values, (rows, columns)), shape=(size, auxmol.nao))


def _recursion(highest: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """``hermite.tables``, with a row (axis, one below, two below, factor) of each step in McMurchie's recursion."""
    powers, place, starts = hermite.tables(highest)
    steps = np.zeros((len(powers), 4), dtype=np.int64)
    for row, power in zip(steps[1:], powers[1:], strict=True):
        axis = min(np.flatnonzero(power), key=power.__getitem__)
        down = np.eye(3, dtype=int)[axis]
        row[:] = axis, place[tuple(power - down)], place[tuple(np.maximum(power - 2 * down, 0))], power[axis] - 1
    return powers, place, starts, steps


@kernel
def _expansion(
    shells: tuple, first: np.ndarray, second: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A block's E (axis, i, j, t, pair), with all prefactors in that of x, and its pairs' centres and widths."""
    angular, exponents, centres = shells[:3]
    la, lb = angular[first[0]], angular[second[0]]
    e, shifts = np.zeros((3, la + 1, lb + 1, la + lb + 2, WIDTH)), np.empty((2, 3, WIDTH))
    places, widths = np.empty((3, WIDTH)), np.empty(WIDTH)
    for k in range(WIDTH):
        a, b, square = exponents[first[k]], exponents[second[k]], 0.0
        widths[k] = 1 / (a + b)
        for axis in range(3):
            bond = centres[second[k], axis] - centres[first[k], axis]
            shifts[0, axis, k], shifts[1, axis, k] = b * widths[k] * bond, -a * widths[k] * bond
            places[axis, k], e[axis, 0, 0, 0, k] = centres[first[k], axis] + shifts[0, axis, k], 1.0
            square += bond * bond
        e[0, 0, 0, 0, k] = weights[k] * (np.pi * widths[k]) ** 1.5 * np.exp(-a * b * widths[k] * square)
    for axis in range(3):
        for i in range(la + 1):
            for j in range(0 if i else 1, lb + 1):
                last, shift = e[axis, i, j - 1] if j else e[axis, i - 1, 0], shifts[int(j > 0), axis]
                for t in range(i + j + 1):
                    for k in range(WIDTH):  # last[-1] is zero
                        lower = last[t - 1, k] * widths[k] / 2
                        e[axis, i, j, t, k] = shift[k] * last[t, k] + (t + 1) * last[t + 1, k] + lower
    return e, places, widths


@kernel
def _transform(
    e: np.ndarray, rows: np.ndarray, columns: np.ndarray, tables: tuple, matrix: np.ndarray, hermites: np.ndarray,
    gather: bool,
) -> None:  # fmt: skip
    """From the pairs' elements of ``matrix`` to their Hermite Gaussians, or back."""
    powers, place, starts, _ = tables
    la, lb, elements = e.shape[1] - 1, e.shape[2] - 1, np.empty(WIDTH)
    for g in range(starts[la], starts[la + 1]):
        for h in range(starts[lb], starts[lb + 1]):
            p, q, i, j = powers[g], powers[h], g - starts[la], h - starts[lb]
            x, y, z = e[0, p[0], q[0]], e[1, p[1], q[1]], e[2, p[2], q[2]]
            for k in range(WIDTH):
                elements[k] = matrix[rows[k] + i, columns[k] + j] if gather else 0.0
            for t in range(p[0] + q[0] + 1):
                for u in range(p[1] + q[1] + 1):
                    for v in range(p[2] + q[2] + 1):
                        own = place[t, u, v]
                        if gather:
                            for k in range(WIDTH):
                                hermites[own, k] += x[t, k] * y[u, k] * z[v, k] * elements[k]
                        else:
                            for k in range(WIDTH):
                                elements[k] += x[t, k] * y[u, k] * z[v, k] * hermites[own, k]
            for k in range(0 if gather else WIDTH):
                matrix[rows[k] + i, columns[k] + j] += elements[k]


@kernel
def _of_point(square: np.ndarray, top: int, radial: np.ndarray, work: np.ndarray) -> None:
    """The derivatives of the potential by R^2 / 2, up to ``top``."""
    for k in range(WIDTH):
        work[0, k] = 1 / square[k]
        radial[0, k] = np.sqrt(np.pi / 4 * work[0, k])
    for n in range(top):
        for k in range(WIDTH):
            radial[n + 1, k] = -(2 * n + 1) * work[0, k] * radial[n, k]


@kernel
def _of_gaussian(
    square: np.ndarray, widths: np.ndarray, width: float, top: int, lookup: tuple, radial: np.ndarray, work: np.ndarray
) -> None:
    """The same, which is sqrt(alpha) (-2 alpha)^n F_n(alpha R^2)."""
    t, ratio, decay, f = work[0], work[1], work[2], work[3]
    for k in range(WIDTH):
        reduced = 1 / (widths[k] + width)
        t[k], ratio[k], radial[0, k] = reduced * square[k], -2 * reduced, np.sqrt(reduced)
    table, beyond = lookup[0][top], 0
    for k in range(WIDTH):
        f[k] = boys.series(min(t[k], boys.TABLE_END), table)
        beyond += t[k] > boys.TABLE_END
    if beyond:
        for k in range(WIDTH):
            decay[k] = min(1.0, boys.TABLE_END / t[k])
            f[k] *= np.sqrt(decay[k])
        for _ in range(top):
            for k in range(WIDTH):
                f[k] *= decay[k]
    for n in range(top):
        for k in range(WIDTH):
            radial[n + 1, k] = ratio[k] * radial[n, k]
    for k in range(WIDTH):
        radial[top, k] *= f[k]
    if top:
        gaussians.gaussian(t, 1.0, decay)
    for n in range(top - 1, -1, -1):
        inverse = 1 / (2 * n + 1)
        for k in range(WIDTH):
            radial[n, k] = (radial[n, k] * decay[k] - square[k] * radial[n + 1, k]) * inverse


@kernel
def _recur(offsets: np.ndarray, radial: np.ndarray, top: int, tables: tuple, r: np.ndarray) -> None:
    """The potential's derivatives by x, y and z. The levels take turns in the halves of ``r``, and end in the first."""
    _, _, starts, steps = tables
    for n in range(top, -1, -1):
        new, old = r[n % 2], r[1 - n % 2]
        for k in range(WIDTH):
            new[0, k] = radial[n, k]
        for h in range(1, starts[top - n + 1]):
            axis, one, two, factor = steps[h, 0], steps[h, 1], steps[h, 2], float(steps[h, 3])
            if factor:
                for k in range(WIDTH):
                    new[h, k] = offsets[axis, k] * old[one, k] + factor * old[two, k]
            else:
                for k in range(WIDTH):
                    new[h, k] = offsets[axis, k] * old[one, k]


@kernel
def _contract(
    r: np.ndarray, begin: int, end: int, tables: tuple, hermites: np.ndarray, moments: np.ndarray, gather: bool
) -> None:
    """Between the pairs' Hermite Gaussians and the charge's, from ``begin`` to ``end``."""
    powers, place, _, _ = tables
    for g in range(begin, end):
        a, b, c = powers[g, 0], powers[g, 1], powers[g, 2]
        if gather:
            total = 0.0
            for h in range(len(hermites)):
                both = place[a + powers[h, 0], b + powers[h, 1], c + powers[h, 2]]
                for k in range(WIDTH):
                    total += hermites[h, k] * r[both, k]
            moments[g - begin] += total
        else:
            moment = moments[g - begin]
            for h in range(len(hermites)):
                both = place[a + powers[h, 0], b + powers[h, 1], c + powers[h, 2]]
                for k in range(WIDTH):
                    hermites[h, k] += moment * r[both, k]


@kernel
def _sweep(
    chosen: np.ndarray, pairs: tuple, shells: tuple, charges: tuple, tables: tuple, lookup: tuple,
    matrices: np.ndarray, moments: np.ndarray, gather: bool,
) -> None:  # fmt: skip
    """For the blocks ``chosen``: add the matrices' potential to the moments if ``gather``, and else the reverse."""
    centres, runs, spreads, degrees, slots = charges
    starts = tables[2]
    offsets, square, work = np.empty((3, WIDTH)), np.empty(WIDTH), np.empty((4, WIDTH))
    radial, r = np.empty((len(starts), WIDTH)), np.empty((2, starts[-1], WIDTH))
    for block in chosen:
        first, second, decays = pairs[0][block], pairs[1][block], pairs[3][block]
        e, places, widths = _expansion(shells, first, second, pairs[2][block])
        rows, columns, order = shells[3][first], shells[3][second], e.shape[1] + e.shape[2] - 2
        hermites = np.zeros((len(matrices), starts[order + 1], WIDTH))
        for m in range(len(matrices) if gather else 0):
            _transform(e, rows, columns, tables, matrices[m], hermites[m], gather)
        for atom in range(len(centres)):
            widest = np.inf  # of the charges that act as points
            for axis in range(3):
                for k in range(WIDTH):
                    offsets[axis, k] = places[axis, k] - centres[atom, axis]
            for k in range(WIDTH):
                square[k] = offsets[0, k] ** 2 + offsets[1, k] ** 2 + offsets[2, k] ** 2
                work[0, k] = square[k] / decays[k] - widths[k]
            for k in range(WIDTH):
                widest = min(widest, work[0, k])
            near = runs[atom]
            while near < runs[atom + 1] and spreads[near] < widest:
                near += 1
            for charge in range(max(near - 1, runs[atom]), runs[atom + 1]):
                merged = int(charge < near)
                degree, slot = degrees[charge, merged], slots[charge, merged]
                if merged:
                    _of_point(square, order + degree, radial, work)
                else:
                    _of_gaussian(square, widths, spreads[charge], order + degree, lookup, radial, work)
                _recur(offsets, radial, order + degree, tables, r)
                begin = 0 if merged else starts[degree]
                for m in range(len(matrices)):
                    _contract(r[0], begin, starts[degree + 1], tables, hermites[m], moments[m, slot:], gather)
        for m in range(0 if gather else len(matrices)):
            _transform(e, rows, columns, tables, matrices[m], hermites[m], gather)


def memory(mol: gto.Mole) -> float:
    """In bytes, without the fit's metric: a few matrices over the primitives, and the lists of their pairs."""
    return 8.0 * 4 * primitive_pairs.primitives(mol).expand.shape[0] ** 2


class DirectCoulomb:
    """It does for J what ``split_fit.Integrals`` does, in memory that grows as the square of the size."""

    def __init__(self, mol: gto.Mole, auxmol: gto.Mole, cuts: Cuts, resources: Resources) -> None:
        self.fit, self._workers = CoulombFit(auxmol, None), resources.workers(0, 0)
        self._shells = primitive_pairs.primitives(mol)
        self._pairs = primitive_pairs.blocks(self._shells, cuts.product, cuts.penetration)
        self._charges, self._moments = _charges(auxmol)
        top = 2 * int(self._shells.angular.max()) + int(self._charges.degrees.max())
        self._tables = _recursion(top), boys.tables(top)
        count = TASKS * self._workers
        self._tasks = [np.arange(start, len(self._pairs.first), count) for start in range(count)]
        resources.log.info("Coulomb matrix: direct, with %d pairs of primitives", np.count_nonzero(self._pairs.weights))

    def _sweep(self, task: np.ndarray, matrices: np.ndarray, moments: np.ndarray, gather: bool) -> np.ndarray:
        data = tuple(self._pairs), tuple(self._shells[:4]), tuple(self._charges), *self._tables
        _sweep(task, *data, matrices, moments, gather)
        return moments

    def traces(self, matrices: np.ndarray) -> np.ndarray:
        """(matrices, P): the integrals (P|D)."""
        expand, shape = self._shells.expand, (len(matrices), self._moments.shape[0])
        spread = np.array([expand @ (expand @ (matrix + matrix.T)).T for matrix in matrices])
        shares = thread_map(lambda task: self._sweep(task, spread, np.zeros(shape), True), self._tasks, self._workers)
        return np.asarray(np.sum(list(shares), axis=0) @ self._moments)

    def fitted(self, matrices: np.ndarray) -> np.ndarray:
        return self.fit.coefficients(self.traces(matrices))

    def coulomb(self, matrices: np.ndarray) -> np.ndarray:
        return self.potentials(self.fitted(matrices))

    def potentials(self, charges: np.ndarray) -> np.ndarray:
        expand, moments = self._shells.expand, np.ascontiguousarray(charges @ self._moments.T)
        halves = np.zeros((len(charges), expand.shape[0], expand.shape[0]))  # no two blocks share an element
        list(thread_map(lambda task: self._sweep(task, halves, moments, False), self._tasks, self._workers))
        potentials = np.array([expand.T @ (expand.T @ half).T for half in halves])
        return np.asarray(potentials + potentials.swapaxes(1, 2))
