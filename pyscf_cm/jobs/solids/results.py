"""What the jobs for solids return: energies that print as a table, and curves that plot themselves."""

from __future__ import annotations

import os
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import scipy.interpolate
from numpy.typing import ArrayLike
from pyscf.data import nist

from pyscf_cm.jobs.plots import finish, new_axes
from pyscf_cm.jobs.solids.job import Job
from pyscf_cm.recipes.wcm.crystal import Terms
from pyscf_cm.runtime import notices, options

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MEV = 1e3 * nist.HARTREE2EV
OURS, LONG_RANGE = "omega-CM@PBE", "  long-range correlation"
UNITS = "Lengths are in bohr in Python, and in angstrom on the command line."
DECAY = 0.6  # 1/bohr. A binding curve is nearly a parabola in exp(-DECAY x), so it is interpolated in that.


def distances(name: str, given: ArrayLike) -> np.ndarray:
    """An option's values, in order."""
    values = np.unique([options.positive_number(f"each of {name}", value) for value in np.ravel(given)])
    if not len(values):
        raise ValueError(f"{name} is empty. Give some, or leave it out.")
    return values


def known(value: float | None) -> float | None:
    """For JSON, which has no NaN."""
    return None if value is None or np.isnan(value) else value


def rows(
    heads: Sequence[str], body: Mapping[str, Sequence[float]], digits: Sequence[int], first: str = ""
) -> list[str]:
    widths = [max(len(head), 9) + 3 for head in heads]
    lines = [f"{first:<26}" + "".join(f"{head:>{width}}" for head, width in zip(heads, widths, strict=True))]
    for name, values in body.items():
        texts = [f"{x:.{places}f}" if np.isfinite(x) else "-" for x, places in zip(values, digits, strict=True)]
        lines.append(f"{name:<26}" + "".join(f"{text:>{width}}" for text, width in zip(texts, widths, strict=True)))
    return lines


class Result:
    """``settings`` are those that the job used, and ``warnings`` those that it gave."""

    def __init__(self, job: Job) -> None:
        self.recipe, self.settings, self.warnings = job.options.recipe, job.settings, job.warnings

    def methods(self, terms: Terms) -> dict[str, float]:
        """Each method's energy."""
        found = {OURS: terms.total(self.recipe), "PBE": terms.pbe}
        name = self.settings["dispersion"]
        return found | ({f"PBE-{name}": terms.pbe + terms.dispersion} if name else {})

    def _footer(self) -> str:
        used = self.settings
        mesh = "x".join(map(str, np.ravel(np.array(used["kmesh"])))) + " shifted" * bool(
            np.any(np.array(used["kshift"]))
        )
        text = (
            f"Settings: accuracy {used['accuracy']}; potentials {used['pseudos']}; cutoffs {used['ke_cutoff']:g} Ha "
            f"for the bands and {used['fluid_cutoff']:g} Ha for the fluid; omega {used['omega']}; smearing "
            f"{used['smearing']:g} Ha; k mesh {mesh} and {used['q_points']} q points, on {used['atoms_in_run']} atoms"
        )
        text += f" in {used['space_group']}." if used["space_group"] else "."
        text += f" The cell's moment is {used['moment']:.2f} Bohr magnetons." if used["moment"] is not None else ""
        texts = [text, *(f"Warning: {warning}" for warning in self.warnings)]
        return "\n".join(textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False) for text in texts)


class Energy(Result):
    """One energy, in hartree: ``total``, its long-range ``correlation``, and ``pbe``.

    ``pbe_d3`` is None unless the job had ``d3=True``.
    """

    title = ""
    units: Mapping[str, tuple[float, int]] = {}  # each column's factor and decimals; the first is a curve's

    def __init__(self, job: Job, terms: Terms) -> None:
        super().__init__(job)
        self.terms = terms
        self.total, self.correlation, self.pbe = terms.total(self.recipe), terms.correlation, terms.pbe
        self.pbe_d3 = self.methods(terms).get("PBE-D3(BJ)")

    def _lines(self) -> list[str]:
        (ours, total), *others = self.methods(self.terms).items()
        factors, digits = zip(*self.units.values(), strict=True)
        body = {name: [x * f for f in factors] for name, x in [(ours, total), (LONG_RANGE, self.correlation), *others]}
        return rows(list(self.units), body, digits)

    def __str__(self) -> str:
        return "\n".join([self.title, *self._lines(), self._footer()])

    def __repr__(self) -> str:
        return f"{type(self).__name__}(total={self.total!r}, pbe={self.pbe!r}, correlation={self.correlation!r})"

    def as_dict(self) -> dict[str, object]:
        """For JSON, in atomic units."""
        energies = {name: known(getattr(self, name)) for name in ("total", "correlation", "pbe", "pbe_d3")}
        return energies | {"settings": self.settings, "warnings": self.warnings}


