"""From start to end: pw.x and the fluid, beside GPAW's RPA. Run it on an idle machine.

    python -m benchmarks.speed.hosts GPAW_BIN_FOLDER

GPAW has two MPI ranks. Finished rows are kept.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from ase.build import bulk

from benchmarks.common import mean_fields, structures
from benchmarks.common.tables import header, row
from pyscf_cm import espresso

# The atoms, the k mesh, and the RPA's in eV, which is that of GPAW's exercise on silicon.
FLUID = {"omega": 0.5, "precision": "single"}
SYSTEMS = {
    "Si, denser": (bulk("Si", a=5.431), (6, 6, 6), 164),
    "Si": (bulk("Si", a=5.431), (4, 4, 4), 164),
    "graphite": (structures.graphite(3.34), (4, 4, 2), 164),
}


def seconds(work: Callable[[], float]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def on_pw_x(name: str) -> float:
    atoms, mesh, _ = SYSTEMS[name]
    espresso.PW(atoms, kmesh=(2, 2, 2), smearing=0.01, verbose=0).run().CMRPA(**FLUID).kernel()  # loads the code
    mf = espresso.PW(atoms, kmesh=mesh, smearing=0, verbose=0)
    return seconds(lambda: mf.run().CMRPA(**FLUID).e_tot)


def by_gpaw(name: str, programs: Path) -> float:
    atoms, mesh, cutoff = SYSTEMS[name]
    with tempfile.TemporaryDirectory() as folder:
        atoms.write(Path(folder) / "atoms.traj")
        words = [
            programs / "mpiexec",
            "-n",
            2,
            programs / "gpaw",
            "python",
            Path(__file__).resolve().with_name("gpaw_rpa.py"),
        ]
        environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        output = subprocess.check_output(
            list(map(str, [*words, "atoms.traj", *mesh, cutoff])), cwd=folder, env=environment
        )
    return float(output.split()[-1])


def main(programs: Path) -> None:
    header("speed/hosts", "whole job", "k mesh", "pw.x and the fluid, s", "GPAW's RPA, s", "ratio")
    for name, (_, mesh, _) in sorted(SYSTEMS.items(), key=lambda entry: "," in entry[0]):
        works = {"pw": partial(on_pw_x, name), "gpaw": partial(by_gpaw, name, programs)}
        ours, peer = (mean_fields.stored(f"hosts_{name}_{label}", work) for label, work in works.items())
        size = "×".join(map(str, mesh))  # noqa: RUF001
        row(name.partition(",")[0], size, f"{ours:.1f}", f"{peer:.0f}", f"{peer / ours:.0f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
