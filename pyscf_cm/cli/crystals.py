"""The command for solids: its flags, the job that a structure gets, and the call."""

from __future__ import annotations

import argparse
import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from pyscf.data import nist
from pyscf.lib import logger

from pyscf_cm.cli import comment, shared, xyz
from pyscf_cm.jobs.solids import formats

if TYPE_CHECKING:
    from pyscf_cm.jobs.solids.eos import EquationOfState
    from pyscf_cm.jobs.solids.results import Energy

SUFFIXES = (".cif", ".vasp", ".poscar", ".pwi", ".pwo", ".in", ".out", ".save", ".xml", ".traj", ".xsf", ".gz")
JOBS = ("lattice_energy", "layers", "bundle", "adsorbate", "eos", "total")
NEEDS = {
    "molecule": ("lattice_energy",),
    "spacings": ("layers", "bundle"),
    "heights": ("adsorbate",),
    "volumes": ("eos",),
}
OPTIONS = ("accuracy", "pseudos", "kmesh", "ke_cutoff", "smearing", "command", "d3")
FLAGS = (*JOBS[:-1], *NEEDS, *OPTIONS)
LATER_FLAGS = ("moments", "hydrogens")


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("solids", "By default, the job is the one that suits the structure.").add_argument
    add("--lattice-energy", action="store_true", help="per molecule of a molecular crystal")
    add("--molecule", type=Path, nargs="+", metavar="FILE", help="the relaxed molecules; default: the rigid ones")
    add("--layers", action="store_true", help="the binding of layers")
    add("--bundle", action="store_true", help="the binding of parallel tubes or chains")
    add("--spacings", type=float, nargs="+", metavar="A", help="in angstrom between their centres, for a curve")
    add("--adsorbate", type=shared.atom_list, nargs="+", metavar="ATOMS", help="such as 12-14, counted from 0")
    add("--heights", type=float, nargs="+", metavar="A", help="in angstrom above the surface, for a curve")
    add("--eos", action="store_true", help="the equation of state")
    add("--volumes", type=float, nargs="+", metavar="A3", help="in cubic angstrom per cell; default: around the file's")
    add("--accuracy", choices=("quick", "normal", "tight"), help="default: normal")
    add("--pseudos", type=Path, metavar="FOLDER", help="of UPF files; default: PySCF's GTH potentials, which are slow")
    add("--kmesh", type=int, nargs=3, metavar="N", help="default: automatic")
    add("--ke-cutoff", type=float, metavar="HA", help="of the bands; default: automatic")
    add("--smearing", type=float, metavar="HA", help="Fermi and Dirac's; default: automatic")
    add("--command", metavar="TEXT", help="such as 'srun pw.x'; default: pw.x on all cores")
    add(
        "--moments", nargs="+", metavar="M",
        help="in Bohr magnetons: one for each atom, one for all, or as Fe=2.2; default: the file's, or found",
    )  # fmt: skip
    add("--hydrogens", choices=("neutron", "keep"), help="keep: those from X-rays are neither moved nor missed")
    add("--d3", action="store_true", help="also PBE-D3(BJ), for comparison")


def is_periodic(path: Path) -> bool:
    """By its text, or else by its name. It spares a molecule the import of ASE."""
    if path.is_dir() or ("@" in path.name and not path.exists()):
        return True
    lines = xyz.lines_of(path) if path.is_file() else [""]
    first = next((index for index, line in enumerate(lines) if line.strip()), 0)
    found = formats.of("\n".join([*lines, ""]))
    if re.match(r"\s*\d+(\s|$)", lines[first]) and found is None:
        return comment.is_periodic("".join(lines[first + 1 : first + 2]))
    return bool(found or path.suffix.lower() in SUFFIXES or re.search("POSCAR|CONTCAR", path.name))


