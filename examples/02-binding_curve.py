"""The binding curve of the argon dimer from the recipe, beside those of PBE and of dRPA. All have counterpoise.

It takes about a minute. With --quick it runs in seconds, in a basis too small to mean anything.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from pyscf import dft, gto
from pyscf.gw.rpa import RPA

import pyscf_cm

KCAL = 627.5095
ATOM, BASIS, DISTANCES = "Ar", "aug-cc-pvtz", [3.4, 3.6, 3.8, 4.0, 4.3, 4.7, 5.3, 6.0]
if "--quick" in sys.argv:
    ATOM, BASIS, DISTANCES = "He", "cc-pvdz", [3.0, 3.5]


def molecule(atoms):
    return gto.M(atom=atoms, basis=BASIS, verbose=0)


def pbe_and_drpa(atoms):
    mf = dft.RKS(molecule(atoms), xc="pbe").run()
    return np.array([mf.e_tot, mf.CMRPA().e_hf + RPA(mf).kernel()])


curves = []
for r in DISTANCES:
    recipe = pyscf_cm.interaction_energy(molecule(ATOM), molecule(f"{ATOM} 0 0 {r}"))
    peers = pbe_and_drpa(f"{ATOM} 0 0 0; {ATOM} 0 0 {r}") - 2 * pbe_and_drpa(f"{ATOM} 0 0 0; ghost-{ATOM} 0 0 {r}")
    curves.append(KCAL * np.array([recipe.total, *peers]))
    print(f"{r:.1f} angstrom: recipe, PBE, dRPA = {curves[-1].round(3)} kcal/mol", flush=True)

STYLES = {"orbital fluids": "o-", "PBE": "s-", "dRPA on PBE": "x--"}
for curve, (label, style) in zip(np.transpose(curves), STYLES.items(), strict=True):
    plt.plot(DISTANCES, curve, style, label=label)
plt.axhline(0, color="grey", linewidth=0.5)
plt.xlabel("distance (Å)")
plt.ylabel("interaction energy (kcal/mol)")
plt.legend()
plt.savefig("binding_curve.png", dpi=120, bbox_inches="tight")
