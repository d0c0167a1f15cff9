"""``python -m pyscf_cm complex.xyz``: omega-CM's binding energy of the molecules in a file."""

from __future__ import annotations

import argparse
import json
import sys
import warnings
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from pyscf import gto, lib
from pyscf.lib import logger

from pyscf_cm.cli import xyz
from pyscf_cm.molecular.integrals import bases
from pyscf_cm.recipes import fragments
from pyscf_cm.recipes.wcm import binding
from pyscf_cm.recipes.wcm.method import WCM

JSON_VERSION = 1


def _atom_list(text: str) -> list[int]:
    ranges = [[int(end) for end in part.split("-", 1)] for part in text.split(",")]
    return [atom for ends in ranges for atom in range(ends[0], ends[-1] + 1)]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m pyscf_cm",
        description="The binding energy of the molecules in an xyz file, by omega-CM with counterpoise. For one "
        "molecule, its total energy. With no arguments, a demonstration on water.",
    )
    add = parser.add_argument
    add("file", type=Path, help="an xyz file, in angstrom")
    add("--basis", default="aug-cc-pvdz", help="default: %(default)s")
    add("--ecp", help="core potentials; default: those that belong to the basis")
    add("--charges", "--charge", type=int, nargs="+", metavar="Q", help="one for each fragment")
    add(
        "--spins", "--spin", type=int, nargs="+", metavar="S", help="unpaired electrons of each; negative: antiparallel"
    )
    add("--fragments", type=_atom_list, nargs="+", metavar="ATOMS", help="such as 0-2 3,4; default: by connectivity")
    add("--many-body", action="store_true", help="also the two-body sum and the remainder")
    add("--by-atom", action="store_true", help="also the dispersion by atom")
    add("--max-memory", type=float, default=lib.param.MAX_MEMORY, metavar="MB", help="default: %(default)s")
    add("--json", action="store_true", help="print the result as JSON, in hartree")
    add("--quiet", action="store_true", help="no progress on standard error, only warnings")
    return parser


def _core_potential(name: str, symbol: str) -> list:
    """The augmented -PP sets have those of the plain ones."""
    for candidate in (name, name.lower().removeprefix("aug-")):
        try:
            if found := gto.basis.load_ecp(candidate, symbol):
                return found
        except (RuntimeError, OSError, TypeError):
            continue
    return []


def _molecule(arguments: argparse.Namespace) -> gto.Mole:
    atoms = xyz.read(arguments.file)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PySCF advertises a download for what it lacks
        found = {label: _core_potential(arguments.ecp or arguments.basis, label) for label, _ in atoms}
        ecp = {label: entry for label, entry in found.items() if entry}
        if arguments.ecp and not ecp:
            raise ValueError(f"--ecp {arguments.ecp} is unknown, or covers none of these elements.")
        if lacking := sorted(label for label in found if not bases.formatted(label, arguments.basis)):
            raise ValueError(f"--basis {arguments.basis} is unknown, or has no functions for {', '.join(lacking)}.")
        mol = gto.M(
            atom=atoms, unit="bohr", basis=arguments.basis, ecp=ecp, charge=sum(arguments.charges or [0]), spin=None,
            verbose=0, max_memory=arguments.max_memory, parse_arg=False,
        )  # fmt: skip
    if arguments.spins is not None:
        mol.spin = sum(arguments.spins)
        if (mol.nelectron - mol.spin) % 2 or abs(mol.spin) > mol.nelectron:
            raise ValueError(
                f"{mol.nelectron} electrons cannot have the spins {arguments.spins}. Check the charges too."
            )
    mol.verbose, mol.stdout = logger.WARN if arguments.quiet else logger.NOTE, sys.stderr
    return mol


def _compute(arguments: argparse.Namespace) -> tuple[dict[str, object], str]:
    mol = _molecule(arguments)
    calculation = WCM(mol)
    if len(arguments.fragments or fragments.molecules_in(mol)) == 1 == len(arguments.charges or arguments.spins or [0]):
        if arguments.fragments or arguments.many_body or arguments.by_atom:
            raise ValueError("--fragments, --many-body and --by-atom need two fragments or more.")
        energy = calculation.kernel()
        return {"e_tot": energy}, f"One molecule, so no binding energy. Its total energy is {energy:.8f} Ha."
    result = calculation.interaction_energy(arguments.fragments, charges=arguments.charges, spins=arguments.spins)
    record: dict[str, object] = {name: getattr(result, name) for name in ("total", "mean_field", "correlation")}
    record["fragments"], tables = [asdict(fragment) for fragment in result.fragments], [str(result)]
    if arguments.many_body:
        split = result.many_body()
        record |= {"two_body": split.two_body, "remainder": split.remainder, "pairs": split.pairs.tolist()}
        tables.append(binding.table("By order", {"two-body sum": split.two_body, "remainder": split.remainder}))
    if arguments.by_atom:
        record["dispersion_by_atom"] = shares = result.dispersion_by_atom().tolist()
        tables.append(binding.table("Dispersion by atom", {f"{i} {mol.elements[i]}": e for i, e in enumerate(shares)}))
    return record, "\n\n".join(tables)


def main(words: Sequence[str]) -> int:
    arguments = _parser().parse_args(words)
    try:
        record, text = _compute(arguments)
    except (OSError, ValueError, RuntimeError, MemoryError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    header = {"version": JSON_VERSION, "method": "wcm", "basis": arguments.basis, "unit": "hartree"}
    print(json.dumps(header | record, indent=2) if arguments.json else text)
    return 0
