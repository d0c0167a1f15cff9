"""Three jobs for solids: a lattice energy, the binding of layers, and an equation of state. They need pw.x.

--pseudos FOLDER takes your own UPF files. --quick has coarse settings.
"""

import argparse

from ase.build import bulk
from ase.spacegroup import crystal

from pyscf_cm import solids

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--pseudos")
parser.add_argument("--quick", action="store_true")
arguments = parser.parse_args()
options = {"pseudos": arguments.pseudos, "folder": "solids_runs"}
if arguments.quick:
    options |= {"accuracy": "quick", "ke_cutoff": 16}

argon = solids.lattice_energy(bulk("Ar", "fcc", a=5.3), **options)
print(argon)

graphite = crystal("C2", [(0, 0, 1 / 4), (1 / 3, 2 / 3, 1 / 4)], spacegroup=194, cellpar=[2.46, 2.46, 6.7, 90, 90, 120])
layers = solids.layer_binding(graphite, **options)
print(layers)

fit = solids.equation_of_state(bulk("Si", a=5.43), **options)
print(fit)
fit.plot("silicon_eos.png")