def _job(arguments: argparse.Namespace) -> str | None:
    """The one that the flags ask for."""
    asked = [name for name in JOBS if getattr(arguments, name)]
    if len(asked) > 1:
        raise ValueError(f"{shared.flag(asked[0])} and {shared.flag(asked[1])} are two jobs. Ask for one at a time.")
    for name, jobs in NEEDS.items():
        if getattr(arguments, name) and not {*asked} & {*jobs}:
            if asked or name == "heights":
                raise ValueError(f"{shared.flag(name)} goes with {' or '.join(map(shared.flag, jobs))}.")
            asked = [] if name == "spacings" else [jobs[0]]
    return asked[0] if asked else None


def _compute(arguments: argparse.Namespace, given: dict[str, object]) -> tuple[str, Energy | EquationOfState]:
    from pyscf_cm import solids
    from pyscf_cm.jobs.solids import cells, energy, files

    def in_bohr(values: list[float] | None, power: int = 1) -> np.ndarray | None:
        return None if values is None else np.array(values) / nist.BOHR**power

    job = _job(arguments)
    if files.is_run(arguments.file) and job in (None, "total") and not arguments.spacings:
        return "total_energy", energy.total_energy(arguments.file, **given)
    atoms = solids.read(arguments.file)
    job = job or {0: "lattice_energy", 1: "bundle", 2: "layers", None: "total"}[cells.held_together(atoms)]
    if arguments.spacings and job not in NEEDS["spacings"]:
        job = "layers"
    if arguments.plot and not (job == "eos" or len({*(arguments.spacings or arguments.heights or ())}) > 1):
        raise ValueError("--plot needs a curve: give --eos, or several --spacings or --heights.")
    if job == "lattice_energy":
        return job, solids.lattice_energy(atoms, arguments.molecule, **given)
    if job in ("layers", "bundle"):
        bind = solids.layer_binding if job == "layers" else solids.bundle_binding
        return bind.__name__, bind(atoms, in_bohr(arguments.spacings), **given)
    if job == "adsorbate":
        guest = [atom for some in arguments.adsorbate for atom in some]
        return "adsorption_energy", solids.adsorption_energy(
            atoms, guest, in_bohr(arguments.heights), reactive=arguments.reactive, **given
        )
    if job == "eos":
        return "equation_of_state", solids.equation_of_state(atoms, in_bohr(arguments.volumes, 3), **given)
    return "total_energy", energy.total_energy(atoms, **given)


def _moments(words: list[str]) -> list[float] | dict[str, float]:
    entries = [entry.rpartition("=") for word in words for entry in word.replace(",", " ").split()]
    try:
        if all(element for element, _, _ in entries):
            return {element.capitalize(): float(value) for element, _, value in entries}
        return [float("".join(entry)) for entry in entries]
    except ValueError:
        raise ValueError(f"--moments takes numbers, or entries such as Fe=2.2, and not {' '.join(words)}.") from None


def run(arguments: argparse.Namespace) -> tuple[dict[str, object], str]:
    """The record and the text."""
    if arguments.orbitals == "rsh":
        raise ValueError("Solids take PBE's orbitals. Leave out --orbitals.")
    if arguments.plot:
        shared.check_picture(arguments.plot, [arguments.file])
    given = {
        name: value
        for name in (*OPTIONS, "hydrogens", "folder", "max_memory")
        if (value := getattr(arguments, name)) is not None
    }
    given |= {} if arguments.moments is None else {"moments": _moments(arguments.moments)}
    given |= {"verbose": logger.WARN if arguments.quiet else logger.NOTE, "stdout": shared.Progress()}
    with shared.workers(arguments.jobs) as pool:
        if pool is not None:
            given |= {"executor": pool, "max_memory": arguments.max_memory / arguments.jobs}
        name, result = _compute(arguments, given)
    if arguments.plot:
        result.plot(arguments.plot)  # type: ignore[union-attr]
    return {"orbitals": "pbe", "job": name, **result.as_dict()}, str(result)
