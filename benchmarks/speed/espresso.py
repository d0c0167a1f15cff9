"""``e_tot`` at omega = 0.5 beside the run of pw.x that it follows. Run it on an idle machine; finished rows are kept.

pw.x has the default potentials and cutoffs, its usual conv_thr of 1e-8, no empty bands in an insulator, and all cores.
"""

from __future__ import annotations

import functools
import time
from collections.abc import Callable

from ase import Atoms
from ase.build import bulk, molecule

from benchmarks.common import mean_fields, structures
from benchmarks.common.tables import header, row
from benchmarks.common.timing import cost
from pyscf_cm import espresso

# The atoms, the k mesh, the smearing and the q mesh.
SYSTEMS = {
    "Si": (bulk("Si", a=5.431), (8, 8, 8), 0, (2, 2, 2)),
    "graphite": (structures.graphite(3.34), (8, 8, 4), 0, None),
    "graphene on four layers of Cu(111)": (structures.graphene_on_copper(4), (12, 12, 1), 0.01, (3, 3, 1)),
    "water molecule": (molecule("H2O"), None, 0, None),
}
FLUID = {"omega": 0.5, "ke_cutoff": 4.5, "taper": 0.4, "precision": "single"}  # as in the jobs


def prepare(atoms: Atoms, kmesh: tuple | None, smearing: float, qmesh: tuple | None) -> Callable[[], float]:
    """The step computes ``e_tot``, and returns the seconds of pw.x."""
    espresso.PW(bulk("Si"), kmesh=(2, 2, 2), verbose=0).run().CMRPA(**FLUID).kernel()  # loads the code
    start, keywords = time.perf_counter(), {"conv_thr": 1e-8, "mixing_mode": "local-TF" if smearing else "plain"}
    mf = espresso.PW(atoms, kmesh=kmesh, smearing=smearing, input_data=keywords, verbose=0).run()
    seconds = time.perf_counter() - start
    return lambda: mf.CMRPA(**FLUID, qmesh=qmesh).e_tot and seconds


if __name__ == "__main__":
    header("speed/espresso", "on pw.x", "atoms", "k mesh", "pw.x, s", "e_tot, s (MB)", "over pw.x")
    for name, system in SYSTEMS.items():
        seconds, megabytes, of_pw = mean_fields.stored(f"on_pw_{name}", functools.partial(cost, prepare, *system))
        mesh = "×".join(map(str, system[1] or "Γ"))  # noqa: RUF001
        row(name, len(system[0]), mesh, f"{of_pw:.1f}", f"{seconds:.1f} ({megabytes:.0f})", f"{seconds / of_pw:.2f}")
