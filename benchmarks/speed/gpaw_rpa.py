"""For GPAW's own Python: RPA with exact exchange, from start to end. It prints its seconds.

mpiexec -n 2 python gpaw_rpa.py STRUCTURE KX KY KZ RPA_CUTOFF_EV
"""

import sys
import time

from ase.io import read
from gpaw import GPAW, PW, FermiDirac
from gpaw.hybrids.energy import non_self_consistent_energy
from gpaw.mpi import world
from gpaw.xc.rpa import RPACorrelation
from numpy import pi

FREQUENCIES, CUTOFF = 8, 400

if __name__ == "__main__":
    atoms, mesh, cutoff = read(sys.argv[1]), list(map(int, sys.argv[2:5])), float(sys.argv[5])
    start = time.perf_counter()
    atoms.calc = GPAW(
        mode=PW(CUTOFF),
        xc="PBE",
        kpts={"size": mesh, "gamma": True},
        occupations=FermiDirac(0.01),
        parallel={"domain": 1},
        txt=None,
    )
    atoms.get_potential_energy()
    non_self_consistent_energy(atoms.calc, "EXX")
    waves = atoms.get_volume() / 0.529177**3 * (cutoff / 13.6057) ** 1.5 / (6 * pi**2)
    atoms.calc.diagonalize_full_hamiltonian(nbands=int(1.2 * waves) + 10)
    atoms.calc.write("bands.gpw", mode="all")
    RPACorrelation("bands.gpw", ecut=[cutoff], nfrequencies=FREQUENCIES, txt=None).calculate()
    if world.rank == 0:
        print(time.perf_counter() - start)
