"""Silicon's correlation energy from one fluid against the cutoff, beside dRPA's. One fluid reaches about 60% of it.

It takes about two minutes. With --quick it uses one k point and a minimal basis.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from pyscf.pbc import dft, gto

import pyscf_cm  # noqa: F401

BASIS, K, MESH, CUTOFFS = ("gth-szv", 1, 19, [4, 6, 8]) if "--quick" in sys.argv else ("gth-dzvp", 4, 32, [4, 6, 8, 12])
DRPA = -0.4345  # on the 4x4x4 mesh, with complete unoccupied states: see docs/benchmarks/crystals.md
a = 5.431
atoms = [("Si", [0] * 3), ("Si", [a / 4] * 3)]
cell = gto.M(a=a * (1 - np.eye(3)) / 2, atom=atoms, basis=BASIS, pseudo="gth-pade", mesh=[MESH] * 3)
mf = dft.KRKS(cell, cell.make_kpts([K] * 3), xc="lda,vwn").multigrid_numint().run()

cm = mf.CMRPA(qmesh=(2, 2, 2))
energies = [cm.run(ke_cutoff=cutoff).e_corr for cutoff in CUTOFFS]
limit, error = cm.set(ke_cutoff=CUTOFFS[-2]).extrapolate()
print(f"One fluid tends to {limit:.4f} +- {error:.4f} Ha per cell, which is {limit / DRPA:.0%} of dRPA's")

x = np.array(CUTOFFS) ** -1.5
plt.plot(x, energies, "o-", label="one fluid")
plt.errorbar(0, limit, error, fmt="s", label="extrapolate()")
plt.axhline(DRPA, color="k", linestyle="--", label="dRPA, complete unoccupied states")
plt.ylim(1.1 * DRPA, 0)
plt.xticks([0, *x], ["∞", *map(str, CUTOFFS)])
plt.xlabel("ke_cutoff (Ha), on a scale of its power -3/2")
plt.ylabel("correlation energy per cell (Ha)")
plt.legend()
plt.savefig("silicon.png", dpi=120, bbox_inches="tight")
