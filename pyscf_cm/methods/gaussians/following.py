"""Keeps a mean field in step with inputs that are changed in place, which PySCF's grids and integrals miss."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from pyscf import gto, lib
from pyscf.scf.hf import SCF

from pyscf_cm.host import atoms, inputs, mean_field
from pyscf_cm.methods.gaussians import fragments, hybrid, scf_runs
from pyscf_cm.runtime.digest import digest


def molecule(sources: Sequence[gto.Mole]) -> gto.Mole:
    """The one that the mean field has for the user's."""
    if any(hasattr(part, "lattice_vectors") for part in sources):
        raise TypeError("WCM is for molecules, and this is a periodic Cell. For a crystal use mf.CMRPA().")
    fragments.check_molecules({f"molecule {i}" if len(sources) > 1 else "mol": m for i, m in enumerate(sources)})
    if len(sources) > 1:
        return atoms.assemble([(part, True) for part in sources])
    return hybrid.without_symmetry(sources[0])


def _digests(molecules: Sequence[gto.Mole]) -> str:
    return digest([inputs.of_molecule(mol) for mol in molecules])


def _parts(mf: SCF) -> dict[str, str]:
    parts = {name: part for name, part in vars(mf).items() if isinstance(part, lib.StreamObject)}
    return {
        name: digest(inputs.of(part, ["weights"])) for name, part in parts.items() if not isinstance(part, gto.MoleBase)
    }


@dataclass(frozen=True)
class Seen:
    """What a mean field was last made ready for."""

    sources: str
    mol: str
    makeup: tuple[object, ...]
    parts: dict[str, str]

    @classmethod
    def now(cls, mf: SCF, sources: Sequence[gto.Mole]) -> Seen:
        return cls(_digests(sources), _digests([mf.mol]), atoms.makeup(mf.mol), _parts(mf))

    def move(self, mf: SCF, mol: gto.Mole) -> SCF:
        """For the same atoms elsewhere, the last density stays as a guess."""
        if atoms.makeup(mol) != self.makeup:
            return scf_runs.copy_for(mf, mol, mol.spin != 0)
        mean_field.move_to(mf, mol)
        return mf

    def follow(self, mf: SCF, sources: Sequence[gto.Mole]) -> SCF:
        if _digests(sources) != self.sources:
            return self.move(mf, molecule(sources))
        if _digests([mf.mol]) != self.mol:
            return self.move(mf, mf.mol)
        for name, now in _parts(mf).items():
            if self.parts.get(name, now) != now and hasattr(part := getattr(mf, name), "reset"):
                part.reset(mf.mol)
        return mf
