"""Finding pw.x, writing its input, and running it."""

from __future__ import annotations

import contextlib
import mmap
import os
import re
import shlex
import shutil
import signal
import subprocess
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase.io.espresso_namelist.namelist import Namelist
from pyscf import lib

from pyscf_cm.pbc.hosts.espresso.upf import Pseudo
from pyscf_cm.pbc.reciprocal.plane_waves import Lattice
from pyscf_cm.runtime import writing
from pyscf_cm.runtime.resources import REPORT_SECONDS, Resources

Command = str | os.PathLike[str] | Sequence[str] | None

INSTALL = "Install it with `conda install -c conda-forge qe` or `apt install quantum-espresso`, or give its `command`."
PREFIX, INPUT, OUTPUT = "pwscf", "pw.in", "pw.out"
SECTIONS = ("control", "system", "electrons")
# For Open MPI. It counts cores where PySCF counts threads, and its search for networks takes over a second.
ON_ONE_NODE = {"OMPI_MCA_rmaps_base_oversubscribe": "1", "OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "^tcp,ofi,uct,openib"}
ON_ONE_NODE["UCX_MEM_EVENTS"] = "no"  # the hooks of that network's library take 0.4 s more
# Each mpirun would bind its ranks from core 0 on, whatever else runs there. These are for Open MPI 4 and 5.
UNBOUND = {"OMPI_MCA_hwloc_base_binding_policy": "none", "PRTE_MCA_hwloc_default_binding_policy": "none"}
# Its threads gain a tenth at best, and are many times slower as soon as another process shares their cores.
PATIENT = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "OMPI_MCA_mpi_yield_when_idle": "1"}
# glibc would hand each large temporary array back to the system, and Open MPI 4 would start a daemon for one process.
THRIFTY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**28), "MALLOC_TOP_PAD_": str(2**26)}
THRIFTY["OMPI_MCA_ess_singleton_isolated"] = "1"
OF_A_RANK = re.compile(r"PMIX?_|PRTE_(?!MCA)|OMPI_(?!ALLOW|MCA_(?!orte|ess|pmix|num_procs|initial_wdir))")
FULL_DISK = 2e7  # bytes: with less than this free, a failure of pw.x is put down to the disk
SPELLED_OUT = {"vwn": "sla+vwn", "olyp": "nox+lyp+optx+blyp"}  # by its short name, pw.x takes another functional
GRACE = 3.0  # seconds for pw.x to end by itself
BUFFERS, MESHES = 12, 14  # its arrays beside the bands: sets of bands at one k, and complex meshes for each spin


class Structure(NamedTuple):
    lattice: Lattice
    labels: Sequence[str]
    positions: np.ndarray
    pseudos: Mapping[str, Pseudo]  # by label; their order numbers the species


def _words(command: Command) -> list[str]:
    if command is None or isinstance(command, os.PathLike) or (isinstance(command, str) and os.path.isfile(command)):
        return [os.fspath(command or "pw.x")]
    return shlex.split(command) if isinstance(command, str) else [os.fspath(word) for word in command]


def is_at_hand(command: Command) -> bool:
    return bool((words := _words(command)) and shutil.which(words[0]))


def require(command: Command) -> None:
    if is_at_hand(command):
        return
    first, *rest = _words(command) or ["pw.x"]
    if any("pw." in Path(word).name for word in rest):
        raise FileNotFoundError(
            f"The launcher {first} was not found. Put it on the PATH, as a cluster's module does, or give a `command` "
            "without it."
        )
    raise FileNotFoundError(f"Quantum ESPRESSO's {first} was not found. {INSTALL}")


def _launcher(program: Path) -> str | None:
    """The mpirun that was installed with it: another MPI's would start copies that do not know of each other."""
    allowed = os.geteuid() != 0 or os.environ.get("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM") == "1"  # Open MPI refuses root
    with program.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as code:
        parallel = code.find(b"mpi_comm_rank") >= 0 or code.find(b"libmpi") >= 0
    return shutil.which("mpirun", path=program.parent) if allowed and parallel else None


def _inherited() -> dict[str, str]:
    """Our environment. If we are an MPI rank ourselves, pw.x must not take its launcher's variables for its own."""
    is_rank = bool({"PMI_RANK", "PMIX_RANK"} & {*os.environ})
    return {name: value for name, value in os.environ.items() if not (is_rank and OF_A_RANK.match(name))}


