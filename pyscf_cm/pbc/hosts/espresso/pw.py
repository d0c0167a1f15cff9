"""Running pw.x on ASE's atoms or a PySCF cell."""

from __future__ import annotations

import json
import os
import shutil
import tempfile
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import ClassVar

import numpy as np
from ase import Atoms
from pyscf import lib
from pyscf.data import nist
from pyscf.lib import logger
from pyscf.pbc.gto import Cell

from pyscf_cm.host import inputs
from pyscf_cm.pbc.hosts.espresso import choices, program, save, schema
from pyscf_cm.pbc.hosts.espresso.mean_field import SETTINGS, Run
from pyscf_cm.pbc.hosts.espresso.save import Save
from pyscf_cm.pbc.reciprocal import symmetry, zone
from pyscf_cm.pbc.reciprocal.plane_waves import Lattice, Mesh
from pyscf_cm.runtime import options
from pyscf_cm.runtime.digest import digest
from pyscf_cm.runtime.results import Keeper, Kept

FINISHED, MARK = "finished.json", {"format": "pyscf_cm pw.x run", "version": 1}
CONVERGENCE = 1e-10  # rydberg for each electron. The fluid's energy has the density's error in first order.
ONE_SPIN = 1e-6  # with no electron of the other spin, a GGA's SCF stalls below this
LEAST_GAP = 4e-3  # hartree
OURS = ("calculation", "prefix", "outdir", "wfcdir", "pseudo_dir", "disk_io", "ibrav", "nat", "ntyp")
UNSUPPORTED = {
    "noncolin": "non-collinear spin",
    "lspinorb": "spin-orbit coupling",
    "lda_plus_u": "DFT+U",
    "tot_charge": "a charged cell",
}


def as_atoms(given: Atoms | Cell) -> Atoms:
    if isinstance(given, Atoms) and len(given):
        return given
    if not isinstance(given, Cell):
        raise TypeError(f"PW takes ASE atoms or a PySCF Cell, with one atom or more, not {given!r}.")
    if given.charge or not given.atom_charges().all():
        raise NotImplementedError(
            "PW cannot use a charged cell, or ghost atoms. Take a neutral one; it needs no ghosts."
        )
    moments = given.magmom if np.any(given.magmom) else np.full(given.natm, given.spin / given.natm)
    return Atoms(
        given.elements, given.atom_coords() * nist.BOHR, cell=given.lattice_vectors() * nist.BOHR,
        pbc=np.arange(3) < given.dimension, magmoms=moments,
    )  # fmt: skip


def _gap(run: Save) -> float:
    """Infinite if there are no empty bands."""
    levels, shares = (
        np.concatenate([getattr(p, name) for spin in run.points for p in spin]) for name in ("energies", "occupations")
    )
    return float(levels[shares < 0.5].min(initial=np.inf) - levels[shares >= 0.5].max())


def irreducible(structure: program.Structure, mesh: Mesh, shift: Sequence[int]) -> int:
    """The number of k points that pw.x will need."""
    group = symmetry.space_group(structure.lattice, structure.labels, structure.positions)
    stars = symmetry.Stars({}, list({op.rotation.tobytes(): op[:2] for op in group}.values()))
    return zone.of(zone.Grid(mesh, tuple(np.divide(shift, mesh) / 2)), stars).size


def user_keywords(input_data: Mapping[str, object] | None) -> dict[str, object]:
    """Flat and checked."""
    given = program.flat_keywords(input_data or {})
    for name, value in given.items():
        if name in OURS and (name, value) != ("calculation", "scf"):
            raise ValueError(
                f"PW sets {name} itself. Take it out of input_data; the options folder and pseudos give paths."
            )
        if value and (name in UNSUPPORTED or name.startswith("hubbard")):
            raise NotImplementedError(
                f"CMRPA cannot use {UNSUPPORTED.get(name, 'DFT+U')}. Take {name} out of input_data."
            )
    return given


def check_shift(kshift: Sequence[int]) -> list[int]:
    if np.shape(kshift) != (3,) or not np.isin(kshift, (0, 1)).all():
        raise ValueError(f"kshift must be three flags, such as (1, 1, 0); it is {kshift!r}.")
    return [int(flag) for flag in kshift]


