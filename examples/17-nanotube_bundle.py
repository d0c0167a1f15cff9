"""The binding of a hexagonal bundle of (5,5) carbon nanotubes against their spacing. It needs pw.x.

--pseudos FOLDER takes your own UPF files. --quick has coarse settings, and chains of hydrogen for the tubes.
"""

import argparse
import time

import numpy as np
from ase import Atoms
from ase.build import nanotube
from pyscf.data.nist import BOHR

from pyscf_cm import solids

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--pseudos")
parser.add_argument("--accuracy", default="normal")
parser.add_argument("--quick", action="store_true")
arguments = parser.parse_args()
options = {"pseudos": arguments.pseudos, "accuracy": arguments.accuracy, "folder": "bundle_runs", "max_memory": 12000}

tube, spacings = nanotube(5, 5, length=1, bond=1.42), np.array([9.6, 9.95, 10.4, 11.2])  # angstrom, between the axes
if arguments.quick:
    tube, spacings = Atoms("H2", [(0, 0, 0), (0, 0, 0.75)], cell=[0, 0, 1.7]), np.array([3.2, 3.7, 4.4])
    options |= {"accuracy": "quick", "ke_cutoff": 8, "smearing": 0}
bundle = Atoms(tube, cell=[spacings[1], spacings[1], tube.cell[2, 2], 90, 90, 120], pbc=True)

start = time.perf_counter()
curve = solids.bundle_binding(bundle, spacings / BOHR, d3=True, **options)
print(f"{curve}\n{time.perf_counter() - start:.0f} s")
curve.plot("nanotube_bundle.png")
