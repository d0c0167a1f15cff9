"""Does CO sit on top of an atom of Pt(111) and Cu(111), as it is seen to, or in the hollow? It needs pw.x.

The slabs have two rigid layers and one CO for three atoms, at typical heights and bonds of PBE. A killed run resumes.
--quick has one layer of aluminium, and coarse settings.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from ase import Atoms
from ase.build import fcc111, make_supercell

from pyscf_cm import solids

# In angstrom: the lattice constant, and at each site the carbon's height and its bond to the oxygen.
METALS = {
    "Pt": (3.97, {"top": (1.85, 1.152), "fcc": (1.37, 1.187)}),
    "Cu": (3.63, {"top": (1.86, 1.151), "fcc": (1.44, 1.177)}),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
options = {"recipe": "wcm2", "ke_cutoff": 25, "kmesh": (6, 6, 1), "moments": 0, "d3": True, "max_memory": 8000}
layers = 2
if parser.parse_args().quick:
    options |= {"ke_cutoff": 10, "kmesh": (2, 2, 1), "accuracy": "quick"}
    METALS, layers = {"Al": (4.04, {"top": (2.0, 1.16), "fcc": (3.6, 1.16)})}, 1


def with_co(metal, site):
    a, sites = METALS[metal]
    small, (height, bond) = fcc111(metal, (1, 1, layers), a=a, vacuum=7), sites[site]
    slab = make_supercell(small, [[1, 1, 0], [-1, 2, 0], [0, 0, 1]])
    place = slab.positions[slab.positions[:, 2].argmax()] + (site == "fcc") * (small.cell[0] + small.cell[1]) / 3
    return slab + Atoms("CO", place + np.array([(0, 0, height), (0, 0, height + bond)]))


preference = {}  # in kJ/mol; a negative one is for the top site
for metal in METALS:
    top, fcc = (solids.WCM(with_co(metal, site), folder="co_runs", **options).run().result for site in ("top", "fcc"))
    differences = top.total - fcc.total, top.pbe - fcc.pbe, top.pbe_d3 - fcc.pbe_d3
    preference[metal] = dict(zip(("ωCM2@PBE", "PBE", "PBE-D3(BJ)"), 2625.5 * np.array(differences), strict=True))
    print(metal, ", ".join(f"{name} {value:+.1f}" for name, value in preference[metal].items()), flush=True)

figure, axes = plt.subplots(1, len(METALS), figsize=(7, 3), layout="constrained", sharey=True, squeeze=False)
for (metal, values), ax in zip(preference.items(), axes[0], strict=True):
    ax.bar_label(ax.bar(list(values), list(values.values()), color=["C0", "C1", "C2"]), fmt="%+.0f")
    ax.axhline(0, color="grey", linewidth=0.5)
    ax.margins(y=0.15)
    ax.set(title=f"CO on {metal}(111)")
axes[0, 0].set(ylabel="top less hollow (kJ/mol)")
figure.savefig("co_on_metals.png", dpi=130)
