"""The structure factor S and the f-sum A, by quadrature. For active i, occupied j and X_ij = <j|phi|i>,

    S = int n phi phi' - sum_ij min(f_i, f_j) X_ij X'_ij
    A = 1/2 int n grad phi . grad phi' - sum_ij min(f_i, f_j) (e_j - e_i) X_ij X'_ij

The grid is cut into one region for each atom beyond hydrogen. There the fields are smooth, so a few of them span the
rest, and few pairs of localised orbitals live. The sums are taken for those alone, and then expanded.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.spatial
from pyscf import gto

from pyscf_cm.core import linalg
from pyscf_cm.molecular.feynman import orbitals
from pyscf_cm.molecular.feynman.fields import Fields
from pyscf_cm.molecular.feynman.orbitals import Occupied
from pyscf_cm.molecular.integrals import cuts, gaussians, grid
from pyscf_cm.molecular.integrals.local_orbitals import pair_densities
from pyscf_cm.runtime.resources import Resources

CHUNK = 256  # points at a time
PANEL = 512  # rows of a large matrix at a time
FARTHEST_HYDROGEN = 3.0  # bohr from the atom whose region it joins
NEGLIGIBLE_PAIR = 1e-9  # bound on int |psi_i psi_j| in a region
REDUNDANT = cuts.NORMAL.fluid[0]
PARTNERS = 150  # of an active orbital in a large system, at most; for the estimate of memory
GROUP = 1000  # fields that are thinned at a time, where there are many
SAMPLES = 600  # points of a region that choose its fields
PER_FIELD = 1.5  # and at least so many for each field that they choose
POWER = 0.1  # of the mass, by which they are drawn: low, so that the tails, where the fields differ most, are seen
FEWEST_TO_THIN = 800  # fields; below this it saves nothing


@dataclass
class Region:
    points: np.ndarray
    weights: np.ndarray  # the negative ones come last
    values: list[np.ndarray]  # (orbital, point) for each spin
    index: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # of the points, in the grid

    def bounds(self, spin: int, pairs: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """On int |psi_i psi_j|."""
        norms = np.sqrt(self.values[spin] ** 2 @ abs(self.weights))
        return norms[pairs[0]] * norms[pairs[1]]

    def mass(self, spin: int, occupied: Occupied) -> np.ndarray:
        """The active electrons at each point."""
        return np.asarray(
            occupied.occupations[: occupied.active] @ self.values[spin][: occupied.active] ** 2 * abs(self.weights)
        )

    def chunks(self) -> list[tuple[slice, int]]:
        """Runs of points whose weights have one sign, with that sign."""
        ends = 0, int((self.weights > 0).sum()), len(self.weights)
        runs = ((ends[0], ends[1], 1), (ends[1], ends[2], -1))
        return [(slice(i, min(i + CHUNK, end)), sign) for start, end, sign in runs for i in range(start, end, CHUNK)]


def thinning(limits: cuts.Cuts | None, mol: gto.Mole, size: int, may_thin: bool = True) -> cuts.Thinning | None:
    """That of so many fields, if they are thinned. Ghosts count as if they had fields, for they have points."""
    real = np.diff(mol.aoslice_by_atom()[mol.atom_charges() > 0, 2:]).sum()
    return limits.fluid if limits and may_thin and size * mol.nao > FEWEST_TO_THIN * real else None


def pairs_of(spin: Occupied) -> tuple[np.ndarray, np.ndarray]:
    """The orbitals i and j >= i of each row of X."""
    first, second = np.triu_indices(spin.active, m=len(spin.occupations))
    return first, second


class Rows(NamedTuple):
    """Those of X that are kept."""

    pairs: tuple[np.ndarray, np.ndarray]
    negligible: np.ndarray  # the bound, in a region, up to which each is left out there


def rows_of(spin: Occupied, index: int, found: list[Region], thin: cuts.Thinning | None) -> Rows:
    """With thinning, the limit is on the bound times its sum over the regions, as S holds X squared."""
    pairs = pairs_of(spin)
    if thin is None:
        return Rows(pairs, np.full(len(pairs[0]), NEGLIGIBLE_PAIR))
    whole, largest = np.zeros((2, len(pairs[0])))
    for region in found:
        bounds = region.bounds(index, pairs)
        whole, largest = whole + bounds, np.maximum(largest, bounds)
    negligible = np.maximum(thin.pair / np.maximum(whole, NEGLIGIBLE_PAIR), NEGLIGIBLE_PAIR)
    kept = largest > negligible
    return Rows((pairs[0][kept], pairs[1][kept]), negligible[kept])


def roots(spin: Occupied, pairs: tuple[np.ndarray, np.ndarray] | None = None) -> np.ndarray:
    """Of the rows' weights, which X holds in the end. A pair of two active orbitals counts twice."""
    i, j = pairs or pairs_of(spin)
    return np.sqrt(spin.weights[i, j] * np.where((i < j) & (j < spin.active), 2, 1))[:, None]


