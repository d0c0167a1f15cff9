"""Van der Waals correlation of RPA quality from occupied orbitals alone.

Importing the package gives every PySCF mean field a ``CMRPA()`` method.
"""

import importlib
from types import ModuleType

from pyscf import lib, scf

from pyscf_cm import jellium
from pyscf_cm.base import CMRPA
from pyscf_cm.core import modes
from pyscf_cm.core.modes import InstabilityError
from pyscf_cm.jobs.interaction import interaction_energy
from pyscf_cm.jobs.molecules.batch import rank
from pyscf_cm.jobs.molecules.geometry import NotConverged
from pyscf_cm.jobs.molecules.wcm import WCM
from pyscf_cm.methods.gaussians.rsh import RSH
from pyscf_cm.molecular.cmrpa import MolecularCMRPA
from pyscf_cm.pbc.cmrpa import CrystalCMRPA
from pyscf_cm.pbc.from_state import StateCMRPA
from pyscf_cm.pbc.state import CrystalState

__all__ = ["CMRPA", "RSH", "WCM", "InstabilityError", "NotConverged", "interaction_energy", "jellium", "modes", "rank"]
__version__ = "0.1.0"

CMRPA.register(lambda mf: isinstance(mf, scf.hf.SCF) and hasattr(mf.mol, "lattice_vectors"), CrystalCMRPA)
CMRPA.register(lambda mf: isinstance(mf, scf.hf.SCF), MolecularCMRPA)
CMRPA.register(lambda mf: isinstance(mf, CrystalState), StateCMRPA)
CMRPA.register(lambda mf: isinstance(mf, jellium.LDA), jellium.CMRPA)
scf.hf.SCF.CMRPA = lib.class_as_method(CMRPA)


def __getattr__(name: str) -> ModuleType:
    """ASE is slow to import, so ``espresso`` and ``solids`` wait until they are asked for."""
    if name not in ("espresso", "solids"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f"{__name__}.{name}")