def _command_line(command: Command, k_points: int) -> tuple[list[str], dict[str, str]]:
    """With its environment. A bare program gets an MPI rank for each of PySCF's threads, or else one core."""
    require(command)
    words, cores = _words(command), lib.num_threads()
    words[0] = os.path.abspath(shutil.which(words[0]) or words[0])
    if len(words) > 1:
        return words, UNBOUND | THRIFTY | PATIENT | _inherited()
    if cores > 1 and k_points and (launcher := _launcher(Path(words[0]).resolve())):
        pools = max(
            n for n in range(1, cores + 1) if cores % n == 0 and (n == 1 or k_points % n == 0 or k_points > 4 * n)
        )
        words = [launcher, "-np", str(cores), *words, "-nk", str(pools)]
    return words, ON_ONE_NODE | UNBOUND | THRIFTY | _inherited() | PATIENT


def _literal(name: str, value: object) -> str:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, bool):
        return ".true." if value else ".false."
    if isinstance(value, int | float):
        return repr(value)
    if isinstance(value, str | os.PathLike) and (text := os.fspath(value)).isprintable():
        return "'" + text.replace("'", "''") + "'"
    raise ValueError(f"The keyword {name} of pw.x must be a number, a flag or one line of text; it is {value!r}.")


def flat_keywords(given: Mapping[str, object]) -> dict[str, object]:
    """From ASE's form, flat or by section."""
    flat: dict[str, object] = {}
    for name, value in given.items():
        flat |= flat_keywords(value) if isinstance(value, Mapping) else {str(name).lower().replace(" ", ""): value}
    return flat


def _species(structure: Structure) -> dict[str, str]:
    """By label, the name of the species and of its file."""
    species = {}
    for label, pseudo in structure.pseudos.items():  # dispersion corrections read the element from the name
        twins = [other for other, entry in structure.pseudos.items() if entry.element == pseudo.element]
        species[label] = f"{pseudo.element}{twins.index(label) or ''}"
    return species


def input_text(structure: Structure, keywords: Mapping[str, object], k_card: str) -> str:
    """Species and files get names of ours, and all paths are relative, so none of the user's enters."""
    species = _species(structure)
    fixed = {
        "prefix": PREFIX,
        "outdir": ".",
        "pseudo_dir": ".",
        "ibrav": 0,
        "nat": len(structure.labels),
        "ntyp": len(species),
    }
    for name in keywords:
        if not re.fullmatch(r"[a-z]\w*(\([\d,]+\))?", name):
            raise ValueError(f"{name!r} is no keyword of pw.x.")
    if "input_dft" in keywords:
        keywords = {**keywords, "input_dft": SPELLED_OUT.get(str(keywords["input_dft"]), keywords["input_dft"])}
    nested = Namelist({**keywords, **fixed})
    nested.to_nested("pw")
    if lost := sorted({*keywords} - {name for section in SECTIONS for name in nested.get(section, {})}):
        raise ValueError(f"{', '.join(lost)} is no keyword of pw.x for an SCF. Check its spelling.")
    lines = []
    for section in SECTIONS:
        lines += [
            f"&{section}",
            *(f"  {name} = {_literal(name, value)}" for name, value in nested.get(section, {}).items()),
            "/",
        ]
    lines += ["ATOMIC_SPECIES", *(f"{name} 1.0 {name}.upf" for name in species.values()), "CELL_PARAMETERS bohr"]
    lines += [*map(row, structure.lattice.vectors), "ATOMIC_POSITIONS bohr"]
    lines += [
        f"{species[label]} {row(place)}" for label, place in zip(structure.labels, structure.positions, strict=True)
    ]
    return "\n".join([*lines, k_card, ""])


def row(numbers: np.ndarray) -> str:
    return " ".join(f"{x:.14f}" for x in numbers)


def memory(structure: Structure, cutoff: float, bands: int, sets: int) -> float:
    """In bytes. ``sets`` counts the spins and the irreducible k points."""
    lattice = structure.lattice
    projectors = sum(len(p.full_coupling) for p in map(structure.pseudos.__getitem__, structure.labels) if p.projectors)
    size = lattice.sphere_size(cutoff) * (bands * (sets + BUFFERS) + projectors) + MESHES * np.prod(
        lattice.extent(4 * (2 * cutoff) ** 0.5)
    )
    return float(16 * size)


