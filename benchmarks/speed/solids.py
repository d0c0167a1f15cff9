"""Whole jobs for solids, with their defaults, beside their own runs of pw.x. Run it on an idle machine.

    python -m benchmarks.speed.solids DATA [jobs] [untuned] [memory] [growth] [interfaces]

DATA is as in ``common/real_solids.py``. Finished rows are kept.
"""

from __future__ import annotations

import functools
import io
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import add_adsorbate, bulk, fcc111, molecule
from pyscf.data import nist

from benchmarks.common import mean_fields, structures
from benchmarks.common.tables import header, row
from benchmarks.common.timing import Cost, cost, exponent
from pyscf_cm import solids

Job = Callable[..., object]
PARTS = "jobs", "untuned", "memory", "growth", "interfaces"
HEIGHTS = np.array([2.2, 2.6, 3.0, 3.4, 4.2]) / nist.BOHR


def monoxide_on_platinum() -> Atoms:
    slab = fcc111("Pt", (2, 2, 3), a=3.92)
    add_adsorbate(slab, Atoms("CO", [(0, 0, 0), (0, 0, 1.15)]), 1.85, "ontop")
    return slab


def jobs(data: Path) -> dict[str, dict[str, Job]]:
    crystals, job = data / "molecular-crystals.json", functools.partial

    def lattice(name: str) -> Job:
        return job(solids.lattice_energy, *(structures.molecular(crystals, name, x) for x in ("atoms", "molecule")))

    constants = {"Al": 4.018, "C": 3.553, "Ag": 4.062}
    return {
        "jobs": {
            **{f"{name}, lattice energy": lattice(name) for name in ("ammonia", "urea", "benzene")},
            "graphite, layers": job(solids.layer_binding, structures.graphite(3.34)),
            "NbSe2, layers": job(solids.layer_binding, structures.molecular(data / "layered-crystals.json", "NbSe2")),
            **{f"{x}, equation of state": job(solids.equation_of_state, bulk(x, a=a)) for x, a in constants.items()},
            "graphene on Cu(111), five heights": job(
                solids.adsorption_energy, structures.graphene_on_copper(3), [3, 4], HEIGHTS
            ),
        },
        "untuned": {
            "pyrazine, lattice energy": lattice("pyrazine"),
            "Ni with spin, equation of state": job(solids.equation_of_state, bulk("Ni", a=3.508), moments=0.7),
            "CO on 12 atoms of Pt(111), quick": job(
                solids.adsorption_energy, monoxide_on_platinum(), [12, 13], accuracy="quick"
            ),
        },
        "memory": {
            "C14H10, lattice energy": job(solids.lattice_energy, structures.acene(crystals, 3)),
            "C22H14, the molecule alone": job(total_energy, Atoms(structures.acene(crystals, 5)[:36], pbc=False)),
        },
        "growth": {
            f"{2 * np.prod(copies)} atoms of Si": job(total_energy, rattled_silicon(copies))
            for copies in ((1, 1, 2), (2, 2, 5))
        },
    }


def rattled_silicon(copies: tuple[int, int, int]) -> Atoms:
    crystal = bulk("Si", a=5.43).repeat(copies)
    crystal.rattle(0.03, seed=0)
    return crystal


def total_energy(atoms: Atoms, **options: object) -> object:
    return solids.WCM(atoms, **options).run().result


def prepare(job: Job) -> Callable[[], tuple[float, float, str]]:
    """The step gives the seconds of all runs of pw.x, those of the quick ones among them, and the result's table."""

    def step() -> tuple[float, float, str]:
        result = job(verbose=4, stdout=(log := io.StringIO()), max_memory=mean_fields.MAX_MEMORY)
        parts = re.split(r"Step \d+ of \d+: ", log.getvalue())
        times = np.array([sum(map(float, re.findall(r"pw.x took (\S+) s", part))) for part in parts])
        return times.sum(), times @ [part.startswith(("the gap", "the spin")) for part in parts], str(result)

    return step


