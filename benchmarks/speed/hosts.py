"""From start to end: pw.x and the fluid, beside PySCF and the fluid, and GPAW's RPA. Run it on an idle machine.

    python -m benchmarks.speed.hosts SG15_FOLDER GPAW_BIN_FOLDER

PySCF has symmetry and multigrid, and GPAW two MPI ranks. Finished rows are kept.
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

from benchmarks.common import mean_fields, solids, structures
from benchmarks.common.tables import header, row
from pyscf_cm import espresso

# The atoms, the k mesh, pw.x's cutoff in hartree, and the RPA's in eV, which is that of GPAW's exercise on silicon.
SYSTEMS = {
    "Si, denser": (bulk("Si", a=5.431), (6, 6, 6), 15, 164),
    "Si": (bulk("Si", a=5.431), (4, 4, 4), 15, 164),
    "graphite": (structures.graphite(3.34), (4, 4, 2), 30, 164),
}


def seconds(work: Callable[[], float]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def on_pw_x(name: str, pseudos: Path) -> float:
    atoms, mesh, cutoff, _ = SYSTEMS[name]
    mf = espresso.PW(atoms, kmesh=mesh, ke_cutoff=cutoff, smearing=0, pseudos=pseudos, verbose=0)
    return seconds(lambda: mf.run().CMRPA(omega=0.5).e_tot)


def on_pyscf(name: str) -> float:
    cell = (
        solids.cubic("Si", 5.431, "gth-qzv3p", mesh=[24] * 3)
        if name.startswith("Si")
        else solids.graphite(3.34, mesh=[30, 30, 81])
    )
    mf = solids.pbe(cell, SYSTEMS[name][1]).multigrid_numint()
    return seconds(lambda: mf.run().CMRPA(fluids="feynman", omega=0.5).e_tot)


def by_gpaw(name: str, programs: Path) -> float:
    atoms, mesh, _, cutoff = SYSTEMS[name]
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


def main(pseudos: Path, programs: Path) -> None:
    header(
        "speed/hosts", "", "k mesh", "pw.x and the fluid, s", "PySCF and the fluid, s (ratio)", "GPAW's RPA, s (ratio)"
    )
    for name, (_, mesh, _, _) in sorted(SYSTEMS.items(), key=lambda entry: "," in entry[0]):
        works = {
            "pw": partial(on_pw_x, name, pseudos),
            "pyscf": partial(on_pyscf, name),
            "gpaw": partial(by_gpaw, name, programs),
        }
        ours, *peers = (mean_fields.stored(f"hosts_{name}_{label}", work) for label, work in works.items())
        row(name, mesh, f"{ours:.1f}", *(f"{peer:.0f} ({peer / ours:.1f})" for peer in peers))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
