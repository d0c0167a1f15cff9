"""The water dimer from a rough geometry to its free energy of association, with its spectrum.

--quick has hydrogen on a lithium ion, in a tiny basis. A killed run resumes from the folder 'association'.
"""

import sys

from pyscf import gto

import pyscf_cm

if "--quick" in sys.argv:
    mol = gto.M(atom="Li 0 0 2.2; H 0 0.38 0; H 0 -0.38 0", basis="6-31g", charge=1)
else:
    mol = gto.M(
        atom="""O -1.551 -0.115 0; H -1.934 0.763 0; H -0.600 0.041 0
                O 1.351 0.111 0; H 1.680 -0.374 -0.759; H 1.680 -0.374 0.759""",
        basis="def2-tzvpd",
    )

result = pyscf_cm.WCM(mol).association(folder="association")
print(result.complex.table())
print(result.at(temperature=373.15))
result.complex.plot("spectrum.png")
