"""The q points spread over MPI ranks, with a checkpoint. Rank 0 runs this script and the others solve:

mpiexec -n 2 python -m mpi4py.futures 06-mpi.py
"""

import numpy as np
from mpi4py.futures import MPIPoolExecutor
from pyscf.pbc import dft, gto

import pyscf_cm  # noqa: F401

if __name__ == "__main__":
    a = 5.431
    atoms = [("Si", [0] * 3), ("Si", [a / 4] * 3)]
    cell = gto.M(a=a * (1 - np.eye(3)) / 2, atom=atoms, basis="gth-szv", pseudo="gth-pade", mesh=[19] * 3)
    mf = dft.KRKS(cell, cell.make_kpts([2, 2, 2]), xc="lda,vwn").run(conv_tol=1e-10)
    with MPIPoolExecutor() as pool:
        cm = mf.CMRPA(ke_cutoff=6, qmesh=(2, 2, 2), executor=pool, chkfile="silicon_q.json").run()
        print(f"E_c = {cm.e_corr:.6f} Ha per cell, from {pool.num_workers} worker(s)")
