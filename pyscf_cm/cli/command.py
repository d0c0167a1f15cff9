"""``python -m pyscf_cm FILE``: the flags, and omega-CM's binding energy of the molecules in an xyz file."""

from __future__ import annotations

import argparse
import json
import sys
import warnings
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from pyscf import gto, lib
from pyscf.data import nist
from pyscf.lib import logger

from pyscf_cm.cli import crystals, shared, xyz
from pyscf_cm.host import cores, private
from pyscf_cm.molecular.integrals import bases, cuts
from pyscf_cm.recipes import fragments, scf_runs
from pyscf_cm.recipes.wcm import binding
from pyscf_cm.recipes.wcm.method import WCM
from pyscf_cm.runtime import options

JSON_VERSION = 1
SCF_FLAGS = ("max_cycle", "level_shift", "conv_tol")
OF_MOLECULES = ("basis", "ecp", "charges", "spins", "fragments", "many_body", "by_atom", *SCF_FLAGS)
# Scripts may shorten these as far as tells them from each other, whatever flags have been added since.
FIRST_FLAGS = (*OF_MOLECULES, "total", "max_memory", "json", "quiet", "help")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m pyscf_cm",
        description="The binding energy of the molecules in an xyz file, by omega-CM with counterpoise. For one "
        "molecule, its total energy. For a solid, by omega-CM@PBE on pw.x: a molecular crystal's lattice energy, the "
        "binding of layers, or else the total energy. With no arguments, a demonstration on water.",
    )
    add = parser.add_argument
    add("file", type=Path, help="xyz in angstrom; or CIF, POSCAR, extended xyz, pw.x's input, output or prefix.save")
    add("--total", action="store_true", help="the total energy, and no binding")
    add("--folder", type=Path, help="where finished steps are kept, so that a killed job resumes")
    add("--jobs", type=int, metavar="N", help="steps that run at once, sharing the cores and --max-memory")
    add("--max-memory", type=float, default=lib.param.MAX_MEMORY, metavar="MB", help="default: %(default)s")
    add("--json", action="store_true", help="print the result as JSON, in atomic units")
    add("--quiet", action="store_true", help="no progress on standard error, only warnings")
    add = parser.add_argument_group("molecules").add_argument
    add("--orbitals", choices=("rsh", "pbe"), help="pbe for omega-CM@PBE; default: rsh")
    add("--cuts", choices=tuple(cuts.LEVELS), help="what a large system leaves out; default: normal")
    add("--basis", default="aug-cc-pvdz", help="default: %(default)s")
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
    crystals.add_flags(parser)
    return parser


def _in_full(word: str) -> str:
    name, sign, value = word.partition("=")
    meant = [flag for flag in map(shared.flag, FIRST_FLAGS) if flag.startswith(name)]
    return meant[0] + sign + value if len(name) > 2 and len(meant) == 1 else word


def _refuse(arguments: argparse.Namespace, names: Sequence[str], reason: str) -> None:
    defaults = _parser().parse_args(["file"])
    if given := [name for name in names if getattr(arguments, name) != getattr(defaults, name)]:
        raise ValueError(f"{shared.flag(given[0])} is for {reason}.")


def _potentials(arguments: argparse.Namespace, labels: list[str]) -> dict[str, dict[str, str]]:
    if not arguments.ecp:
        return cores.potentials(arguments.basis, labels)
    if not any((found := cores.potentials(arguments.ecp, labels)).values()):
        raise ValueError(f"--ecp {arguments.ecp} is unknown, or covers none of these elements.")
    return found


def _one_each(values: list[int] | None) -> list[int] | None:
    """A single number is the total."""
    return values if values and len(values) > 1 else None


