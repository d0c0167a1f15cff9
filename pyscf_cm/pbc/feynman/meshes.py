"""Which q meshes suit a k mesh, and whether a k mesh is dense enough.

The q are (j + 1/2)/n, with n dividing the k mesh's N. If N/n is even along every axis, each k + q is on the k mesh.
Otherwise they all lie on one other mesh, whose bands must be found.
"""

from __future__ import annotations

import numpy as np

from pyscf_cm.pbc import vacuum
from pyscf_cm.pbc.reciprocal import qmesh
from pyscf_cm.pbc.reciprocal.plane_waves import Mesh
from pyscf_cm.pbc.state import CrystalState
from pyscf_cm.pbc.vacuum import VACUUM

GAP = 0.2  # a plane's share of the mean density; between the layers of graphite it is 0.07
LAYER_STEP = 0.35  # 1/bohr between q points: the binding of layers comes from long waves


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


def is_layered(ground: CrystalState) -> bool:
    return bool((vacuum.thinnest_planes(ground) < GAP).sum() == 1)


def widest_step(ground: CrystalState, mesh: Mesh) -> float:
    """In 1/bohr, along the axes that cross no vacuum."""
    steps = np.linalg.norm(ground.lattice.reciprocal, axis=1) / mesh
    return float(steps[vacuum.thinnest_planes(ground) > VACUUM].max(initial=0.0))
