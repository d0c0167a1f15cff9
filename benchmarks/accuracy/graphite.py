"""Graphite's binding curve from the Feynman fluid on pw.x, and how far it is converged. A killed run resumes.

    python -m benchmarks.accuracy.graphite SG15_FOLDER

The reference is one layer in a vacuum, with the same k and q in the plane. No mesh holds the Dirac point, so none is
smeared.
"""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from benchmarks.accuracy.solids import GIGAPASCALS
from benchmarks.common import solids, structures
from benchmarks.common.tables import header, row

SPACINGS = (3.1, 3.34, 3.6, 3.9, 4.3)
MEASURED = 3.34
AREA = solids.GRAPHENE**2 * 0.75**0.5 / 2  # of an atom
VARIANTS: dict[str, dict[str, Any]] = {
    "ke_cutoff=4.5": {"ke_cutoff": 4.5, "taper": 0.4},
    "k 14x14x4, q 7x7x2": {"k": 14},
    "16 Å of cell for the layer": {"height": 16},
}


def binding(pseudos: Path, spacing: float, k: int = 8, height: float = 10, **options: Any) -> np.ndarray:
    """In meV per atom: the total, its long-range correlation, and PBE's."""
    settings = {"pseudos": pseudos, "ke_cutoff": 35, "smearing": 0}
    bulk, layer = (
        structures.energies(name, atoms, {**settings, "kmesh": (k, k, kz)}, qmesh=(k // 2, k // 2, qz), **options)
        / len(atoms)
        for name, atoms, kz, qz in (
            (f"graphite_{spacing}", structures.graphite(spacing), 4, 2),
            (f"graphene_{height}", structures.graphene(height), 1, 1),
        )
    )
    return layer - bulk


def well(distances: tuple[float, ...], values: np.ndarray) -> tuple[float, float, float]:
    """The place, the depth and the curvature. The spline is in d^(-2), where the curve is nearly a cubic."""
    curve = CubicSpline(np.power(distances[::-1], -2), values[::-1])
    x = max(curve.derivative().roots(extrapolate=False), key=curve)
    return x**-0.5, float(curve(x)), float(-4 * x**3 * curve(x, 2))


def main(pseudos: Path) -> None:
    header("accuracy/graphite-curve", "spacing, Å", "Feynman fluid", "its long-range correlation", "PBE")
    values = np.array([binding(pseudos, spacing) for spacing in SPACINGS])
    for spacing, energies in zip(SPACINGS, values, strict=True):
        row(spacing, *(f"{value:.1f}" for value in energies))
    spacing, depth, curvature = well(SPACINGS, values[:, 0])
    print(f"\n{depth:.1f} meV per atom at {spacing:.2f} Å; C33 = {spacing * curvature / AREA * GIGAPASCALS:.1f} GPa")
    header(
        "accuracy/graphite-settings", f"change at {MEASURED} Å", "Feynman fluid", "its long-range correlation", "PBE"
    )
    for name, settings in VARIANTS.items():
        row(name, *(f"{value:+.1f}" for value in binding(pseudos, MEASURED, **settings) - binding(pseudos, MEASURED)))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