def plan_memory(structure: Structure, cutoff: float, bands: int, sets: int, resources: Resources) -> None:
    name, cure = f"pw.x, with {bands} bands in {sets} sets,", "lower ke_cutoff or kmesh, or take a smaller cell"
    resources.require(memory(structure, cutoff, bands, sets), name, cure)


def _end(process: subprocess.Popen[bytes]) -> None:
    """With all its ranks."""
    for number in (signal.SIGTERM, signal.SIGKILL):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, number)
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(GRACE)


def _message(output: str) -> str:
    found = re.search(r"%{20,}\s*(.*?)\s*%{20,}", output, re.DOTALL) or re.search(
        r"(convergence NOT achieved.*)", output
    )
    return found[1] if found else "\n".join(output.strip().splitlines()[-12:])


def files(structure: Structure) -> dict[str, Pseudo]:
    """Return the potentials by the names that ``input_text`` gives their files."""
    return {name: structure.pseudos[label] for label, name in _species(structure).items()}


def run(
    folder: Path,
    pseudos: Mapping[str, Pseudo],
    text: str,
    command: Command,
    k_points: int,
    resources: Resources,
    dry: bool = False,
) -> Path:
    """Run pw.x, and return the folder ``prefix.save``. A ``dry`` run only reads its input and writes the XML file."""
    words, environment = _command_line(command, k_points)
    with writing.explaining(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for name, pseudo in pseudos.items():
            (folder / f"{name}.upf").write_bytes(pseudo.text)
        if dry:  # version 6.7 ignores nstep = 0
            (folder / f"{PREFIX}.EXIT").touch()
        (folder / INPUT).write_text(text)
        (folder / OUTPUT).touch()
    resources.log.info("%s in %s", shlex.join(words), folder)
    # The shell sees fixed text alone. Its watcher ends the group when our end of the pipe closes, even if we are
    # killed.
    watched = [
        "/bin/sh",
        "-c",
        'exec 3<&0; (read -r _ <&3; kill -TERM 0) & exec "$@" 3<&- </dev/null',
        "sh",
        *words,
        "-in",
        INPUT,
    ]
    start = time.perf_counter()
    with (
        (folder / OUTPUT).open("wb") as log,
        subprocess.Popen(
            watched, cwd=folder, env=environment, stdin=subprocess.PIPE, stdout=log, stderr=log, start_new_session=True
        ) as process,
    ):
        try:
            while process.poll() is None:
                try:
                    process.wait(REPORT_SECONDS)
                except subprocess.TimeoutExpired:
                    steps = re.findall(
                        r"(estimated scf accuracy.*|Computing kpt.*)", (folder / OUTPUT).read_text(errors="replace")
                    )
                    resources.log.note(
                        "pw.x: %.0f s, %s",
                        time.perf_counter() - start,
                        " ".join("".join(steps[-1:]).split()) or "starting",
                    )
        finally:
            _end(process)
    output = (folder / OUTPUT).read_text(errors="replace")
    if (process.returncode and not dry) or "JOB DONE" not in output or "convergence NOT achieved" in output:
        if "No space left" in output or "quota exceeded" in output or shutil.disk_usage(folder).free < FULL_DISK:
            raise OSError(
                f"pw.x cannot write to {folder}: the disk is full. Free some space, or give another folder or "
                "PYSCF_TMPDIR."
            )
        cure = "\nGive smearing, or input_data such as mixing_beta=0.2 and electron_maxstep=300." * (
            "NOT achieved" in output
        )
        cure += "\nIt may be older than the pw.x that made the run. Give that one as command." * (
            "reading xml" in output
        )
        kind = NoConvergence if "NOT achieved" in output else Failure
        raise kind(f"pw.x failed (exit code {process.returncode}). It says:\n{_message(output)}{cure}")
    resources.log.info("pw.x took %.1f s", time.perf_counter() - start)
    return folder / f"{PREFIX}.save"


class Failure(RuntimeError):
    """pw.x has run, and has not finished its work."""


class NoConvergence(Failure):
    """The SCF has run out of steps."""
