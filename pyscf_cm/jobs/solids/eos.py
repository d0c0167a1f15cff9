"""The equation of state of a crystal whose cell keeps its shape."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike
from pyscf.data import nist

from pyscf_cm.jobs.solids import cells, files, results
from pyscf_cm.jobs.solids.job import Job
from pyscf_cm.jobs.solids.results import MEV, OURS, Result
from pyscf_cm.recipes.wcm.crystal import Terms
from pyscf_cm.structure import bonding, checks, symmetry, vacuum

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GIGAPASCALS = nist.HARTREE2J / nist.BOHR_SI**3 / 1e9
STEP = 1.045  # between volumes
FIRST, MOST, FITTED = 5, 13, 7  # volumes: to begin with, in all, and nearest the minimum
# The most that a point may miss the fit: this share of the energies' range, or else this many hartree for each atom.
SCATTER, NOISE = 0.03, 1e-6
SMEARING = 0.005  # hartree; twice that moves sodium's lattice constant


class Fit(NamedTuple):
    """Birch and Murnaghan's equation of third order, which is a cubic in V^(-2/3). All is nan if it has no minimum."""

    volume: float
    energy: float
    bulk_modulus: float
    pressure_derivative: float
    residual: float  # the largest
    cubic: Polynomial


def _nearest(energies: np.ndarray) -> np.ndarray:
    """The indices of the points that are fitted."""
    return np.argsort(abs(np.arange(len(energies)) - energies.argmin()), kind="stable")[:FITTED]


def birch_murnaghan(volumes: np.ndarray, energies: np.ndarray) -> Fit:
    """A minimum counts up to one step beyond the volumes."""
    near = _nearest(energies)
    x = volumes[near] ** (-2 / 3)
    cubic = Polynomial.fit(x, energies[near], 3)
    residual = float(abs(cubic(x) - energies[near]).max())
    for root in cubic.deriv().roots():
        at = complex(root).real
        value, second, third = (float(cubic.deriv(order)(at)) for order in (0, 2, 3))
        if not complex(root).imag and at > 0 and second > 0 and volumes[0] / STEP < at**-1.5 < volumes[-1] * STEP:
            return Fit(at**-1.5, value, 4 / 9 * second * at**3.5, 4 + 2 / 3 * at * third / second, residual, cubic)
    return Fit(np.nan, np.nan, np.nan, np.nan, residual, cubic)


class EquationOfState(Result):
    """``volume`` and ``energy`` are per cell as it was given, whose lengths are ``scale`` times too short.

    ``lattice_constant`` is a of the conventional cell. ``fits`` has each method's, and ``pbe`` is one of them.
    """

    def __init__(self, job: Job, volumes: np.ndarray, points: Sequence[Terms], edge: float) -> None:
        super().__init__(job)
        self.volumes, self.points, self._atoms = volumes, list(points), job.atoms
        self._own, self._edge = job.atoms.get_volume() / nist.BOHR**3, edge
        each = [self.methods(point) for point in points]
        self._curves = {name: np.array([point[name] for point in each]) for name in each[0]}
        self.fits = {name: birch_murnaghan(volumes, curve) for name, curve in self._curves.items()}
        self.energies, self.pbe_energies, self.pbe = self._curves[OURS], self._curves["PBE"], self.fits["PBE"]
        self.volume, self.energy, self.bulk_modulus, self.pressure_derivative = map(float, self.fits[OURS][:4])
        self.scale, self.lattice_constant = (self.volume / self._own) ** (1 / 3), self.edge_at(self.volume)

    def edge_at(self, volume: float) -> float:
        """The lattice constant."""
        return float(self._edge * (volume / self._own) ** (1 / 3))

    def __str__(self) -> str:
        count, cubed = len(self._atoms), nist.BOHR**3
        columns = {**self._curves, "long range": np.array([point.correlation for point in self.points])}
        table = np.transpose([*columns.values()])
        table = MEV / count * (table - table[self.energies.argmin()])
        body = {f"{volume * cubed:.3f}": row for volume, row in zip(self.volumes, table, strict=True)}
        fits = {
            name: (
                self.edge_at(fit.volume) * nist.BOHR,
                fit.volume * cubed,
                GIGAPASCALS * fit.bulk_modulus,
                fit[3],
                MEV * fit.residual / count,
            )
            for name, fit in self.fits.items()
        }
        lines = [f"Equation of state of {self._atoms.get_chemical_formula('metal')}, in meV/atom from one volume"]
        lines += results.rows(list(columns), body, [2] * len(columns), "volume in A^3")
        lines += results.rows(("a in A", "V in A^3", "B in GPa", "B'", "misfit in meV"), fits, (4, 3, 1, 1, 2))
        return "\n".join([*lines, self._footer()])

    def __repr__(self) -> str:
        return f"EquationOfState(volume={self.volume!r}, bulk_modulus={self.bulk_modulus!r})"

    def as_dict(self) -> dict[str, object]:
        """For JSON, in atomic units."""
        names = "volume", "energy", "bulk_modulus", "pressure_derivative", "lattice_constant", "scale", "settings"
        curves = {name: getattr(self, name).tolist() for name in ("volumes", "energies", "pbe_energies")}
        others = {
            name: None if np.isnan(fit.volume) else dict(zip(names, map(float, fit[:4]), strict=False))
            for name, fit in (("pbe", self.pbe), ("pbe_d3", self.fits.get("PBE-D3(BJ)")))
            if fit
        }
        correlations = [point.correlation for point in self.points]
        return (
            {name: getattr(self, name) for name in names}
            | curves
            | {"correlations": correlations, "warnings": self.warnings}
            | others
        )

    def plot(self, file: str | os.PathLike[str] | None = None, ax: Axes | None = None) -> Axes:
        """Returns matplotlib's axes, and saves their figure if given a file."""
        ax, fine, factor = (
            results.new_axes(ax),
            np.linspace(self.volumes[0], self.volumes[-1], 200),
            MEV / len(self._atoms),
        )
        for name, curve in self._curves.items():
            smooth = self.fits[name].cubic(fine ** (-2 / 3))
            (line,) = ax.plot(fine * nist.BOHR**3, factor * (smooth - smooth.min()), label=name.replace("omega-", "ω"))
            ax.plot(
                self.volumes * nist.BOHR**3, factor * (curve - smooth.min()), "o", color=line.get_color(), markersize=4
            )
        return results.finish(ax, file, "volume (Å³)", "energy (meV/atom)")


