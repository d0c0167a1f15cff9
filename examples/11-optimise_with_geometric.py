"""Optimise the water dimer on omega-CM's counterpoise-corrected surface, and find water's own frequencies.

It takes the first recipe, whose frequencies are a little nearer to the measured ones than the default's.
--quick has H2 in place of water, a tiny basis, and no counterpoise.
"""

import sys

from pyscf import gto
from pyscf.geomopt.geometric_solver import optimize
from pyscf.hessian import thermo

import pyscf_cm

FIRST = "O -1.551 -0.115 0; H -1.934 0.763 0; H -0.600 0.041 0"
SECOND = "O 1.351 0.111 0; H 1.680 -0.374 -0.759; H 1.680 -0.374 0.759"

if "--quick" in sys.argv:
    monomer = gto.M(atom="H 0 0 0; H 0 0 0.75", basis="6-31g")
else:
    monomer = gto.M(atom=FIRST, basis="aug-cc-pvdz")
    calc = pyscf_cm.WCM(gto.M(atom=f"{FIRST}; {SECOND}", basis="aug-cc-pvdz"), recipe="wcm")
    print(optimize(calc.counterpoise(), convergence_set="GAU_TIGHT").tostring())

calc = pyscf_cm.WCM(optimize(pyscf_cm.WCM(monomer, recipe="wcm")), recipe="wcm")
modes = thermo.harmonic_analysis(calc.mol, calc.Hessian().kernel())
print("harmonic frequencies in 1/cm:", modes["freq_wavenumber"].round())
