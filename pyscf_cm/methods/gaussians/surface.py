"""The Gaussian kind of method: omega-CM with its settings, with or without counterpoise, at any geometry."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from pyscf import gto
from pyscf.lib import logger
from typing_extensions import Unpack

from pyscf_cm.host import atoms, mean_field
from pyscf_cm.methods.gaussians import fingerprint
from pyscf_cm.methods.gaussians.calculation import Calculation, WCMOptions
from pyscf_cm.methods.gaussians.corrected import CorrectedCalculation
from pyscf_cm.methods.gaussians.fragments import Fragment, identity
from pyscf_cm.methods.method import Method
from pyscf_cm.molecular.grad import gradients
from pyscf_cm.molecular.starts import Starts
from pyscf_cm.runtime.digest import digest
from pyscf_cm.runtime.store import Values
from pyscf_cm.structure import point_group

AnyCalculation = Calculation | CorrectedCalculation
SCF_TOLERANCES = 1e-9, 3e-6  # with forces: the last steps of an optimisation lower the energy by 1e-7 Ha
PARTS = "e_mean_field", "e_corr_lr"
SAME_STATE = 2e-4  # hartree


@dataclass(frozen=True)
class GaussianMethod(Method):
    """omega-CM on Gaussians, with counterpoise if it has fragments. ``whole`` has the settings, and is never run."""

    whole: Calculation
    fragments: Sequence[Fragment] = ()
    solution: dict[str, object] = field(default_factory=dict, compare=False)  # its mean field's, once it has forces

    @classmethod
    def of(cls, method: AnyCalculation, forces: bool = True, advise: bool = True) -> GaussianMethod:
        """Return the method of a calculation, which is checked here, before any long work."""
        whole, fragments = (
            (method.whole, method.fragments) if isinstance(method, CorrectedCalculation) else (method, [])
        )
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

    def key(self, *labels: object) -> str:
        return digest(self.whole.fingerprint(), identity(self.fragments), labels)

    def at(self, positions: np.ndarray) -> GaussianMethod:
        return GaussianMethod(self.whole.copy().reset(atoms.placed(self.mol, positions)), self.fragments)

    def calculation(self, log: logger.Logger, **settings: Unpack[WCMOptions]) -> AnyCalculation:
        """Return a new calculation, which writes its warnings to ``log``."""
        whole = self.whole.copy().set(stdout=log.stdout).set(**settings)
        return whole.corrected(self.fragments) if self.fragments else whole

    def evaluate(self, log: logger.Logger, forces: bool = False) -> Values:
        calc = self.calculation(log)
        if not forces:
            return {"energy": np.array(calc.kernel())}
        calc.mf.set(max_cycle=max(calc.mf.max_cycle, 100), **gradients.tightened(calc.mf, SCF_TOLERANCES))
        calc.prepare_for_forces()
        found = {"energy": calc.kernel(), "gradient": calc.nuc_grad_method().kernel()}
        if isinstance(calc, Calculation):
            self.solution.update(mean_field.solution(calc.mf))
            found |= {name: getattr(calc, name) for name in PARTS}
        return {name: np.asarray(value) for name, value in found.items()}

    def symmetry(self, tolerance: float) -> point_group.Group:
        """Return the point group of the energy. An open shell gets none, as its state may have less than its atoms."""
        if not self.is_free or self.whole.mf.istype("UHF") or any(part.spin for part in self.fragments):
            return point_group.trivial(self.mol.atom_coords())
        parts = {(frozenset(part.atoms), part.charge) for part in self.fragments}
        return point_group.find(self.mol.atom_coords(), fingerprint.kinds(self.mol), tolerance).keeping(
            lambda image: {(frozenset(image[list(own)].tolist()), charge) for own, charge in parts} == parts
        )


def starts_of(method: AnyCalculation) -> Starts:
    """Return the densities that a job starts from. They keep it in the state of the user's own solution."""
    known = Starts()
    if isinstance(method, Calculation) and method.converged and method.mf.mo_coeff is not None:
        known.remember(method.mf)
    return known


def check_state(expected: float | None, found: float) -> None:
    """Refuse a job whose first energy is not that of the calculation that it started from."""
    if expected is not None and abs(found - expected) > SAME_STATE:
        raise ValueError(
            f"This job's first energy is {found:.6f} Ha, but the calculation has {expected:.6f}. So its folder holds "
            "another electronic state of this molecule, or the SCF has left this one. Take another folder."
        )