def equation_of_state(atoms: files.Source, volumes: ArrayLike | None = None, **options: object) -> EquationOfState:
    """All lengths are scaled alike, on one k mesh; molecules stay rigid.

    ``volumes`` are in bohr^3 per cell. Without them, five around the given one are run, and more if need be.
    """
    job = Job(atoms, options)
    job.plan.fields, job.plan.width = job.accuracy.fields_under_strain, SMEARING
    if not vacuum.opened(job.atoms).pbc.all():
        raise ValueError("An equation of state needs a crystal, and this cell has a vacuum or is not periodic.")
    crystal = job.prepared(job.atoms)
    pieces = bonding.pieces(crystal)
    if {1, 2} & {piece.dimension for piece in pieces}:
        raise ValueError(
            "This crystal has layers or chains, so scaling all its lengths alike would stretch their bonds. Give "
            "spacings to layer_binding or bundle_binding instead."
        )
    own = job.atoms.get_volume() / nist.BOHR**3
    steps = np.arange(FIRST) - FIRST // 2
    first = own * STEP**steps if volumes is None else results.distances("volumes", volumes)
    if len(first) < FIRST - 1:
        raise ValueError(f"An equation of state needs {FIRST - 1} volumes or more.")
    rigid = [piece for piece in pieces if not piece.dimension]

    edge = float(np.linalg.norm(symmetry.dataset(crystal).std_lattice[0]) / nist.BOHR)

    def at(some: np.ndarray) -> list[Terms]:
        start, mesh = job.with_spin("crystal", crystal), job.sampling(crystal)
        scaled = [cells.strained(start, np.eye(3) * (volume / own) ** (1 / 3), rigid) for volume in some]
        for cell in scaled:
            checks.overlaps(cell, f"Check volumes, which are per cell. {results.UNITS}")
        return job.run([job.point(f"{cell.get_volume():.3f} cubic angstrom", cell, mesh) for cell in scaled])

    def work() -> EquationOfState:
        points = at(wanted := first)
        while (lowest := np.argmin([point.total(job.options.recipe) for point in points])) in (0, len(points) - 1):
            if volumes is not None or len(points) >= MOST:
                raise RuntimeError(
                    f"The energy still falls at {wanted[lowest] * nist.BOHR**3:.3f} cubic angstrom, where the volumes "
                    "end. Start from a cell nearer the minimum, or give volumes around it."
                )
            points = at(wanted := np.union1d(wanted, wanted[lowest] * STEP ** np.array([1, 2] if lowest else [-2, -1])))
        return EquationOfState(job, wanted, points, edge)

    result = job.carry_out(work)
    if not np.isfinite(result.volume):
        raise RuntimeError("These energies fit no equation of state. Take a higher accuracy, or wider volumes.")
    fitted = result.energies[_nearest(result.energies)]
    if (misfit := result.fits[OURS].residual) > max(SCATTER * np.ptp(fitted), NOISE * len(crystal)):
        raise RuntimeError(
            f"The energies scatter about their equation of state, by {MEV * misfit / len(crystal):.2g} meV per atom. "
            "Take a higher accuracy or ke_cutoff, or wider volumes."
        )
    return result
