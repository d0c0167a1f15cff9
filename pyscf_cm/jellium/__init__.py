"""Jellium slabs: the benchmarks of Gould and Dobson's paper. Energies are per electron, in hartree."""

from pyscf_cm.jellium.binding import BindingCurve, binding_curve
from pyscf_cm.jellium.far import asymptotic_law, far_interaction
from pyscf_cm.jellium.methods import CMRPA, LDA, RPA
from pyscf_cm.jellium.slabs import Slabs

__all__ = ["CMRPA", "LDA", "RPA", "BindingCurve", "Slabs", "asymptotic_law", "binding_curve", "far_interaction"]
