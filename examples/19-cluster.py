"""Silicon's equation of state as a cluster runs it. Rank 0 runs this script, and each other rank starts pw.x:

mpiexec -n 3 python -m mpi4py.futures 19-cluster.py "mpirun -np 2 pw.x"
"""

import sys

from ase.build import bulk
from mpi4py.futures import MPIPoolExecutor

from pyscf_cm import solids

if __name__ == "__main__":
    with MPIPoolExecutor() as pool:
        print(solids.equation_of_state(bulk("Si"), accuracy="quick", executor=pool, command=sys.argv[1], folder="runs"))
