"""Whole jobs on benzene with water, in aug-cc-pVDZ. Run it on an idle machine; finished rows are kept.

python -m benchmarks.speed.jobs [association] [solvent] [frames]
"""

from __future__ import annotations

import functools
import io
import re
import sys
from collections.abc import Callable

import numpy as np
from pyscf import gto

import pyscf_cm
from benchmarks.common import conformers, dimers, mean_fields
from benchmarks.common.tables import KILOCALORIES, header, row
from benchmarks.common.timing import Cost, cost
from benchmarks.speed import forces as speed_forces
from benchmarks.speed.wcm import SYSTEMS
from pyscf_cm import WCM

PARTS = "association", "solvent", "frames"
NAMES = "complex", "benzene", "water"


def molecules() -> list[gto.Mole]:
    water = mean_fields.water_cluster(1, "6-31g")
    WCM(water, solvent="water", recipe="wcm").nuc_grad_method().kernel()  # loads the code
    benzene, water = dimers.S22[SYSTEMS["benzene with water"]].molecules()
    return [mol.set(max_memory=mean_fields.MAX_MEMORY) for mol in (benzene + water, benzene, water)]


def association() -> Callable[[], dict[str, object]]:
    """It counts each system's gradients in the log: the optimisation's, and the Hessian's with its reference."""
    calc = WCM(molecules()[0], verbose=3, stdout=io.StringIO(), recipe="wcm")

    def step() -> dict[str, object]:
        result, logs = calc.association(), calc.stdout.getvalue().split("Association: ")[1:]
        counts = [(log.count("Optimisation, step"), 1 + int(re.findall(r"(\d+) displaced", log)[0])) for log in logs]
        energies = KILOCALORIES * np.array([result.electronic, result.with_zero_point, result.free_energy])
        return {"counts": counts, "energies": energies, "softest": result.complex.wavenumbers[:3]}

    return step


def peer(name: str) -> Callable[[], object]:
    return functools.partial(speed_forces.peer, molecules()[NAMES.index(name)])


def forces(solvent: str | None) -> Callable[[], object]:
    calc = WCM(molecules()[0], solvent=solvent, recipe="wcm")
    return calc.nuc_grad_method().kernel


def frames(count: int) -> Callable[[], object]:
    """A scan of ethanediol's torsion, in a basis in which 100 frames take minutes."""
    WCM(mean_fields.water_cluster(1, "6-31g"), recipe="wcm").kernel()
    mols = [mean_fields.molecule(conformers.ethanediol(180, 60 + 1.2 * n, 180), "6-31+g*") for n in range(count)]
    return lambda: pyscf_cm.rank(mols, recipe="wcm").relative


def kept(prepare: Callable[..., Callable[[], object]], *arguments: object) -> Cost:
    name = "_".join(map(str, ("jobs", prepare.__name__, *arguments)))
    return mean_fields.stored(name, functools.partial(cost, prepare, *arguments))


def compare(title: str, prepare: Callable[..., Callable[[], object]], rows: dict[str, object]) -> None:
    header(
        f"speed/jobs-{prepare.__name__}",
        title,
        "seconds",
        "peak MB",
        "time over the first's",
        "memory over the first's",
    )
    costs = [kept(prepare, argument) for argument in rows.values()]
    for name, own in zip(rows, costs, strict=True):
        ratios = own.seconds / costs[0].seconds, own.megabytes / costs[0].megabytes
        row(name, f"{own.seconds:.1f}", f"{own.megabytes:.0f}", *(f"{ratio:.2f}" for ratio in ratios))


def main(parts: list[str]) -> None:
    if "association" in parts:
        ours, theirs = kept(association), [kept(peer, name).seconds for name in NAMES]
        header("speed/jobs-gradients", "system", "gradients of the optimisation", "of the Hessian", "one by ωB97M-V, s")
        for name, counts, seconds in zip(NAMES, ours.value["counts"], theirs, strict=True):
            row(name, *counts, f"{seconds:.0f}")
        total = np.sum(ours.value["counts"], axis=1) @ theirs
        header(
            "speed/jobs-association",
            "association",
            "seconds",
            "peak MB",
            "ωB97M-V's gradients, s",
            "ratio",
            "-De, -D0, ΔG",
            "softest modes",
        )
        results = ours.value["energies"].round(2), ours.value["softest"].round()
        row("", f"{ours.seconds:.0f}", f"{ours.megabytes:.0f}", f"{total:.0f}", f"{total / ours.seconds:.1f}", *results)
    if "solvent" in parts:
        compare("energy and forces", forces, {"gas": None, "water": "water"})
    if "frames" in parts:
        compare("rank", frames, {"1 frame": 1, "100 frames": 100})


if __name__ == "__main__":
    main(sys.argv[1:] or list(PARTS))
