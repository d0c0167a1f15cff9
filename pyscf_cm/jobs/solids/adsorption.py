"""The binding of an adsorbate to a surface, or of a guest in a porous crystal. All parts are rigid."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence

import numpy as np
from ase import Atoms
from numpy.typing import ArrayLike
from pyscf.data import nist

from pyscf_cm.jobs.solids import cells, checks, files, results
from pyscf_cm.jobs.solids.job import Job
from pyscf_cm.jobs.solids.results import MEV, Curve
from pyscf_cm.jobs.solids.runs import Point
from pyscf_cm.jobs.solids.symmetry import is_polar
from pyscf_cm.pbc import bonding
from pyscf_cm.recipes.wcm.binding import KILOJOULES
from pyscf_cm.recipes.wcm.crystal import Terms


class Adsorption(Curve):
    """``total`` is that of the whole adsorbate, and ``per_atom`` over its atoms.

    Molecules are measured against the gas. ``lateral`` is the part that they get from each other and from their images,
    and the curve ends there. A layer is measured against itself, and has none.
    """

    variable = "height"

    def __init__(
        self, job: Job, heights: np.ndarray, points: Sequence[Terms], guest: Atoms, lateral: Terms | None
    ) -> None:
        super().__init__(job, heights, points)
        self.height, self.heights, self.per_atom = self.distance, heights, self.total / len(guest)
        self.lateral = 0.0 if lateral is None else lateral.total(self.recipe)
        self.title = f"Adsorption of {guest.get_chemical_formula()}, with rigid parts"
        whole, each = {"meV": (MEV, 1), "kJ/mol": (KILOJOULES, 2)}, {"meV/atom": (MEV / len(guest), 1)}
        self.units = each | whole if lateral is None else whole | each

    def _lines(self) -> list[str]:
        lateral = f"Of the total, {MEV * self.lateral:.1f} meV is between the adsorbed molecules and their images."
        return [*super()._lines(), *([lateral] if self.lateral else [])]

    def as_dict(self) -> dict[str, object]:
        found = super().as_dict() | {"per_atom": self.per_atom, "lateral": self.lateral}
        return found if np.isfinite(self.height) else found | {"height": None, "heights": None}


def _chosen(adsorbate: Iterable[int] | int, count: int) -> np.ndarray:
    """A flag for each atom."""
    given = list(adsorbate) if isinstance(adsorbate, Iterable) else [adsorbate]
    if not all(isinstance(index, numbers.Integral) and not isinstance(index, bool) for index in given):
        raise ValueError(
            "adsorbate must list the indices of atoms that are in the cell already, such as [12, 13]. Put it on the "
            "surface first, as ase.build.add_adsorbate does."
        )
    if outside := [index for index in given if not -count <= index < count]:
        raise ValueError(
            f"The adsorbate's atom {outside[0]} is not in the cell, whose atoms are numbered from 0 to {count - 1}."
        )
    flags = np.isin(range(count), np.array(given, dtype=int) % count)
    if not 0 < flags.sum() < count or flags.sum() < len(given):
        raise ValueError(
            "The adsorbate must have some of the cell's atoms, each once, and leave the rest as the surface."
        )
    return flags


def _at_heights(atoms: Atoms, guest: np.ndarray, heights: ArrayLike | None) -> tuple[np.ndarray, list[Atoms]]:
    """A height runs from the surface's outermost nucleus to the adsorbate's nearest, along the normal."""
    if atoms.pbc.sum() != 2:
        if heights is not None:
            raise ValueError("heights need a slab, with vacuum along one lattice vector. Set its pbc to False there.")
        return np.array([np.nan]), [atoms]
    normal = cells.across(atoms)[0]
    normal = normal * np.sign((atoms.positions[guest].mean(axis=0) - atoms.positions[~guest].mean(axis=0)) @ normal)
    own = (atoms.positions[guest] @ normal).min(initial=np.inf) - (atoms.positions[~guest] @ normal).max()
    wanted = np.array([own / nist.BOHR]) if heights is None else results.distances("heights", heights)
    moved = [atoms.copy() for _ in wanted]
    for copy, height in zip(moved, wanted, strict=True):
        copy.positions[guest] += (height * nist.BOHR - own) * normal
        checks.overlaps(copy, f"Check heights. {results.UNITS}")
    return wanted, moved


def _warn_of_cut_bonds(job: Job, atoms: Atoms, guest: np.ndarray) -> None:
    bonds, light = bonding.bonds(atoms, margin=0), atoms.numbers < 10
    cut = guest[bonds.first] & ~guest[bonds.second] & light[bonds.first] & light[bonds.second]
    if cut.any():
        job.log.warn(
            "The adsorbate's atom %d has a covalent bond to atom %d, which is no part of it. Check the indices: they "
            "start at 0.", bonds.first[cut][0], bonds.second[cut][0],
        )  # fmt: skip


def adsorption_energy(
    atoms: files.Source, adsorbate: Iterable[int] | int, heights: ArrayLike | None = None, **options: object
) -> Adsorption:
    """The energy of the whole, less that of the surface and of the atoms ``adsorbate``. A binding is negative.

    ``heights``, in bohr, give a curve.
    """
    job = Job(atoms, options)
    guest, whole = _chosen(adsorbate, len(job.atoms)), cells.opened(job.atoms, job.log)
    if not whole.pbc.any():
        raise ValueError("This structure is not periodic. For a cluster take pyscf_cm.WCM(mol).interaction_energy().")
    _warn_of_cut_bonds(job, whole, guest)
    whole = job.in_vacuum(whole, guest)
    wanted, moved = _at_heights(whole, guest, heights)
    if not whole.pbc.all():
        widest = max(map(cells.thickness, moved))
        moved = [cells.in_vacuum(copy, job.accuracy.vacuum, widest, whole.cell.array) for copy in moved]
    surface, layer = moved[-1][~guest], moved[-1][guest]
    if whole.pbc.sum() == 2:  # the surface stays where it is on the mesh
        for copy in moved:
            copy.positions += surface.positions[0] - copy.positions[~guest][0]
    pieces = bonding.pieces(layer)
    gas = [] if any(piece.dimension for piece in pieces) else [piece.taken_from(layer) for piece in pieces]

    def plan() -> list[Point]:
        mesh, polar = job.sampling(moved[0]), is_polar(moved[0])
        names = [f"the height {x * nist.BOHR:.3f} angstrom" if np.isfinite(x) else "the whole" for x in wanted]
        parts = [*zip(names, moved, strict=True), ("the surface", surface), ("the adsorbate in the cell", layer)]
        alone = [job.molecule(f"{molecule.get_chemical_formula()} alone", molecule) for molecule in gas]
        return [*(job.point(name, part, mesh, polar) for name, part in parts), *alone]

    found = job.run(plan)
    bare, in_cell, *alone = found[len(moved) :]
    free = Terms.combined(np.ones(len(alone)), alone) if gas else in_cell
    points = [Terms.combined([1, -1, -1], [point, bare, free]) for point in found[: len(moved)]]
    return Adsorption(job, wanted, points, layer, Terms.combined([1, -1], [in_cell, free]) if gas else None)
