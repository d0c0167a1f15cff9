"""Silicon on bands from Quantum ESPRESSO's pw.x, with nothing to download. --quick has coarse settings."""

import sys

from ase.build import bulk

from pyscf_cm import espresso

settings = {"kmesh": (2, 2, 2), "ke_cutoff": 6} if "--quick" in sys.argv else {}
mf = espresso.PW(bulk("Si", a=5.431), folder="silicon_runs", **settings).run()
print(f"PBE: {mf.e_tot:.6f} Ha per cell")

# Any finished run will do, with no pw.x at hand. This one is the run from above.
cm = espresso.load(mf.save.folder).CMRPA(omega=0.5).run()
print(f"Feynman fluid: {cm.e_tot:.6f} Ha per cell, with long-range correlation {cm.e_corr_lr:.6f}")
