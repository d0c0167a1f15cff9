"""``e_tot`` at omega = 0.5 beside the run of pw.x that it follows. Run it on an idle machine.

    python -m benchmarks.speed.espresso SG15_FOLDER CRYSTALS_JSON [SYSTEM ...]

pw.x has its usual conv_thr of 1e-8, no empty bands in an insulator, and all cores. Finished rows are kept.
"""

from __future__ import annotations

import functools
import sys
import time
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import bulk, molecule

from benchmarks.common import mean_fields, structures
from benchmarks.common.tables import header, row
from benchmarks.common.timing import cost
from pyscf_cm import espresso
from pyscf_cm.core import linalg
from pyscf_cm.pbc.reciprocal import plane_waves

CUTOFF = 4.5  # the fluid's, with its taper
Q_MESHES = {"Si": (2, 2, 2), "graphene on Cu": (3, 3, 1)}  # the others are automatic


def systems(crystals: Path) -> dict[str, tuple[Atoms, dict[str, Any]]]:
    crystal = functools.partial(structures.molecular, crystals)
    return {
        "Si": (bulk("Si", a=5.431), {"kmesh": (8, 8, 8), "ke_cutoff": 15}),
        "graphite": (structures.graphite(3.34), {"kmesh": (8, 8, 4)}),
        "ammonia": (crystal("ammonia"), {"kmesh": (4, 4, 4)}),
        "ice VIII": (crystal("ice viii"), {"kmesh": (4, 4, 2)}),
        "water molecule": (molecule("H2O"), {}),
        "benzene molecule": (molecule("C6H6"), {}),
        "graphene on Cu": (structures.graphene_on_copper(4), {"kmesh": (12, 12, 1), "smearing": 0.01}),
        "benzene": (crystal("benzene"), {"kmesh": (2, 2, 2)}),
        "benzene, doubled": (crystal("benzene").repeat((1, 2, 1)), {"kmesh": (2, 1, 2)}),
    }


def timed_run(atoms: Atoms, pseudos: Path, settings: dict[str, Any]) -> tuple[float, Path]:
    start = time.perf_counter()
    mf = structures.run(
        atoms, **{"pseudos": pseudos, "ke_cutoff": 30, "smearing": 0, "input_data": {"conv_thr": 1e-8}} | settings
    )
    return time.perf_counter() - start, mf.save.folder.relative_to(mean_fields.CACHE.resolve())


def total(folder: Path, pbc: tuple[bool, ...], cutoff: float, qmesh: Any = None) -> Callable[[], float]:
    mf = espresso.load(mean_fields.CACHE / folder, pbc=pbc, max_memory=mean_fields.MAX_MEMORY, verbose=2)
    return lambda: mf.CMRPA(omega=0.5, ke_cutoff=cutoff, taper=0.4, qmesh=qmesh).e_tot


def counted(folder: Path, pbc: tuple[bool, ...], cutoff: float, qmesh: Any) -> Callable[[], float]:
    """The same, but it returns the flops of its transforms and of its sums over pairs."""
    flops, transform, gram = [], plane_waves.separable_transform, linalg.gram

    def counted_transform(values: np.ndarray, factors: list[np.ndarray]) -> np.ndarray:
        size = values.size
        for step, factor in enumerate(factors[::-1]):
            flops.append((8 if step or np.iscomplexobj(values) else 4) * size * factor.shape[1])
            size = size // len(factor) * factor.shape[1]
        return transform(values, factors)

    def counted_gram(rows: np.ndarray) -> np.ndarray:
        flops.append(4 * rows.size * rows.shape[1])
        return gram(rows)

    work = total(folder, pbc, cutoff, qmesh)
    plane_waves.separable_transform, linalg.gram = counted_transform, counted_gram  # in this step's own process

    def step() -> float:
        work()
        return sum(flops)

    return step


def dgemm_rate(size: int = 3000) -> float:
    a, b = np.ones((2, size, size))
    return 2 * size**3 / min(timeit.repeat(lambda: a @ b, number=1, repeat=3))


def main(pseudos: Path, crystals: Path, names: list[str]) -> None:
    header("speed/espresso", "", "atoms", "k mesh", "pw.x, s", "e_tot, s (MB)", "over pw.x")
    for name, (atoms, settings) in systems(crystals).items():
        if name in names or not names:
            seconds, folder = mean_fields.stored(
                f"pw_time_{name}", functools.partial(timed_run, atoms, pseudos, settings)
            )
            ours = mean_fields.stored(
                f"cost_pw_{name}",
                functools.partial(cost, counted, folder, tuple(atoms.pbc), CUTOFF, Q_MESHES.get(name)),
            )
            mesh = "×".join(map(str, settings.get("kmesh", "Γ")))  # noqa: RUF001
            row(
                name,
                len(atoms),
                mesh,
                f"{seconds:.1f}",
                f"{ours.seconds:.1f} ({ours.megabytes:.0f})",
                f"{ours.seconds / seconds:.2f}",
            )
            if name == "benzene, doubled":
                print(f"\nIts matrix products come to {ours.value / ours.seconds / dgemm_rate():.0%} of dgemm's speed.")


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:])
