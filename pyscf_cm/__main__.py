"""The entry point of ``pyscf-cm``. With no arguments it gives water's correlation energy, beside PySCF's dRPA."""

import sys

from pyscf import dft, gto
from pyscf.gw.rpa import RPA

from pyscf_cm import CMRPA
from pyscf_cm.cli import command


def demonstration() -> None:
    mol = gto.M(atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", basis="aug-cc-pvtz", verbose=0)
    print("Water, PBE/aug-cc-pVTZ. The first run also compiles the kernels, which takes about half a minute.")
    mf = dft.RKS(mol, xc="pbe").density_fit().run()
    print("Correlation energy in hartree, all electrons")
    print(f"  CM-RPA, one fluid              {CMRPA(mf).kernel():9.5f}")
    print(f"  CM-RPA, one fluid per orbital  {CMRPA(mf, fluids='orbital').kernel():9.5f}")
    print(f"  CM-RPA, Feynman fluid          {CMRPA(mf, fluids='feynman').kernel():9.5f}")
    print(f"  dRPA (PySCF)                   {RPA(mf).kernel():9.5f}")


def main() -> int:
    """Run ``pyscf-cm``, and return its exit code."""
    if sys.argv[1:]:
        return command.main(sys.argv[1:])
    demonstration()
    return 0


if __name__ == "__main__":
    sys.exit(main())
