"""Optimise the hydrogen fluoride dimer with forces by finite differences: 25 energies for each step.

The energy has no counterpoise correction. It takes about ten minutes; --quick optimises H2 instead.
"""

import sys

from pyscf import gto
from pyscf.geomopt.geometric_solver import optimize

import pyscf_cm

ATOMS, BASIS, ORDER = "F 0 0 0; H 0.11 0 0.92; F 0 0 2.74; H -0.86 0 3.08", "aug-cc-pvdz", 5
if "--quick" in sys.argv:
    ATOMS, BASIS, ORDER = "H 0 0 0; H 0 0 0.755", "6-31g", 2

mf = pyscf_cm.RSH(gto.M(atom=ATOMS, basis=BASIS)).run()
cm = mf.CMRPA(fluids="orbital", omega=0.5, order=ORDER).set_frozen()
optimum = optimize(cm, maxsteps=20)
print(optimum.tostring())
