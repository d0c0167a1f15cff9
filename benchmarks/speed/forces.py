"""Energy and forces beside the energy alone, in aug-cc-pVDZ, from start to end. Run it on an idle machine.

omega-B97M-V has the settings of ``speed/wcm.py``, and no response of its grids. Finished rows are kept.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

from pyscf import dft, gto

from benchmarks.common import dimers, mean_fields
from benchmarks.common.tables import header, row
from benchmarks.common.timing import cost
from benchmarks.speed.wcm import SYSTEMS
from pyscf_cm import WCM

JOBS = ("ωCM, energy", "ωCM, energy and forces", "ωB97M-V, energy and forces")


def peer(mol: gto.Mole) -> object:
    mf = dft.RKS(mol, xc="wb97m_v").density_fit("def2-universal-jkfit").set(**mean_fields.TOLERANCE)
    mf.nlcgrids.set(atom_grid=(50, 194), prune=dft.gen_grid.sg1_prune)
    return mf.run().nuc_grad_method().kernel()


def prepare(system: str, job: str) -> Callable[[], object]:
    WCM(mean_fields.water_cluster(1, "6-31g"), recipe="wcm").nuc_grad_method().kernel()  # loads the code
    first, second = dimers.S22[SYSTEMS[system]].molecules()
    mol = (first + second).set(max_memory=mean_fields.MAX_MEMORY)
    steps = WCM(mol, recipe="wcm").kernel, WCM(mol, recipe="wcm").nuc_grad_method().kernel, lambda: peer(mol)
    return steps[JOBS.index(job)]


def main() -> None:
    for system, jobs in zip(SYSTEMS, (JOBS, JOBS[:2]), strict=True):
        header(
            f"speed/forces-{system.split()[0]}",
            system,
            "seconds",
            "peak MB",
            "time over the energy's",
            "memory over the energy's",
        )
        costs = [
            mean_fields.stored(f"cost_forces_{system}_{job}", functools.partial(cost, prepare, system, job))
            for job in jobs
        ]
        for job, own in zip(jobs, costs, strict=True):
            ratios = own.seconds / costs[0].seconds, own.megabytes / costs[0].megabytes
            row(job, f"{own.seconds:.1f}", f"{own.megabytes:.0f}", *(f"{ratio:.1f}" for ratio in ratios))


if __name__ == "__main__":
    main()