def _molecule(arguments: argparse.Namespace) -> gto.Mole:
    """The flags override the file."""
    structure = xyz.load(arguments.file)
    labels, said = [label for label, _ in structure.atoms], structure.comment
    meant = arguments.fragments or arguments.total or _one_each(arguments.charges) or _one_each(arguments.spins)
    if not meant and xyz.looks_like_bohr(structure.atoms):
        raise ValueError(
            f"{arguments.file} seems to be in bohr: in angstrom none of its atoms are bonded. Multiply its coordinates "
            f"by {nist.BOHR:.6f}. If you mean separate atoms, give --fragments or --total."
        )
    charge = sum(arguments.charges or [said.charge or 0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PySCF advertises a download for what it lacks
        if lacking := sorted({label for label in labels if not bases.formatted(label, arguments.basis)}):
            raise ValueError(f"--basis {arguments.basis} is unknown, or has no functions for {', '.join(lacking)}.")
        mol = gto.M(
            atom=structure.atoms, unit="bohr", basis=arguments.basis, charge=charge, spin=None, verbose=0,
            max_memory=arguments.max_memory, parse_arg=False, **_potentials(arguments, labels),
        )  # fmt: skip
    mol.nucprop = {number: {"mass": mass} for number, mass in structure.masses.items()}
    if arguments.spins is not None:
        mol.spin = sum(arguments.spins)
        if (mol.nelectron - mol.spin) % 2 or abs(mol.spin) > mol.nelectron:
            raise ValueError(
                f"{mol.nelectron} electrons cannot have the spins {arguments.spins}. Check the charges too."
            )
    elif said.charge in (None, mol.charge):  # the file's spin goes with the file's charge
        mol.spin = said.unpaired_electrons(mol.nelectron) or mol.spin
    mol.magmom, mol.verbose, mol.stdout = [], logger.WARN if arguments.quiet else logger.NOTE, shared.Progress()
    return mol


def _fragments(arguments: argparse.Namespace, mol: gto.Mole) -> list[fragments.Fragment] | None:
    """None for one molecule. A salt such as LiF is one, unless its ions are asked for."""
    charges, spins = _one_each(arguments.charges), _one_each(arguments.spins)
    if (
        arguments.fragments
        and len(arguments.fragments) == 1
        and sorted(arguments.fragments[0]) != list(range(mol.natm))
    ):
        raise ValueError("A single fragment must have every atom. For a binding energy give two or more.")
    if arguments.total or not (charges or spins or len(arguments.fragments or fragments.molecules_in(mol)) > 1):
        return None
    try:
        return fragments.resolve(mol, arguments.fragments, charges, spins)
    except fragments.Ambiguous as error:
        if not (arguments.fragments or charges or spins or mol.charge) and len(fragments.molecules_in(mol, True)) == 1:
            return None
        raise ValueError(f"{error} The flags are --charges and --spins; --total gives the total energy.") from None


def _compute(arguments: argparse.Namespace) -> tuple[dict[str, object], str]:
    mol = _molecule(arguments)
    calculation = WCM(mol, orbitals=arguments.orbitals or "rsh", cuts=arguments.cuts or "normal")
    found = _fragments(arguments, mol)
    for name in SCF_FLAGS:
        if (value := getattr(arguments, name)) is not None:
            options.positive_number(shared.flag(name), value, or_zero=name == "level_shift")
            setattr(calculation.mf, name, value)
    used: dict[str, object] = {"charge": int(mol.charge), "spin": int(mol.spin), "orbitals": calculation.orbitals}
    state = f"Charge {mol.charge}, spin {mol.spin} (multiplicity {abs(mol.spin) + 1})"
    if softened := sorted({private.element(label) for label in (*mol.ecp, *(mol.pseudo or ()))}):
        state += f", core potentials on {', '.join(softened)}"
    if found is None:
        if arguments.many_body or arguments.by_atom:
            raise ValueError("--many-body and --by-atom need two fragments or more.")
        energy = calculation.kernel()
        return {"e_tot": energy, **used}, f"{state}\nAs one molecule, it has the total energy {energy:.8f} Ha."
    result = calculation.binding_of(found)
    record: dict[str, object] = {name: getattr(result, name) for name in ("total", "mean_field", "correlation")}
    record |= {"fragments": [asdict(fragment) for fragment in found], **used}
    tables = ["\n".join([state, *(f"  {fragment}" for fragment in found)]), str(result)]
    if arguments.many_body:
        split = result.many_body()
        record |= {"two_body": split.two_body, "remainder": split.remainder, "pairs": split.pairs.tolist()}
        tables.append(binding.table("By order", {"two-body sum": split.two_body, "remainder": split.remainder}))
    if arguments.by_atom:
        record["dispersion_by_atom"] = shares = result.dispersion_by_atom().tolist()
        tables.append(binding.table("Dispersion by atom", {f"{i} {mol.elements[i]}": e for i, e in enumerate(shares)}))
    return record, "\n\n".join(tables)


def main(words: Sequence[str]) -> int:
    arguments = _parser().parse_args(list(map(_in_full, words)))
    try:
        if periodic := crystals.is_periodic(arguments.file):
            cure = 'For a molecule in a box, give an xyz file with pbc="F F F"'
            _refuse(arguments, (*OF_MOLECULES, "cuts"), f"molecules, and {arguments.file} is periodic. {cure}")
            record, text = crystals.run(arguments)
        else:
            _refuse(arguments, crystals.FLAGS, f"solids, and {arguments.file} is not periodic")
            with scf_runs.settings_go_to("{flags}"):
                record, text = _compute(arguments)
    except (OSError, ValueError, RuntimeError, MemoryError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    basis = "plane waves" if periodic else arguments.basis
    header = {"version": JSON_VERSION, "method": "wcm", "basis": basis, "unit": "hartree"}
    print(json.dumps(header | record, indent=2) if arguments.json else text)
    return 0
