"""The binding of graphene to Co(0001) and Ni(111) against its height. It needs pw.x, and a killed run resumes.

Each metal has three layers and its measured lattice constant, and the graphene is stretched to fit. Cu and Al can be
asked for too.
--pseudos FOLDER takes your own UPF files. --quick has one coarse curve.
"""

import argparse
import time

import matplotlib.pyplot as plt
import numpy as np
from ase import Atoms
from ase.build import fcc111, hcp0001, make_supercell
from pyscf.data.nist import BOHR

from pyscf_cm import solids

HEIGHTS = {  # angstrom
    "Co": (2.0, 2.25, 2.75, 3.25, 3.75),
    "Ni": (1.95, 2.17, 2.55),
    "Cu": (2.2, 2.6, 3.0, 3.4, 4.2),
    "Al": (3.0, 3.4, 3.8, 4.4),
}
# In meV per carbon. Co is read off a figure of Olsen and Thygesen, Phys. Rev. B 87, 075111 (2013). Ni is from
# Mittendorfer and others, Phys. Rev. B 84, 201401 (2011).
RPA = {"Co": {2.0: -18, 2.25: -78, 2.5: -70, 2.75: -52, 3.0: -52, 3.25: -62, 3.5: -59, 3.75: -53}, "Ni": {2.17: -67}}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("metals", nargs="*", default=list(RPA))
parser.add_argument("--pseudos")
parser.add_argument("--accuracy", default="quick")
parser.add_argument("--quick", action="store_true")
arguments = parser.parse_args()
options = {"recipe": "wcm2", "accuracy": arguments.accuracy, "pseudos": arguments.pseudos}
options |= {"d3": True, "folder": "graphene_runs", "max_memory": 8000}
if arguments.quick:
    options |= {"ke_cutoff": 8, "kmesh": (2, 2, 1)}
    arguments.metals, HEIGHTS["Al"] = ["Al"], (3.3, 4.0)


def with_graphene(metal):
    """Its atoms lie on the top and fcc sites. But on Al, four of its cells cover three atoms."""
    if metal == "Al":
        slab = fcc111("Al", (1, 1, 1 if arguments.quick else 3), a=4.05, vacuum=5)
        slab, cells = make_supercell(slab, [(1, 1, 0), (-1, 2, 0), (0, 0, 1)]), 2
    elif metal == "Co":
        slab, cells = hcp0001("Co", (1, 1, 3), a=2.507, c=4.07), 1
    else:
        slab, cells = fcc111(metal, (1, 1, 3), a={"Cu": 3.615, "Ni": 3.524}[metal]), 1
    a, b = slab.cell[:2] / cells
    second = (a + b) / 3 if a @ b > 0 else (a + 2 * b) / 3
    top = slab.positions[slab.positions[:, 2].argmax()] + (0, 0, 3)
    sites = [top + i * a + j * b + step for i in range(cells) for j in range(cells) for step in (0, second)]
    slab.set_initial_magnetic_moments([{"Ni": 0.7, "Co": 1.7}.get(metal, 0)] * len(slab))
    return slab + Atoms(["C"] * len(sites), sites)


figure, axes = plt.subplots(1, len(arguments.metals), figsize=(10, 3.4), layout="constrained", squeeze=False)
for name, ax in zip(arguments.metals, axes[0], strict=True):
    atoms, start = with_graphene(name), time.perf_counter()
    carbons = np.flatnonzero(atoms.symbols == "C")
    curve = solids.adsorption_energy(atoms, carbons, np.divide(HEIGHTS[name], BOHR), **options)
    print(f"{curve}\n{name}: {time.perf_counter() - start:.0f} s\n", flush=True)
    if name in RPA:
        ax.plot(list(RPA[name]), list(RPA[name].values()), "kx", label="RPA")
    curve.plot(ax=ax).set(title=f"graphene on {name}, {arguments.accuracy}", ylim=(-140, 60))
figure.savefig("graphene_on_metals.png", dpi=130)