def lowest(places: np.ndarray, energies: ArrayLike) -> tuple[float, np.ndarray]:
    """Where a curve has its least value, and the weights that interpolate its points there."""
    if len(places) < 3:
        weights = np.eye(len(places))[np.argmin(energies)]
        return float(weights @ places), weights
    spline = scipy.interpolate.CubicSpline(-np.exp(-DECAY * places), np.eye(len(places)))
    best = int(np.argmin(energies))
    fine = np.linspace(places[max(best - 1, 0)], places[min(best + 1, len(places) - 1)], 2001)
    weights = spline(-np.exp(-DECAY * fine))
    at = (weights @ energies).argmin()
    return float(fine[at]), weights[at]


class Curve(Energy):
    """A binding against a distance. ``total`` and the rest are those at its minimum, which lies at ``distance``.

    ``energies`` and ``pbe_energies`` belong to ``distances``, which may be just one. If several are lowest at their
    end, ``has_minimum`` is False, and ``total``, ``distance`` and the rest are NaN.
    """

    variable = ""

    def __init__(self, job: Job, places: np.ndarray, points: Sequence[Terms]) -> None:
        self.distances, self.points = places, list(points)
        self.energies = np.array([point.total(job.options.recipe) for point in points])
        self.pbe_energies = np.array([point.pbe for point in points])
        self.distance, weights = lowest(places, self.energies)
        self.has_minimum = None if len(places) == 1 else bool(places[0] < self.distance < places[-1])
        if self.has_minimum is False:
            side, self.distance = "shorter" if self.distance == places[0] else "longer", np.nan
            weights = np.full(len(places), np.nan)
            notices.warn(
                job.log, f"This curve has no minimum: it is lowest at its end. Add {side} {self.variable}s. {UNITS}"
            )
        super().__init__(job, Terms.combined(weights, points))

    def _curves(self) -> dict[str, np.ndarray]:
        each = [self.methods(point) for point in self.points]
        return {name: np.array([point[name] for point in each]) for name in each[0]}

    def _lines(self) -> list[str]:
        at = f"At the {self.variable} {self.distance * nist.BOHR:.3f} angstrom"
        if len(self.points) == 1:
            return [*([at] if np.isfinite(self.distance) else []), *super()._lines()]
        (unit, (factor, digits)), curves = next(iter(self.units.items())), self._curves()
        columns = {**curves, "long range": np.array([point.correlation for point in self.points])}
        body = {
            f"{x * nist.BOHR:.3f}": factor * row
            for x, row in zip(self.distances, np.transpose([*columns.values()]), strict=True)
        }
        minima = {name: lowest(self.distances, curve) for name, curve in curves.items()}
        found = "; ".join(
            f"{name} {factor * weights @ curves[name]:.{digits}f} at {x * nist.BOHR:.2f}"
            + " (an end)" * (x in self.distances[[0, -1]])
            for name, (x, weights) in minima.items()
        )
        table = rows(list(columns), body, [digits] * len(columns), f"{self.variable} in angstrom")
        return [f"In {unit}", *table, f"Lowest: {found}", *([at, *super()._lines()] if self.has_minimum else [])]

    def as_dict(self) -> dict[str, object]:
        curve = {f"{self.variable}s": self.distances, "energies": self.energies, "pbe_energies": self.pbe_energies}
        minimum = {self.variable: known(self.distance), "has_minimum": self.has_minimum}
        return super().as_dict() | minimum | {name: row.tolist() for name, row in curve.items()}

    def plot(self, file: str | os.PathLike[str] | None = None, ax: Axes | None = None) -> Axes:
        """Returns matplotlib's axes, and saves their figure if given a file."""
        if len(self.points) < 2:
            raise ValueError(f"One point makes no curve. Give the job several {self.variable}s.")
        ax, (unit, (factor, _)) = new_axes(ax), next(iter(self.units.items()))
        fine = np.linspace(self.distances[0], self.distances[-1], 200)
        for name, curve in self._curves().items():
            smooth = scipy.interpolate.CubicSpline(-np.exp(-DECAY * self.distances), curve)(-np.exp(-DECAY * fine))
            (line,) = ax.plot(fine * nist.BOHR, factor * smooth, label=name.replace("omega-", "ω"))
            ax.plot(self.distances * nist.BOHR, factor * curve, "o", color=line.get_color(), markersize=4)
        ax.axhline(0, color="grey", linewidth=0.5)
        return finish(ax, file, f"{self.variable} (Å)", f"binding ({unit.replace('A^2', 'Å²')})")
