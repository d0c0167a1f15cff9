"""Water's correlation energy, polarizability and C6, with one fluid and with one fluid per orbital."""

from pyscf import dft, gto

import pyscf_cm  # noqa: F401

mol = gto.M(atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", basis="aug-cc-pvdz")
mf = dft.RKS(mol, xc="pbe").run()

for fluids in ("single", "orbital"):
    cm = mf.CMRPA(fluids=fluids).run()
    print(f"{fluids}: E = {cm.e_tot:.5f} Ha, alpha = {cm.polarizability().trace() / 3:.2f}, C6 = {cm.c6():.1f}")
