"""``python -m pyscf_cm FILE``: the flags, and the choice between molecules and solids."""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import cast

from pyscf import lib

from pyscf_cm.cli import crystals, molecules, reading, shared
from pyscf_cm.jobs.molecules import optimiser, record
from pyscf_cm.molecular.integrals import cuts
from pyscf_cm.recipes import scf_runs
from pyscf_cm.runtime import notices

JSON_VERSION = 1
_OF_BINDING = ("basis", "ecp", "charges", "spins", "fragments", "many_body", "by_atom", *molecules.SCF_FLAGS)
_OF_JOBS = ("opt", "freq", "temperature", "solvent", "csv", "counterpoise", "output", *molecules.NEEDS)
OF_MOLECULES = (*_OF_BINDING, "cuts", *_OF_JOBS)
# Scripts may shorten the flags of a release as far as tells them from each other, whatever has been added since.
FIRST_FLAGS = (*_OF_BINDING, "total", "max_memory", "json", "quiet", "help")
RELEASES = (
    FIRST_FLAGS,
    (*FIRST_FLAGS, *crystals.FLAGS, "plot", "folder", "jobs", "orbitals", "cuts"),
)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m pyscf_cm",
        description="The binding energy of the molecules in an xyz file, by omega-CM with counterpoise. For one "
        "molecule, its total energy. Several structures get one table. "
        "For a solid, by omega-CM@PBE on pw.x: a molecular crystal's lattice energy, the "
        "binding of layers, or else the total energy. With no arguments, a demonstration on water.",
    )
    add = parser.add_argument
    add(
        "files", type=Path, nargs="+", metavar="FILE",
        help="xyz in angstrom, with any number of frames; or one CIF, POSCAR, pw.x's input, output or prefix.save",
    )  # fmt: skip
    add("--version", action="version", version=f"pyscf_cm {record.versions(False)['pyscf_cm']}")
    add("--plot", type=Path, metavar="FILE", help="save the curve, scan or spectrum as a picture")
    add("--total", action="store_true", help="the total energy, and no binding")
    add("--reactive", action="store_true", help="allow --opt to make or break bonds, and --adsorbate to cut one")
    add("--folder", type=Path, help="where finished steps are kept, so that a killed job resumes")
    add("--jobs", type=int, metavar="N", help="steps that run at once, sharing the cores and --max-memory")
    add("--max-memory", type=float, default=lib.param.MAX_MEMORY, metavar="MB", help="default: %(default)s")
    add("--json", action="store_true", help="print the result as JSON, in atomic units")
    add("--quiet", action="store_true", help="no progress on standard error, only warnings")
    add = parser.add_argument_group("molecules").add_argument
    add("--orbitals", choices=("rsh", "pbe"), help="pbe for omega-CM@PBE; default: rsh")
    add("--cuts", choices=tuple(cuts.LEVELS), help="what a large system leaves out; default: normal")
    add(
        "--basis", action="append", metavar="NAME",
        help=f"or for one element, as I=def2-tzvpd, and again for others; default: {reading.BASIS}, but "
        f"{reading.UNCORRECTED_BASIS} with --opt, --freq or several structures",
    )  # fmt: skip
    add("--solvent", metavar="NAME", help="such as water, by PCM")
    add("--ecp", help="core potentials; default: those that belong to the basis")
    add(
        "--charges",
        "--charge",
        metavar="Q",
        help="the total, or one for each fragment; default: the file's",
        type=int,
        nargs="+",
    )
    add(
        "--spins",
        "--spin",
        metavar="S",
        help="unpaired electrons, likewise; negative: antiparallel",
        type=int,
        nargs="+",
    )
    add(
        "--fragments",
        type=shared.atom_list,
        nargs="+",
        metavar="ATOMS",
        help="such as 0-2 3,4; default: by connectivity",
    )
    add("--many-body", action="store_true", help="also the two-body sum and the remainder")
    add("--by-atom", action="store_true", help="also the dispersion by atom")
    add("--max-cycle", type=int, metavar="N", help="of each SCF")
    add("--level-shift", type=float, metavar="HA", help="for an SCF that does not converge")
    add("--conv-tol", type=float, metavar="HA", help="of each SCF's energy")
    add = parser.add_argument_group("geometries, free energies and many structures").add_argument
    add("--opt", action="store_true", help="optimise the geometry")
    add("--freq", action="store_true", help="vibrations and free energy; with --opt, a complex's association")
    add("--counterpoise", action="store_true", help="in the forces too; a binding energy always has it")
    add("--constraints", type=Path, metavar="FILE", help="geomeTRIC's, with atoms counted from 1")
    add("--convergence", choices=tuple(optimiser.CONVERGENCE), help="of the optimisation; default: normal")
    add("--max-steps", type=int, metavar="N", help="of the optimisation; default: 200")
    add("--keep-symmetry", action="store_true", help="of the start, even if that ends on a saddle")
    add("--follow", action="store_true", help="an imaginary mode down to a minimum")
    add("--temperature", type=float, metavar="K", help="default: 298.15")
    add("--concentration", type=float, metavar="MOL/L", help="the standard state; default: 1 atm, in a solvent 1 mol/L")
    add("--csv", type=Path, metavar="FILE", help="save the table of structures")
    add("--output", type=Path, metavar="PREFIX", help="of _opt.xyz, _trajectory.xyz and .molden; default: the file's")
    crystals.add_flags(parser)
    return parser


def _in_full(word: str) -> str:
    name, sign, value = word.partition("=")
    for flags in RELEASES if len(name) > 2 else ():
        if len(meant := [flag for flag in map(shared.flag, flags) if flag.startswith(name)]) == 1:
            return meant[0] + sign + value
    return word


def _refuse(arguments: argparse.Namespace, names: Sequence[str], reason: str) -> None:
    defaults = _parser().parse_args(["file", *(["--basis", reading.BASIS] if arguments.basis else [])])
    if given := [name for name in names if getattr(arguments, name) != getattr(defaults, name)]:
        raise ValueError(f"{shared.flag(given[0])} is for {reason}.")


def main(words: Sequence[str]) -> int:
    with notices.collecting() as warnings:
        return _run(_parser().parse_args(list(map(_in_full, words))), warnings)


def _run(arguments: argparse.Namespace, warnings: list[str]) -> int:
    arguments.file = arguments.files[0]
    try:
        if periodic := [path for path in arguments.files if crystals.is_periodic(path)]:
            if len(arguments.files) > 1:
                raise ValueError(f"{periodic[0]} is periodic, and solids are taken one file at a time.")
            cure = 'For a molecule in a box, give an xyz file with pbc="F F F"'
            _refuse(arguments, OF_MOLECULES, f"molecules, and {arguments.file} is periodic. {cure}")
            values, text = crystals.run(arguments)
            found = molecules.Outcome({"basis": "plane waves"} | values, [text])
        else:
            _refuse(
                arguments, (*crystals.FLAGS, *crystals.LATER_FLAGS), f"solids, and {arguments.file} is not periodic"
            )
            with scf_runs.settings_go_to("{flags}"):
                found = molecules.run(arguments)
    except (OSError, ValueError, RuntimeError, MemoryError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    header = {"version": JSON_VERSION, "method": "wcm", "basis": None, "unit": "hartree"}
    own = cast("list[str]", found.record.get("warnings", []))
    found.record["warnings"] = own + [text for text in warnings if not any(other.endswith(text) for other in own)]
    print(json.dumps(header | found.record, indent=2) if arguments.json else "\n\n".join(found.texts))
    for text in found.errors:
        print(f"error: {text}", file=sys.stderr)
    return int(bool(found.errors))
