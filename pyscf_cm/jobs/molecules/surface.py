"""An energy surface as the jobs see it: omega-CM with its settings, with or without counterpoise, at any geometry."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pyscf import gto
from pyscf.lib import logger

from pyscf_cm.host import atoms
from pyscf_cm.jobs.molecules import point_group
from pyscf_cm.molecular.starts import Starts
from pyscf_cm.recipes.fragments import Fragment, identity
from pyscf_cm.recipes.wcm import fingerprint
from pyscf_cm.recipes.wcm.corrected import Corrected
from pyscf_cm.recipes.wcm.method import WCM
from pyscf_cm.runtime.digest import digest

Method = WCM | Corrected
Place = str | os.PathLike[str] | None
SAME_STATE = 2e-4  # hartree


@dataclass(frozen=True)
class Surface:
    """``whole`` has no solution, and is never run itself."""

    whole: WCM
    fragments: Sequence[Fragment] = ()

    @classmethod
    def of(cls, method: Method, forces: bool = True, advise: bool = True) -> Surface:
        """Checked, before any long work."""
        whole, fragments = (method.whole, method.fragments) if isinstance(method, Corrected) else (method, [])
        if forces and not method.mol.atom_charges().all():
            raise ValueError("Ghost atoms have no mass and no bonds. Leave them out; counterpoise() brings its own.")
        return cls(whole.for_job(1 + len(fragments), forces, advise), fragments)

    @property
    def mol(self) -> gto.Mole:
        return self.whole.mol

    @property
    def is_free(self) -> bool:
        """Whether the molecule may turn and move at no cost."""
        return not hasattr(self.whole.mf, "mm_mol") and "get_hcore" not in vars(self.whole.mf)

    def key(self, *more: object) -> str:
        return digest(self.whole.fingerprint(), identity(self.fragments), more)

    def at(self, positions: np.ndarray) -> Surface:
        return Surface(self.whole.copy().reset(atoms.placed(self.mol, positions)), self.fragments)

    def method(self, log: logger.Logger, **settings: object) -> Method:
        """A new one, which writes its warnings to ``log``."""
        whole = self.whole.copy().set(**{"stdout": log.stdout, **settings})
        return Corrected(whole, list(self.fragments)) if self.fragments else whole

    def symmetry(self, tolerance: float) -> point_group.Group:
        """That of the energy too. An open shell may be in a state that has less of it than its atoms."""
        if not self.is_free or self.whole.mf.istype("UHF") or any(part.spin for part in self.fragments):
            return point_group.trivial(self.mol.atom_coords())
        parts = {(frozenset(part.atoms), part.charge) for part in self.fragments}
        return point_group.find(self.mol.atom_coords(), fingerprint.kinds(self.mol), tolerance).keeping(
            lambda image: {(frozenset(image[list(own)].tolist()), charge) for own, charge in parts} == parts
        )


def starts_of(method: Method) -> Starts:
    """With the user's own solution, if there is one, so that a job stays in that state."""
    known = Starts()
    if isinstance(method, WCM) and method.converged and method.mf.mo_coeff is not None:
        known.remember(method.mf)
    return known


def check_state(expected: float | None, found: float) -> None:
    if expected is not None and abs(found - expected) > SAME_STATE:
        raise ValueError(
            f"This job's first energy is {found:.6f} Ha, but the calculation has {expected:.6f}. So its folder holds "
            "another electronic state of this molecule, or the SCF has left this one. Take another folder."
        )
