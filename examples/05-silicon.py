"""Silicon's correlation energy against the cutoff, beside PySCF's KRPA on the same orbitals.

It takes a few minutes. With --quick it uses one k point and a minimal basis.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from pyscf.pbc import dft, gto
from pyscf.pbc.gw.krpa import KRPA

import pyscf_cm  # noqa: F401

BASIS, K, CUTOFFS = ("gth-szv", 1, [1, 2]) if "--quick" in sys.argv else ("gth-dzvp", 2, [4, 6, 8, 12])
a = 5.431
cell = gto.M(a=a * (1 - np.eye(3)) / 2, atom=[("Si", [0] * 3), ("Si", [a / 4] * 3)], basis=BASIS, pseudo="gth-pade")
mf = dft.KRKS(cell, cell.make_kpts([K] * 3), xc="lda,vwn").density_fit()  # KRPA needs Gaussian fitting
mf.with_df.build(j_only=False)
mf.grids = dft.UniformGrids(cell).set(mesh=[25] * 3)
mf.run()

cm = mf.CMRPA(qmesh=(K, K, K))
energies = [cm.run(ke_cutoff=cutoff).e_corr for cutoff in CUTOFFS]
limit, error = cm.set(ke_cutoff=CUTOFFS[-2]).extrapolate()
drpa = KRPA(mf).kernel(with_e_hf=0)[2]
print(f"One fluid tends to {limit:.4f} +- {error:.4f} Ha per cell; KRPA in this basis gives {drpa:.4f}")

x = np.array(CUTOFFS) ** -1.5
plt.plot(x, energies, "o-", label="one fluid")
plt.errorbar(0, limit, error, fmt="s", label="extrapolate()")
plt.axhline(drpa, color="k", linestyle="--", label=f"KRPA, {BASIS}")
plt.xticks([0, *x], ["∞", *map(str, CUTOFFS)])
plt.xlabel("ke_cutoff (Ha), on a scale of its power -3/2")
plt.ylabel("correlation energy per cell (Ha)")
plt.legend()
plt.savefig("silicon.png", dpi=120, bbox_inches="tight")
