"""Which q meshes suit a k mesh, and whether a k mesh is dense enough.

The q are (j + 1/2)/n, with n dividing the k mesh's N. If N/n is even along every axis, each k + q is on the k mesh.
Otherwise they all lie on one other mesh, whose bands must be found.
"""

from __future__ import annotations

import numpy as np

from pyscf_cm.pbc.reciprocal import qmesh
from pyscf_cm.pbc.reciprocal.plane_waves import Mesh
from pyscf_cm.pbc.state import CrystalState

VACUUM, GAP = 1e-3, 0.2  # a plane's share of the mean density; between the layers of graphite it is 0.07
LAYER_STEP = 0.35  # 1/bohr between q points: the binding of layers comes from long waves


def _divisors(number: int) -> list[int]:
    return [n for n in range(1, number + 1) if number % n == 0]


def stays_on_mesh(kmesh: Mesh, mesh: Mesh) -> bool:
    return all(size % (2 * n) == 0 for size, n in zip(kmesh, mesh, strict=True))


def automatic(ground: CrystalState, kmesh: Mesh) -> Mesh:
    """The least that is dense enough. If the k mesh is even it needs no new bands, and so it may be less dense."""
    even = all(size % 2 == 0 for size in kmesh)
    choices = [_divisors(size // 2 if even else size) for size in kmesh]
    dense = qmesh.automatic(ground.lattice, LAYER_STEP if is_layered(ground) else qmesh.SPACING)
    a, b, c = (next((n for n in sizes if n >= least), sizes[-1]) for sizes, least in zip(choices, dense, strict=True))
    return a, b, c


def check(kmesh: Mesh, mesh: Mesh) -> None:
    if any(size % n for size, n in zip(kmesh, mesh, strict=True)):
        choices = " by ".join(str(_divisors(size)) for size in kmesh)
        raise ValueError(
            f"qmesh={mesh} does not suit the k mesh {kmesh}: each entry must divide the k mesh's. Choose from "
            f"{choices}. Those that divide it an even number of times along every axis need no new bands."
        )


def _thinnest_planes(ground: CrystalState) -> np.ndarray:
    """Along each axis, the least mean density of a plane over that of the cell."""
    density = ground.density_on_mesh[:, 0].sum(axis=0)
    return np.array([np.moveaxis(density, axis, 0).mean(axis=(1, 2)).min() for axis in range(3)]) / density.mean()


def is_layered(ground: CrystalState) -> bool:
    return bool((_thinnest_planes(ground) < GAP).sum() == 1)


def widest_step(ground: CrystalState, mesh: Mesh) -> float:
    """In 1/bohr, along the axes that cross no vacuum."""
    steps = np.linalg.norm(ground.lattice.reciprocal, axis=1) / mesh
    return float(steps[_thinnest_planes(ground) > VACUUM].max(initial=0.0))
