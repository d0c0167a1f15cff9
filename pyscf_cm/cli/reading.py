"""Builds a PySCF molecule and its fragments from a frame of an xyz file and the command's flags."""

from __future__ import annotations

import argparse
import re
import warnings
from pathlib import Path

import numpy as np
from pyscf import gto
from pyscf.data import elements, nist
from pyscf.lib import logger

from pyscf_cm.cli import shared
from pyscf_cm.host import cores, private
from pyscf_cm.methods.gaussians import fragments, spin
from pyscf_cm.methods.recipe import DEFAULT, Recipe, chosen
from pyscf_cm.molecular.integrals import bases
from pyscf_cm.structure import xyz

BASIS = "aug-cc-pvdz"
UNCORRECTED_BASIS = "def2-tzvpd"  # geometries and conformers have no counterpoise


def recipe_of(arguments: argparse.Namespace) -> Recipe:
    return chosen(arguments.recipe or DEFAULT, arguments.orbitals or "rsh")


def basis(given: list[str] | None, default: str) -> str | dict[str, str]:
    """From entries such as 'aug-cc-pvdz', 'I=def2-tzvpd', or both with a comma between them."""
    table = {"default": default}
    for text in given or ():
        entries = re.split(r"[,;\s]+(?![^(]*\))", text.strip()) if re.search(r"(^|[,;\s])\w+[=:]\w", text) else [text]
        for entry in entries:
            named = re.fullmatch(r"(\w+)[=:](\w.*)", entry)
            if named and (symbol := named[1].capitalize()) not in (*elements.ELEMENTS, "Default"):
                raise ValueError(f"In --basis {text}, {named[1]} is no element. Write it as I=def2-tzvpd.")
            table[symbol.replace("Default", "default") if named else "default"] = named[2] if named else entry
    return table if len(table) > 1 else table["default"]


def _potentials(arguments: argparse.Namespace, labels: list[str]) -> dict[str, dict[str, str]]:
    if not arguments.ecp:
        return cores.potentials(arguments.basis, labels)
    if not any((found := cores.potentials(arguments.ecp, labels)).values()):
        raise ValueError(f"--ecp {arguments.ecp} is unknown, or covers none of these elements.")
    return found


def _one_each(values: list[int] | None) -> list[int] | None:
    """A single number is the total."""
    return values if values and len(values) > 1 else None


def _require_hydrogens(mol: gto.Mole) -> None:
    if "H" in mol.elements or sum(symbol in ("C", "N", "O") for symbol in mol.elements) < 3:
        return
    from ase import Atoms  # which is slow to import

    from pyscf_cm.structure import hydrogens

    real = mol.atom_charges() > 0
    atoms = Atoms(np.array(mol.elements)[real], mol.atom_coords()[real] * nist.BOHR)
    hydrogens.require(atoms, "give its --spin")


def molecule(arguments: argparse.Namespace, structure: xyz.Frame, path: Path) -> gto.Mole:
    """The flags override the file."""
    labels, said = [label for label, _ in structure.atoms], structure.comment
    meant = arguments.fragments or arguments.total or _one_each(arguments.charges) or _one_each(arguments.spins)
    if not meant and xyz.looks_like_bohr(structure.atoms):
        raise ValueError(
            f"{path} seems to be in bohr: in angstrom none of its atoms are bonded. Multiply its coordinates "
            f"by {nist.BOHR:.6f}. If you mean separate atoms, give --fragments or --total."
        )
    charge = sum(arguments.charges or [said.charge or 0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PySCF advertises a download for what it lacks
        table = arguments.basis if isinstance(arguments.basis, dict) else {"default": arguments.basis}
        names = {label: table.get(private.element(label), table["default"]) for label in labels}
        if lacking := sorted(label for label, name in names.items() if not bases.formatted(label, name)):
            raise ValueError(f"--basis {names[lacking[0]]} is unknown, or has no functions for {', '.join(lacking)}.")
        mol = gto.M(
            atom=structure.atoms, unit="bohr", basis=names if len(table) > 1 else arguments.basis, charge=charge,
            spin=None, verbose=0, max_memory=arguments.max_memory, parse_arg=False, **_potentials(arguments, labels),
        )  # fmt: skip
    mol.nucprop = {number: {"mass": mass} for number, mass in structure.masses.items()}
    mol.magmom, mol.verbose, mol.stdout = [], logger.WARN if arguments.quiet else logger.NOTE, shared.Progress()
    if arguments.spins is not None:
        mol.spin = sum(arguments.spins)
        if (mol.nelectron - mol.spin) % 2 or abs(mol.spin) > mol.nelectron:
            raise ValueError(
                f"{mol.nelectron} electrons cannot have the spins {arguments.spins}. Check the charges too."
            )
    elif said.charge in (None, mol.charge) and (stated := said.unpaired_electrons(mol.nelectron)) is not None:
        mol.spin = stated  # the file's spin goes with the file's charge
    else:
        if said.charge is None and arguments.charges is None:
            _require_hydrogens(mol)
        log, cure = logger.new_logger(mol), "Give --spin, or --spins with one for each fragment."
        found = spin.find(mol, recipe_of(arguments), log, cure, arguments.fragments, _one_each(arguments.charges))
        mol.spin = sum(found)
    return mol


def parts(arguments: argparse.Namespace, mol: gto.Mole) -> list[fragments.Fragment] | None:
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
    is_salt = (
        not (arguments.fragments or charges or spins or mol.charge) and len(fragments.molecules_in(mol, True)) == 1
    )
    try:
        found = fragments.resolve(mol, arguments.fragments, charges, spins)
        return None if is_salt and any(spin.is_in_doubt(mol, part) for part in found) else found
    except fragments.Ambiguous as error:
        if is_salt:
            return None
        raise ValueError(f"{error} The flags are --charges and --spins; --total gives the total energy.") from None
