"""Van der Waals correlation of RPA quality from occupied orbitals alone.

Importing the package gives every PySCF mean field a ``CMRPA()`` method.
"""

from pyscf import lib, scf

from pyscf_cm.base import CMRPA
from pyscf_cm.modes import InstabilityError
from pyscf_cm.molecular.interaction import interaction_energy
from pyscf_cm.molecular.rsh import RSH

__all__ = ["CMRPA", "RSH", "InstabilityError", "interaction_energy"]
__version__ = "0.1.0"

scf.hf.SCF.CMRPA = lib.class_as_method(CMRPA)