def table(part: str, rows: dict[str, Job]) -> list[Cost]:
    header(f"speed/solids-{part}", "job", "seconds", "pw.x's", "its quick runs'", "over pw.x's", "peak MB")
    costs = []
    for name, job in rows.items():
        costs.append(spent := mean_fields.stored(f"solids_{name}", functools.partial(cost, prepare, job)))
        whole, quick, text = spent.value
        times = (f"{seconds:.{int(seconds < 100)}f}" for seconds in (spent.seconds, whole, quick))
        row(name, *times, f"{spent.seconds / whole:.2f}", f"{spent.megabytes:.0f}")
        print(text, file=sys.stderr)
    return costs


def interfaces(data: Path) -> None:
    """Each in a new process, with its imports. ASE's calculator takes molecules alone."""
    read, of_file = "from ase.io import read; ", "pyscf_cm.WCM(gto.M(atom='in.xyz', basis='aug-cc-pvdz'))"
    solid, molecular = f"{read}from pyscf_cm import solids; solids.", "import pyscf_cm; from pyscf import gto; "
    calculator = f"{read}from pyscf_cm.ase import WCMCalculator as C; atoms = read('in.xyz'); atoms.calc = C(); "
    water, dimer = molecule("H2O"), molecule("H2O") + molecule("H2O")
    dimer.positions[3:] += (0, 2.9, 0.3)
    surface = structures.graphene(15) + Atoms("H2", [(0, 0, 3), (0, 0, 3.75)])
    ammonia = structures.molecular(data / "molecular-crystals.json", "ammonia")
    rows = {
        "energy of water": (water, f"{molecular}{of_file}.run()", f"{calculator}atoms.get_total_energy()", "--total"),
        "binding of two waters": (dimer, f"{molecular}{of_file}.interaction_energy()", None, ""),
        "optimisation of water": (
            water, f"{molecular}{of_file}.optimise()",
            f"{calculator}from ase.optimize import BFGS; BFGS(atoms).run(0.02)", "--opt",
        ),
        "frequencies of water": (water, f"{molecular}{of_file}.optimise().vibrations()", None, "--opt --freq"),
        "total energy of Si": (bulk("Si"), f"{solid}WCM('in.xyz').run()", None, "--total"),
        "equation of state of Si": (bulk("Si"), f"{solid}equation_of_state('in.xyz')", None, "--eos"),
        "lattice energy of ammonia": (ammonia, f"{solid}lattice_energy('in.xyz')", None, ""),
        "layers of graphite": (structures.graphite(3.34), f"{solid}layer_binding('in.xyz')", None, ""),
        "H2 on graphene, quick": (
            surface, f"{solid}adsorption_energy('in.xyz', [2, 3], accuracy='quick')", None,
            "--adsorbate 2-3 --accuracy quick",
        ),
    }  # fmt: skip

    def seconds(atoms: Atoms, words: list[str]) -> str:
        with tempfile.TemporaryDirectory() as folder:
            atoms.write(Path(folder) / "in.xyz", format="extxyz" if atoms.pbc.any() else "xyz")
            start = time.perf_counter()
            subprocess.run([sys.executable, *words], cwd=folder, check=True, capture_output=True)
            return f"{time.perf_counter() - start:.1f}"

    header("speed/interfaces", "seconds", "call", "ASE", "command")
    for name, (atoms, *programs, flags) in rows.items():
        ways = [program and ["-c", program] for program in programs] + [["-m", "pyscf_cm", "in.xyz", *flags.split()]]
        row(name, *mean_fields.stored(name, lambda a=atoms, ways=ways: [way and seconds(a, way) for way in ways]))


def main(data: Path, parts: list[str]) -> None:
    for part, rows in jobs(data).items():
        costs = table(part, rows) if part in parts else []
        if part == "growth" and costs:
            columns = zip(*((c.seconds, c.value[0], c.megabytes) for c in costs), strict=True)
            whole, of_pw, memory = (f"{exponent((1, 10), column):.1f}" for column in columns)
            row("exponent", whole, of_pw, "", "", memory)
    if "interfaces" in parts:
        interfaces(data)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or list(PARTS))
