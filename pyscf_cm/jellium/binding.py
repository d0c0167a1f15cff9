"""Binding curves of two slabs, with their equilibrium."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from pyscf.lib import logger
from scipy.interpolate import CubicSpline
from typing_extensions import Unpack

from pyscf_cm.jellium.methods import LDA, SlabOptions
from pyscf_cm.jellium.slabs import Slabs
from pyscf_cm.runtime import options, workers

METHODS = ("lda", "cm", "rpa", "feynman")
FEYNMAN: SlabOptions = {"fluids": "feynman", "omega": None}  # the counterpart of dRPA: full range, with exact exchange
GAPS = (0, 0.1, 0.25, 0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 8, 10, 12)
STEP = 0.1  # bohr between the five gaps that refine a minimum
SHALLOWEST = 1e-8  # hartree: a dip smaller than this is discretisation noise
MOST_REFINEMENTS = 8


@dataclass(frozen=True)
class BindingCurve:
    """Per electron, in hartree and bohr. The last three are None if the curve has no minimum."""

    gaps: np.ndarray
    energies: np.ndarray  # relative to the slabs far apart
    separated_energy: float  # that of one slab
    equilibrium_gap: float | None
    binding_energy: float | None  # positive
    stiffness: float | None  # the second derivative at the minimum


def total_energy(method: str, settings: SlabOptions, slabs: Slabs) -> float:
    mf = LDA(slabs).run()
    return (mf if method == "lda" else mf.RPA() if method == "rpa" else mf.CMRPA(**settings)).e_tot


def _refine(
    evaluate: Callable[[Sequence[float]], np.ndarray], gaps: np.ndarray, energies: np.ndarray, lowest: int
) -> tuple[float, float, float]:
    """The minimum between the neighbours of ``lowest``: its place, value and curvature, from a local quartic."""
    for _ in range(MOST_REFINEMENTS):
        near = slice(max(lowest - 2, 0), lowest + 3)
        between = np.linspace(gaps[lowest - 1], gaps[lowest + 1], 401)[1:-1]
        centre = between[CubicSpline(gaps[near], energies[near])(between).argmin()]
        stencil = centre + min(STEP, centre / 2) * np.arange(-2, 3)
        values = evaluate(list(stencil))
        quartic = np.polynomial.Polynomial.fit(stencil, values, 4)
        for root in quartic.deriv().roots():
            if root.imag == 0 and stencil[1] <= root.real <= stencil[3] and quartic.deriv(2)(root.real) > 0:
                return float(root.real), float(quartic(root.real)), float(quartic.deriv(2)(root.real))
        gaps, order = np.unique(np.round(np.append(gaps, stencil), 6), return_index=True)
        energies = np.append(energies, values)[order]
        lowest = 1 + int(energies[1:-1].argmin())
    raise RuntimeError("The curve has a minimum that could not be located. Give gaps that lie closer around it.")


def binding_curve(
    rs: float,
    width: float,
    method: str = "cm",
    gaps: ArrayLike | None = None,
    executor: Executor | None = None,
    **settings: Unpack[SlabOptions],
) -> BindingCurve:
    """Compute the energy per electron of two jellium slabs against their gap.

    Parameters
    ----------
    rs, width : float
        The Wigner-Seitz radius of the background and the width of each slab, in bohr.
    method : {'cm', 'feynman', 'lda', 'rpa'}
        The paper's functional, the Feynman fluid at full range, the LDA, or full dRPA.
    gaps : array_like, optional
        In bohr. A minimum among them is refined with a few more.
    executor : concurrent.futures.Executor, optional
        Runs the gaps.
    **settings
        ``omega`` and ``sr_xc`` for the two fluids, and ``verbose``, which reports each gap from 4 on.

    Returns
    -------
    BindingCurve
    """
    method = options.choice("method", method, METHODS)
    executor = options.executor(executor)
    single, verbose = Slabs(rs, width), settings.pop("verbose", logger.NOTE)
    if method == "feynman":
        settings = FEYNMAN | settings
    if settings and method in ("lda", "rpa"):
        raise TypeError(f"method={method!r} takes no options, but got {', '.join(settings)}.")
    LDA(single).CMRPA(**settings).inputs()
    systems = [
        Slabs(rs, width, options.positive_number("gap", g, or_zero=True))
        for g in np.ravel(GAPS if gaps is None else gaps)
    ]
    if not systems:
        raise ValueError("gaps is empty. Give at least one gap, or leave it out.")
    log = logger.Logger(sys.stdout, verbose)

    def evaluate(values: Sequence[float | None]) -> np.ndarray:
        totals, slabs = np.zeros(len(values)), [Slabs(rs, width, gap) for gap in values]
        for index, energy in workers.spread(executor, functools.partial(total_energy, method, settings), slabs):
            totals[index], gap = energy, values[index]
            log.info("%s, %s: E = %.9f", method, "one slab" if gap is None else f"gap {gap:.3f}", energy)
        return totals

    given = np.array([system.gap for system in systems], dtype=float)
    ordered, position = np.unique(given, return_inverse=True)
    totals = evaluate([None, *ordered])
    separated, energies = float(totals[0]), totals[1:] - totals[0]
    lowest = int(energies.argmin())
    if energies[lowest] > min(0, energies[0], energies[-1]) - SHALLOWEST:
        log.warn(
            "The %s curve has no minimum below the separated slabs between gaps %g and %g; its lowest point is at %g.",
            method, ordered[0], ordered[-1], ordered[lowest],
        )  # fmt: skip
        return BindingCurve(given, energies[position], separated, None, None, None)
    gap, energy, stiffness = _refine(lambda values: evaluate(values) - separated, ordered, energies, lowest)
    return BindingCurve(given, energies[position], separated, gap, -energy, stiffness)
