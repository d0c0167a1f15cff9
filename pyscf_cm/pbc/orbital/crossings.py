"""Band crossings that lie between the points of a k mesh, as graphene's do on most meshes.

A loop around a crossing has a Berry phase of pi. A narrow gap gives nearly that too, so the bands decide.
"""

from __future__ import annotations

import itertools

import numpy as np

from pyscf_cm.pbc.hosts.gaussian import fixed_potential
from pyscf_cm.pbc.hosts.gaussian.ground_state import GroundState

SUSPECT_PHASE = 0.75 * np.pi
NO_GAP = 2e-3  # hartree
SEARCHES = 8
STENCIL = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]])


def _least_gap(ground: GroundState, corner: np.ndarray, sides: np.ndarray) -> tuple[float, np.ndarray]:
    """In one face of the mesh. Near a crossing the gap's square is quadratic in k, so a few fits find it."""
    count, centre, size = round(ground.electrons / 2), np.full(2, 0.5), 0.25
    best = np.inf, corner
    x, y = STENCIL.T
    for _ in range(SEARCHES):
        ks = corner + (centre + size * STENCIL) @ sides
        gaps = np.array([levels[count] - levels[count - 1] for levels in fixed_potential.bands(ground, ks)[0]])
        best = min(best, (gaps.min(), ks[gaps.argmin()]), key=lambda entry: entry[0])
        if best[0] < NO_GAP or best[0] > 2 * np.ptp(gaps):  # closed, or too flat to close nearby
            break
        c = np.linalg.lstsq(np.column_stack([x**0, x, y, x * x / 2, x * y, y * y / 2]), gaps**2, rcond=None)[0]
        curvature = np.array([c[3:5], c[4:6]])
        convex = np.linalg.eigvalsh(curvature)[0] > 0
        step = -np.linalg.solve(curvature, c[1:3]) if convex else STENCIL[gaps.argmin()]
        centre, size = centre + size * np.clip(step, -2, 2), size / 2.5
    return best


def refuse_semimetal(
    ground: GroundState, ks: np.ndarray, steps: np.ndarray, neighbours: np.ndarray, overlaps: np.ndarray
) -> None:
    """``overlaps`` (step, k, band, band) join each k to its ``neighbours``, one of the scaled ``steps`` away."""
    if ground.cell.nao <= overlaps.shape[-1]:
        return
    links = np.linalg.det(overlaps)
    faces = []
    for a, b in itertools.combinations(range(len(steps)), 2):
        phases = abs(np.angle(links[a] * links[b][neighbours[a]] * (links[a][neighbours[b]] * links[b]).conj()))
        faces.append((phases.max(), ks[phases.argmax()], steps[[a, b]]))
    phase, corner, sides = max(faces, key=lambda face: face[0])
    if phase < SUSPECT_PHASE:
        return
    gap, k = _least_gap(ground, corner, sides)
    if gap < NO_GAP:
        raise NotImplementedError(
            f"Orbital fluids need an insulator, and this is a semimetal: its bands cross near k = {k.round(3) % 1}, "
            "between the points of the k mesh, so it has no localised Wannier functions. Use fluids='feynman', "
            "with smearing."
        )