class PW(Run, Keeper):
    """``PW(atoms, ...).run()``. ASE's ``pbc`` says which axes are vacuum, and its initial moments switch on spin.

    Options:
        kmesh: through Gamma. ke_cutoff: the bands', in hartree. Both are automatic with None.
        kshift: three flags, each of which moves the k mesh by half a step along its axis.
        xc: an LDA or GGA, as pw.x names it.
        smearing: Fermi and Dirac's, in hartree; 0 for none. With None, only what has no gap is smeared.
        pseudos: a folder of UPF files, or a dictionary from element to file; with None, PySCF's GTH potentials.
        folder: where runs are kept, each in a folder of its own. A finished one is used again.
        command: such as 'srun pw.x'. No shell reads it.
        input_data: further keywords of pw.x, as ASE takes them.
    """

    _keys: ClassVar[set[str]] = {
        *SETTINGS,
        "atoms",
        "kmesh",
        "kshift",
        "ke_cutoff",
        "xc",
        "smearing",
        "pseudos",
        "folder",
        "input_data",
    }
    kmesh: Mesh | None = None
    kshift: Sequence[int] = (0, 0, 0)
    ke_cutoff: float | None = None
    xc = "pbe"
    smearing: float | None = None
    pseudos: choices.Pseudos = None
    folder: str | os.PathLike[str] | None = None
    input_data: Mapping[str, object] | None = None
    _save = Kept[Save]()  # type: ignore[assignment]

    def __init__(self, atoms: Atoms | Cell, **settings: object) -> None:
        as_atoms(atoms)
        self.atoms = atoms
        self._forget()
        inherited = {
            name: getattr(atoms, name) for name in ("verbose", "stdout", "max_memory") if isinstance(atoms, Cell)
        }
        super().__init__(**inherited | settings)

    def _inputs(self) -> list[object]:
        atoms = self.atoms
        if isinstance(atoms, Cell):
            system = [inputs.of_molecule(atoms), atoms.lattice_vectors()]
        else:
            system = [atoms.numbers, atoms.positions, atoms.cell.array, atoms.pbc, atoms.get_initial_magnetic_moments()]
        shift = [self.kshift] if np.any(self.kshift) else []  # a stored digest has none
        return [system, self.kmesh, self.ke_cutoff, self.xc, self.smearing, self.pseudos, self.input_data, *shift]

    @property
    def periodic(self) -> tuple[bool, ...] | None:
        if isinstance(self.atoms, Cell) and self.atoms.dimension == 3:
            return None
        return tuple(map(bool, as_atoms(self.atoms).pbc))

    def _structure(self, atoms: Atoms, xc: str) -> tuple[program.Structure, dict[str, object]]:
        """With the keywords for its spin. Atoms with different moments are different species."""
        moments = atoms.get_initial_magnetic_moments()
        if moments.ndim > 1:
            raise NotImplementedError("CMRPA cannot use non-collinear spin. Give each atom one number for its moment.")
        if abs(atoms.get_initial_charges().sum()) > 1e-3:
            raise NotImplementedError(
                "These atoms' charges add up to a charged cell. Take a neutral one, with its counter-ions."
            )
        by_element = {element: choices.pseudo(self.pseudos, element, xc) for element in set(atoms.symbols)}
        if others := sorted(name for name, found in by_element.items() if not choices.is_made_for(found, xc)):
            logger.warn(self, "The potentials of %s were not made for xc=%r.", ", ".join(others), xc)
        labels = [f"{symbol} {moment + 0.0:.4f}" for symbol, moment in zip(atoms.symbols, moments, strict=True)]
        pseudos = {label: by_element[label.split()[0]] for label in labels}
        spin: dict[str, object] = {"nspin": 2} if moments.any() else {}
        for number, (label, found) in enumerate(pseudos.items() if spin else (), 1):
            spin[f"starting_magnetization({number})"] = float(
                np.clip(float(label.split()[1]) / found.valence, -0.99, 0.99)
            )
        if spin and not atoms.pbc.any():
            spin["tot_magnetization"] = round(moments.sum())
        return program.Structure(
            Lattice(atoms.cell.array / nist.BOHR), labels, atoms.positions / nist.BOHR, pseudos
        ), spin

    def _run(self, structure: program.Structure, keywords: dict[str, object], mesh: Mesh, bands: int) -> Save:
        shift = check_shift(self.kshift)
        gamma = mesh == (1, 1, 1) and not any(shift)
        card = "gamma" if gamma else "automatic\n" + " ".join(map(str, (*mesh, *shift)))
        text = program.input_text(structure, keywords, f"K_POINTS {card}")
        resources, name = self.resources(), digest(text, [pseudo.text for pseudo in structure.pseudos.values()])[:16]
        folder = None if self.folder is None else Path(self.folder).expanduser() / f"pw-{name}"
        if folder is not None and (folder / FINISHED).is_file():
            if (folder / FINISHED).read_text() != json.dumps(MARK):
                raise ValueError(
                    f"{folder} was written by a later version of pyscf_cm. Upgrade, or take another folder."
                )
            try:
                return save.read(folder, resources)
            except (ValueError, FileNotFoundError) as error:
                logger.warn(self, "The kept run is of no use, and is run again: %s", error)
                (folder / FINISHED).unlink()
        points = irreducible(structure, mesh, shift)
        program.plan_memory(
            structure,
            float(str(keywords["ecutwfc"])) / 2,
            bands,
            points * (1 + (keywords.get("nspin") == 2)),
            resources,
        )
        program.require(self.command)
        if folder is None:
            folder = Path(tempfile.mkdtemp(prefix="pyscf_cm-", dir=lib.param.TMPDIR))
            weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        folder.mkdir(parents=True, exist_ok=True)
        logger.note(
            self,
            "pw.x: ke_cutoff = %g Ha, kmesh = %s, %s occupations",
            float(str(keywords["ecutwfc"])) / 2,
            mesh,
            keywords["occupations"],
        )
        run = save.read(program.run(folder, structure, text, self.command, points, resources), resources)
        (folder / "finished.tmp").write_text(json.dumps(MARK))
        (folder / "finished.tmp").replace(folder / FINISHED)
        return run

    def kernel(self) -> float:
        """Run pw.x, and return ``e_tot``."""
        self._forget()
        given, atoms = user_keywords(self.input_data), choices.with_box(as_atoms(self.atoms))
        xc = schema.functional(str(given.pop("input_dft", self.xc)))[0]
        structure, keywords = self._structure(atoms, xc)
        if self.ke_cutoff is None:
            cutoff = choices.cutoff(list(structure.pseudos.values()), self.pseudos is not None)
        else:
            cutoff = options.positive_number("ke_cutoff", self.ke_cutoff)
        electrons = sum(structure.pseudos[label].valence for label in structure.labels)
        keywords |= {"input_dft": xc, "ecutwfc": 2 * cutoff, "conv_thr": CONVERGENCE * electrons}
        if not atoms.pbc.any():
            keywords["assume_isolated"] = "mt"
        unpaired = abs(float(str((keywords | given).get("tot_magnetization", 0))))
        if unpaired == electrons:
            keywords["conv_thr"] = ONE_SPIN
        whole = (electrons + unpaired) % 2 == 0 and (
            (keywords | given).get("nspin", 1) == 1 or "tot_magnetization" in keywords | given
        )
        if not whole and not atoms.pbc.any() and "nspin" not in keywords | given:
            raise ValueError("This molecule has an odd number of electrons. Give its atoms initial magnetic moments.")

        def attempt(width: float) -> Save:
            mesh = choices.kmesh(atoms, width > 0) if self.kmesh is None else options.mesh("kmesh", self.kmesh)
            filled, occupations = round((electrons + unpaired) / 2), dict[str, object](occupations="fixed")
            if width:
                occupations = {"occupations": "smearing", "smearing": "fd", "degauss": 2 * width}
            elif watching:
                occupations["nbnd"] = filled + 1
            return self._run(
                structure,
                keywords | occupations | given,
                mesh,
                max(round(1.2 * filled), filled + 4) if width else filled + 1,
            )

        watching = self.smearing is None and "occupations" not in given  # for a gap
        if self.smearing is not None:
            run = attempt(options.positive_number("smearing", self.smearing, or_zero=True))
        elif given.get("occupations") == "smearing" or (watching and (not whole or choices.is_plainly_metallic(atoms))):
            run = attempt(choices.SMEARING)
        else:
            try:
                run = attempt(0)
                gapless = watching and _gap(run) < LEAST_GAP and "nspin" not in keywords
            except program.Failure as error:
                if not (gapless := watching and "NOT achieved" in str(error)):
                    raise
            if gapless:
                logger.note(self, "pw.x finds no gap, or no convergence, and runs again with smearing")
                run = attempt(choices.SMEARING)
        self._save = run
        logger.note(self, "pw.x  E = %.10f", run.e_tot)
        return run.e_tot