class Sums:
    """Those of one spin. The two matrices hold their upper triangles, and X the ``rows``."""

    def __init__(self, spin: Occupied, size: int, rows: Rows | None = None) -> None:
        self.spin = spin
        self.pairs, self.negligible = rows or rows_of(spin, 0, [], None)
        self.products, self.gradients = np.zeros((size, size)), np.zeros((size, size))
        self.x = np.zeros((len(self.pairs[0]), size))
        self.lock = threading.Lock()

    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """S and A, in the memory of the sums."""
        rows = self.pairs[1] >= self.spin.active
        frozen = self.x[rows]
        gaps = self.spin.gaps_of(frozen, self.pairs[0][rows], self.pairs[1][rows])
        self.products -= self.x.T @ self.x
        self.gradients *= 0.5
        for start in range(0, len(self.gradients), PANEL):
            self.gradients[start : start + PANEL, start:] -= frozen[:, start : start + PANEL].T @ gaps[:, start:]
        return self.products, self.gradients


def memory(counts: list[tuple[int, int]], size: int, points: int, thin: bool = False) -> tuple[float, float]:
    """Bytes, held throughout and for each thread, from each spin's active and occupied orbitals."""
    pairs = [active * (2 * occupied - active + 1) // 2 for active, occupied in counts]
    frozen = max(active * (occupied - active) for active, occupied in counts)
    if thin:
        pairs = [min(count, PARTNERS * active // 2) for count, (active, _) in zip(pairs, counts, strict=True)]
        frozen = min(frozen, max(pairs) // 3)
    values = points * sum(occupied for _, occupied in counts)
    held = (2 * len(counts) + 1) * size**2 + sum(pairs) * size + max(values, size**2 + 3 * frozen * size, 5 * size**2)
    square, rows = (
        (2 * min(size, GROUP) * size, min(max(pairs), 40 * PARTNERS)) if thin else (1.3 * size**2, max(pairs))
    )
    return 8 * held, 8 * (square + 4 * SAMPLES * size + rows * (CHUNK + min(size, 400)))


def _owners(mol: gto.Mole, points: np.ndarray) -> np.ndarray:
    """For each point, the atom whose region it is in. Points among ghosts go to the nearest real atom."""
    real = mol.atom_coords()[mol.atom_charges() > 0]
    heavy = mol.atom_coords()[[not grid.is_ghost(mol, a) and grid.element(mol, a) != "H" for a in range(mol.natm)]]
    centres = list(heavy)
    for atom in real:
        if not centres or np.linalg.norm(centres - atom, axis=1).min() > FARTHEST_HYDROGEN:
            centres.append(atom)
    return np.asarray(scipy.spatial.cKDTree(centres).query(points)[1])


def regions(
    mol: gto.Mole, spins: list[Occupied], block: grid.Block, resources: Resources, owners: np.ndarray | None = None
) -> tuple[dict[int, Region], list[np.ndarray]]:
    """The grid with the orbitals' values, made orthonormal on it, and their overlaps before that.

    That keeps S positive on any grid.
    """
    owners = _owners(mol, block.points) if owners is None else owners
    coefficients, basis = np.hstack([spin.coefficients for spin in spins]), gaussians.Basis(mol)
    ends = np.cumsum([len(spin.occupations) for spin in spins])[:-1]

    def evaluate(owner: int) -> tuple[Region, list[np.ndarray]]:
        signed = (np.flatnonzero((owners == owner) & (sign * block.weights > 0)) for sign in (1, -1))
        parts = [part for some in signed if some.size for part in grid.halves(block.points, some, grid.SMALL_BLOCK)]
        values, index = np.hstack([basis.orbitals(coefficients, block.points[p]) for p in parts]), np.concatenate(parts)
        region = Region(block.points[index], block.weights[index], np.split(values, ends), index)
        return region, [(psi * region.weights) @ psi.T for psi in region.values]

    keys = np.unique(owners[block.weights != 0]).tolist()
    workers = resources.workers(0, 16 * grid.SMALL_BLOCK * mol.nao)
    found, shares = zip(*resources.map(evaluate, keys, workers, "orbitals, regions"), strict=True)
    overlaps = [np.sum(pieces, axis=0) for pieces in zip(*shares, strict=True)]
    for index, (spin, overlap) in enumerate(zip(spins, overlaps, strict=True)):
        active = spin.occupations[: spin.active]
        grid.check_electron_count(active @ overlap.diagonal()[: spin.active], active.sum())
        mixing = orbitals.orthonormaliser(overlap, spin.active).T
        for region in found:
            region.values[index][:] = mixing @ region.values[index]
    return dict(zip(keys, found, strict=True)), overlaps


def _skeleton(sample: np.ndarray, redundant: float) -> tuple[np.ndarray, np.ndarray]:
    """Of many rows, first that of each group, so that the work grows only as their number."""
    if len(sample) <= 2 * GROUP:
        return linalg.skeleton(sample @ sample.T, redundant)
    groups = np.array_split(sample, -(-len(sample) // GROUP))
    own, expansions = zip(*(linalg.skeleton(group @ group.T, redundant) for group in groups), strict=True)
    starts = np.cumsum([0, *map(len, groups[:-1])])
    candidates = np.concatenate([chosen + start for chosen, start in zip(own, starts, strict=True)])
    few = sample[candidates]
    chosen, expand = linalg.skeleton(few @ few.T, redundant)
    parts = np.split(expand, np.cumsum([len(part) for part in own[:-1]]), axis=1)
    return candidates[chosen], np.hstack([part @ inner for part, inner in zip(parts, expansions, strict=True)])


def thin_out(
    fields: Fields, points: np.ndarray, mass: np.ndarray, thin: cuts.Thinning | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """The fields that span the rest where the electrons are, and the coefficients of all in them."""
    everything, count = np.arange(fields.size), SAMPLES
    chance = mass**POWER / (mass**POWER).sum()
    while thin and 3 * count < len(points):
        drawn = np.searchsorted(np.cumsum(chance), (np.arange(count) + 0.5) / count)
        sample = fields.on(points[drawn], everything)
        sample *= np.sqrt(mass[drawn] / chance[drawn] / count)
        chosen, expand = _skeleton(sample.reshape(fields.size, -1), thin.redundant)
        if PER_FIELD * len(chosen) <= count:
            order = np.argsort(chosen)
            return chosen[order], expand[order]
        count = int(1.2 * PER_FIELD * len(chosen))
    return everything, None


def _limits(thin: cuts.Thinning | bool | None) -> cuts.Thinning | None:
    return cuts.NORMAL.fluid if thin is True else thin or None


def add_region(region: Region, fields: Fields, totals: list[Sums], thin: cuts.Thinning | bool | None) -> None:
    masses, alive = [], []
    for index, total in enumerate(totals):
        masses.append(region.mass(index, total.spin))
        alive.append(np.flatnonzero(region.bounds(index, total.pairs) > total.negligible))
    if not any(map(len, alive)):
        return
    chosen, expand = thin_out(fields, region.points, np.sum(masses, axis=0), _limits(thin))
    squares = np.zeros((len(totals), 2, len(chosen), len(chosen)))
    xs = [np.zeros((len(rows), len(chosen))) for rows in alive]
    for part, sign in region.chunks():
        phi = fields.on(region.points[part], chosen)
        for psi, total, mass, rows, square, x in zip(region.values, totals, masses, alive, squares, xs, strict=True):
            first, second = total.pairs[0][rows], total.pairs[1][rows]
            x += pair_densities(np.ascontiguousarray(psi[:, part]), region.weights[part], first, second) @ phi[:, 0].T
            scaled = np.multiply(phi, np.sqrt(mass[part]), out=phi if total is totals[-1] else None)
            for target, rows_of_fields in zip(square, (scaled[:, 0], scaled[:, 1:].reshape(len(phi), -1)), strict=True):
                (np.add if sign > 0 else np.subtract)(target, rows_of_fields @ rows_of_fields.T, out=target)
    for total, rows, square, x in zip(totals, alive, squares, xs, strict=True):
        for start in range(0, len(rows), PANEL):
            share = x[start : start + PANEL] if expand is None else x[start : start + PANEL] @ expand
            with total.lock:
                total.x[rows[start : start + PANEL]] += share
        for target, matrix in zip((total.products, total.gradients), square, strict=True):
            half = matrix if expand is None else matrix @ expand
            for start in range(0, fields.size, PANEL):
                panel = slice(start, start + PANEL)
                share = half[panel, start:] if expand is None else expand[:, panel].T @ half[:, start:]
                with total.lock:
                    target[panel, start:] += share


def sums(
    found: list[Region],
    fields: Fields,
    spins: list[Occupied],
    resources: Resources,
    thin: cuts.Thinning | bool | None,
    among: list[Sums] | None = None,
) -> list[Sums]:
    """``among`` has the sums over all regions, if these are only some."""
    rows = [Rows(total.pairs, total.negligible) for total in among or ()] or [
        rows_of(spin, index, found, _limits(thin)) for index, spin in enumerate(spins)
    ]
    resources.log.info("Feynman fluid: %d pairs of orbitals", count := sum(len(own.negligible) for own in rows))
    resources.require(8 * count * fields.size, f"The Feynman fluid with {fields.size} fields", "take a smaller system")
    totals = [Sums(spin, fields.size, own) for spin, own in zip(spins, rows, strict=True)]
    points = sum(len(region.weights) for region in found)
    workers = resources.workers(*memory([spin.counts for spin in spins], fields.size, points, bool(thin)))
    jobs = sorted(found, key=lambda region: -len(region.weights))
    for _ in resources.map(lambda region: add_region(region, fields, totals, thin), jobs, workers, "fields, regions"):
        pass
    for total in totals:
        total.x *= roots(total.spin, total.pairs)
    return totals
