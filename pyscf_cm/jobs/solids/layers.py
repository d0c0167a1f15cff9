"""The binding of a stack of layers, or of a bundle of tubes or chains. Both sides share their k and q along them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from ase import Atoms
from ase.build import make_supercell
from numpy.typing import ArrayLike
from pyscf.data import nist

from pyscf_cm.jobs.solids import cells, checks, files, molecules, results, sampling, symmetry
from pyscf_cm.jobs.solids.job import Job
from pyscf_cm.jobs.solids.lattice import SHAPES
from pyscf_cm.jobs.solids.results import MEV, Curve
from pyscf_cm.jobs.solids.runs import Point
from pyscf_cm.jobs.solids.symmetry import is_polar
from pyscf_cm.pbc import bonding
from pyscf_cm.recipes.wcm.crystal import Terms

JOULES_PER_SQUARE_METRE = nist.HARTREE2J / nist.BOHR_SI**2
SEARCH = 6  # lattice steps along each axis, among which a new cell is sought


class Stack(Curve):
    """``total`` is per cell as it was given, and ``per_atom`` over all its atoms."""

    variable = "spacing"

    def __init__(self, job: Job, spacings: np.ndarray, points: Sequence[Terms]) -> None:
        super().__init__(job, spacings, points)
        self.spacing, self.spacings, self.per_atom = self.distance, spacings, self.total / len(job.atoms)
        self.units = {"meV/atom": (MEV / len(job.atoms), 1)}


class LayerBinding(Stack):
    """``per_area`` is that of one layer, or in a slab that of one gap between two."""

    def __init__(self, job: Job, spacings: np.ndarray, points: Sequence[Terms], area: float) -> None:
        super().__init__(job, spacings, points)
        self.per_area, self.title = self.total / area, f"Binding of the layers of {_formula(job.atoms)}"
        by_area = {"meV/A^2": (MEV / area / nist.BOHR**2, 2), "J/m^2": (JOULES_PER_SQUARE_METRE / area, 3)}
        self.units = {**self.units, **by_area}

    def as_dict(self) -> dict[str, object]:
        return super().as_dict() | {"per_atom": self.per_atom, "per_area": self.per_area}


class BundleBinding(Stack):
    """``per_length`` is that of one tube or chain."""

    def __init__(self, job: Job, spacings: np.ndarray, points: Sequence[Terms], length: float) -> None:
        super().__init__(job, spacings, points)
        self.per_length, self.title = self.total / length, f"Binding of a bundle of {_formula(job.atoms)}"
        self.units = {**self.units, "meV/A": (MEV / length / nist.BOHR, 1)}

    def as_dict(self) -> dict[str, object]:
        return super().as_dict() | {"per_atom": self.per_atom, "per_length": self.per_length}


def _formula(atoms: Atoms) -> str:
    return str(atoms.get_chemical_formula("metal", empirical=True))


def _span(atoms: Atoms, dimension: int) -> np.ndarray:
    """Lattice vectors along the layers or chains."""
    pieces = bonding.pieces(atoms)
    periods, found = np.vstack([piece.periods for piece in pieces]), sorted({piece.dimension for piece in pieces})
    if found != [dimension] or np.linalg.matrix_rank(periods) != dimension:
        made = " and ".join(SHAPES[size] for size in found) + " that cross" * (found == [dimension])
        other = ("lattice_energy", "bundle_binding", "layer_binding", "equation_of_state")[found[-1]]
        raise ValueError(
            f"No {SHAPES[dimension]} can be found that make up this structure: its bonds make {made}. Try "
            f"{other if len(found) == 1 else 'adsorption_energy'}, or check the lengths, which are in angstrom."
        )
    if atoms.pbc.sum() == dimension and len(pieces) < 2:
        raise ValueError(f"This is one of the {SHAPES[dimension]} alone, with nothing to bind to. Give the crystal.")
    return periods


def _is_along(vectors: np.ndarray, periods: np.ndarray) -> np.ndarray:
    rank = np.linalg.matrix_rank(periods)
    return np.asarray(abs(vectors @ np.linalg.svd(periods)[2][rank:].T).max(axis=1) < 1e-8)


def _with_cell(atoms: Atoms, steps: np.ndarray) -> Atoms:
    return make_supercell(atoms, steps if np.linalg.det(steps) > 0 else -steps)


def _aligned(job: Job, atoms: Atoms, dimension: int) -> tuple[Atoms, np.ndarray]:
    """In a cell that has lattice vectors along the pieces, and which those are.

    If need be the cell is doubled or tripled, so that a k mesh that is denser along them keeps the symmetry.
    """

    def suits(trial: Atoms, along: np.ndarray) -> bool:
        a, b, c = np.where(along, 6, 1).tolist()
        return sampling.Space(trial.cell.array, trial.pbc, symmetry.rotations(trial)).keeps((a, b, c))

    periods = _span(atoms, dimension)
    along = _is_along(np.eye(3), periods)
    if along.sum() == dimension and (job.kmesh is not None or not atoms.pbc.all() or suits(atoms, along)):
        return atoms, along
    if job.kmesh is not None or not atoms.pbc.all():
        raise ValueError(
            f"The {SHAPES[dimension]} do not lie along the lattice vectors. Take a cell in which they do, or give a "
            "crystal with no kmesh."
        )
    steps = np.indices((2 * SEARCH + 1,) * 3).reshape(3, -1).T - SEARCH
    steps = steps[np.argsort(np.linalg.norm(steps @ atoms.cell.array, axis=1).round(6), kind="stable")][1:]
    inner, outer = steps[_is_along(steps, periods)], steps[~_is_along(steps, periods)]
    base = next(np.array(s) for s in itertools.combinations(inner, dimension) if np.linalg.matrix_rank(s) == dimension)
    cells_ = [
        np.vstack([base, rest])
        for rest in itertools.combinations(outer[: 400 if dimension == 2 else 40], 3 - dimension)
    ]
    along, turns, first = np.arange(3) < dimension, symmetry.rotations(atoms), None
    for size in (1, 2, 3):
        for cell in (cell for cell in cells_ if abs(round(np.linalg.det(cell))) == size):
            first, coarse = cell if first is None else first, cell * np.where(along, 6, 1)[:, None]
            images = np.linalg.inv(coarse.T) @ turns @ coarse.T
            if abs(images - images.round()).max() < 1e-6:
                return _with_cell(atoms, cell), along
    assert first is not None
    return _with_cell(atoms, first), along


def _spacing(atoms: Atoms, pieces: list[bonding.Piece], normals: np.ndarray) -> float:
    """In angstrom: the mean between the centres of layers, or the least between the axes of chains."""
    centres = np.array([piece.taken_from(atoms).positions.mean(axis=0) for piece in pieces]) @ normals.T
    vectors = atoms.cell.array[atoms.pbc] @ normals.T
    if len(normals) == 1:
        return float(abs(vectors).max() / len(pieces) if atoms.pbc.all() else np.ptp(centres) / (len(pieces) - 1))
    images = np.array(list(itertools.product(range(-3, 4), repeat=len(vectors)))) @ vectors
    lengths = np.linalg.norm(centres[:, None, None] - centres[:, None] + images, axis=3)
    return float(lengths[lengths > 1e-3].min(initial=np.inf))


def _bind(job: Job, dimension: int, spacings: ArrayLike | None) -> tuple[np.ndarray, list[Terms], float]:
    """The spacings and the binding of the given cell at each; and the area or the length that binds in that cell."""
    extra, whole = job.accuracy.vacuum, cells.opened(job.atoms, job.log)
    if whole.pbc.sum() <= dimension and len(bonding.pieces(whole)) == 1 and spacings is not None:
        whole = job.atoms  # a stack that is to be pushed together
    _span(whole, dimension)
    whole = job.crystal(whole) if whole.pbc.all() else job.in_vacuum(whole)
    whole, along = _aligned(job, whole, dimension)
    pieces, copies = bonding.pieces(whole), len(job.atoms) / len(whole)
    normals = cells.across(Atoms(cell=whole.cell, pbc=along))
    own = _spacing(whole, pieces, normals)
    wanted = np.array([own / nist.BOHR]) if spacings is None else results.distances("spacings", spacings)
    stacks = [
        cells.strained(whole, np.eye(3) + (x * nist.BOHR / own - 1) * normals.T @ normals, pieces) for x in wanted
    ]
    for stack in stacks:
        checks.overlaps(stack, f"Check spacings, which run from centre to centre. {results.UNITS}")
    if not whole.pbc.all():
        stacks = [cells.in_vacuum(stack, extra, cells.thickness(stacks[-1]), whole.cell.array) for stack in stacks]
    distinct, counts = zip(*molecules.distinct(whole, pieces), strict=True)
    singles = [Atoms(piece.taken_from(whole), pbc=along) for piece in distinct]
    singles = [symmetry.in_standard_frame(cells.in_vacuum(single, extra, like=whole.cell.array)) for single in singles]
    singles = [cells.in_vacuum(single, extra, like=single.cell.array) for single in singles]

    def plan() -> list[Point]:
        mesh = together = job.sampling(whole, along)
        if (across := whole.pbc & ~along).any():
            space = sampling.Space(stacks[0].cell.array, whole.pbc, symmetry.rotations(whole))
            reach = job.reach(whole)._replace(k=job.accuracy.insulator.k)
            together = sampling.stacked(mesh, space, across, reach, job.kmesh)
        if mesh.qpoints is not None:  # one piece stands for others, which lie otherwise among the q points
            turned = np.vstack([mesh.qpoints @ turn * along for turn in symmetry.rotations(whole)]) % 1
            mesh = replace(mesh, qpoints=sampling.fewest(turned))
        named = [f"the stack at {x * nist.BOHR:.3f} angstrom" for x in wanted]
        points = [job.point(name, stack, together, is_polar(stack)) for name, stack in zip(named, stacks, strict=True)]
        return [
            *points,
            *(
                job.point(f"{single.get_chemical_formula()} alone", single, mesh, is_polar(single))
                for single in singles
            ),
        ]

    found = job.run(plan)
    weights = copies * np.array([1, *(-count for count in counts)])
    vectors = whole.cell.array[along] / nist.BOHR
    size = np.sqrt(np.linalg.det(vectors @ vectors.T)) * (len(pieces) - (dimension == 2 and not whole.pbc.all()))
    return (
        wanted,
        [Terms.combined(weights, [stack, *found[len(stacks) :]]) for stack in found[: len(stacks)]],
        copies * size,
    )


def layer_binding(atoms: files.Source, spacings: ArrayLike | None = None, **options: object) -> LayerBinding:
    """The energy of a layered crystal, or of a slab of layers, less that of each layer alone. A binding is negative.

    ``spacings``, in bohr between the centres of rigid layers, give a curve.
    """
    job = Job(atoms, options)
    return LayerBinding(job, *_bind(job, 2, spacings))


def bundle_binding(atoms: files.Source, spacings: ArrayLike | None = None, **options: object) -> BundleBinding:
    """The same for parallel tubes or chains. ``spacings`` are between the nearest axes."""
    job = Job(atoms, options)
    return BundleBinding(job, *_bind(job, 1, spacings))
