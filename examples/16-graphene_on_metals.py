"""The binding of graphene to Cu(111), Ni(111) and Al(111) against its height. It needs pw.x, and a killed run resumes.

Each metal has three layers and its measured lattice constant, and the graphene is stretched to fit.
--pseudos FOLDER takes your own UPF files. --quick has one coarse curve.
"""

import argparse
import time

import matplotlib.pyplot as plt
import numpy as np
from ase import Atoms
from ase.build import fcc111, make_supercell
from pyscf.data.nist import BOHR

from pyscf_cm import solids

HEIGHTS = {"Cu": (2.2, 2.6, 3.0, 3.4, 4.2), "Ni": (1.85, 2.1, 2.5, 3.3), "Al": (3.0, 3.4, 3.8, 4.4)}  # angstrom

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("metals", nargs="*", default=list(HEIGHTS))
parser.add_argument("--pseudos")
parser.add_argument("--accuracy", help="by default normal for Cu, and quick for the others")
parser.add_argument("--quick", action="store_true")
arguments = parser.parse_args()
options = {"pseudos": arguments.pseudos, "d3": True, "folder": "graphene_runs", "max_memory": 8000}
if arguments.quick:
    options |= {"ke_cutoff": 8, "kmesh": (2, 2, 1)}
    arguments.metals, HEIGHTS["Al"] = ["Al"], (3.3, 4.0)


def with_graphene(metal):
    """On Cu and Ni its atoms lie on the top and fcc sites. On Al, four of its cells cover three atoms."""
    if metal == "Al":
        slab = fcc111("Al", (1, 1, 1 if arguments.quick else 3), a=4.05, vacuum=5)
        slab, cells = make_supercell(slab, [(1, 1, 0), (-1, 2, 0), (0, 0, 1)]), 2
    else:
        slab, cells = fcc111(metal, (1, 1, 3), a={"Cu": 3.615, "Ni": 3.524}[metal]), 1
    a, b = slab.cell[:2] / cells
    second = (a + b) / 3 if a @ b > 0 else (a + 2 * b) / 3
    top = slab.positions[slab.positions[:, 2].argmax()] + (0, 0, 3)
    sites = [top + i * a + j * b + step for i in range(cells) for j in range(cells) for step in (0, second)]
    slab.set_initial_magnetic_moments([0.7 * (metal == "Ni")] * len(slab))
    return slab + Atoms(["C"] * len(sites), sites)


figure, axes = plt.subplots(1, len(arguments.metals), figsize=(10, 3.4), layout="constrained", squeeze=False)
for name, ax in zip(arguments.metals, axes[0], strict=True):
    atoms, start = with_graphene(name), time.perf_counter()
    carbons = np.flatnonzero(atoms.symbols == "C")
    accuracy = arguments.accuracy or ("normal" if name == "Cu" else "quick")
    curve = solids.adsorption_energy(atoms, carbons, np.divide(HEIGHTS[name], BOHR), accuracy=accuracy, **options)
    print(f"{curve}\n{name}: {time.perf_counter() - start:.0f} s\n", flush=True)
    curve.plot(ax=ax).set(title=f"graphene on {name}(111), {accuracy}", ylim=(-180, 100))
figure.savefig("graphene_on_metals.png", dpi=130)
