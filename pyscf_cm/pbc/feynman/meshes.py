"""Which q meshes suit a k mesh, and whether a k mesh is dense enough.

The q are (j + 1/2)/n, with n dividing the k mesh's N. If N/n is even along every axis, each k + q is on the k mesh.
Otherwise they all lie on one other mesh, whose bands must be found.
"""

from __future__ import annotations

import numpy as np

from pyscf_cm.pbc import vacuum
from pyscf_cm.pbc.reciprocal import qmesh
from pyscf_cm.pbc.reciprocal.plane_waves import Mesh, keys
from pyscf_cm.pbc.reciprocal.zone import ON_MESH, Grid
from pyscf_cm.pbc.state import CrystalState
from pyscf_cm.pbc.vacuum import VACUUM

GAP = 0.2  # a plane's share of the mean density; between the layers of graphite it is 0.07
LAYER_STEP = 0.35  # 1/bohr between q points: the binding of layers comes from long waves

Points = tuple[tuple[float, ...], ...]


def _divisors(number: int) -> list[int]:
    return [n for n in range(1, number + 1) if number % n == 0]


def stays_on_mesh(kmesh: Mesh, mesh: Mesh, flat: tuple[int, ...] = ()) -> bool:
    """The q mesh is not shifted along the axes ``flat``."""
    return all(axis in flat or kmesh[axis] % (2 * mesh[axis]) == 0 for axis in range(3))


def automatic(ground: CrystalState, kmesh: Mesh, flat: tuple[int, ...] = ()) -> Mesh:
    """The least that is dense enough. If the k mesh is even it needs no new bands, and so it may be less dense."""
    even = stays_on_mesh(kmesh, (1, 1, 1), flat)
    choices = [_divisors(size // 2 if even and axis not in flat else size) for axis, size in enumerate(kmesh)]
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


def points(name: str, value: object) -> Points:
    """The option ``qpoints``, checked."""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.ndim != 2 or array.shape[1] != 3 or not array.size or not np.isfinite(array).all():
        raise ValueError(f"{name} must be rows of three numbers, in reciprocal-cell coordinates; it is {value!r}.")
    if (abs(array - array.round()).max(axis=1) < ON_MESH).any():
        raise ValueError(f"The Feynman fluid has no modes at q = 0. Take it out of {name}.")
    return tuple(map(tuple, array.tolist()))


def check_points(kmesh: Mesh, qs: Points) -> None:
    if not Grid(kmesh).holds(np.array(qs)):
        raise ValueError(f"Each of qpoints must lead from one point of the k mesh {kmesh} to another.")


def extent(qs: Points) -> Mesh:
    """How many values the points take along each axis."""
    a, b, c = (len(set(column)) for column in zip(*keys(np.array(qs)), strict=True))
    return a, b, c


def is_layered(ground: CrystalState) -> bool:
    return bool((vacuum.thinnest_planes(ground) < GAP).sum() == 1)


def widest_step(ground: CrystalState, mesh: Mesh) -> float:
    """In 1/bohr, along the axes that cross no vacuum."""
    steps = np.linalg.norm(ground.lattice.reciprocal, axis=1) / mesh
    return float(steps[vacuum.thinnest_planes(ground) > VACUUM].max(initial=0.0))
