"""The equation of state of solid argon: both kinds of fluid at omega = 0.5 on PBE orbitals, and PBE itself.

It takes about 15 minutes on one core. With --quick it runs in seconds, on settings too coarse to mean anything.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from pyscf import dft, gto
from pyscf.data.nist import HARTREE2EV
from pyscf.pbc import dft as pbc_dft
from pyscf.pbc import gto as pbc_gto
from scipy.interpolate import CubicSpline

import pyscf_cm  # noqa: F401

QUICK = "--quick" in sys.argv
FCC = (1 - np.eye(3)) / 2
# gth-dzvp with diffuse s and p shells, whose exponent continues its series.
BASIS = [*gto.basis.load("gth-dzvp", "Ar"), [0, [0.05, 1.0]], [1, [0.05, 1.0]]]
CONSTANTS = np.array([8.0, 7.0, 6.1, 5.7, 5.4, 5.15, 4.9])  # angstrom
K, SCF_CUTOFF, NEIGHBOURS = 3, 100, 12
ONE_FLUID = {"omega": 0.5, "ke_cutoff": 8, "qmesh": (2, 2, 2)}
ORBITAL_FLUIDS = {"omega": 0.5, "ke_cutoff": 4, "qmesh": (4, 4, 4), "fluids": "orbital", "order": 5}
if QUICK:
    BASIS = [[0, [0.9, 0.2], [0.4, 1.0]], [1, [0.9, 0.6], [0.28, 0.6]]]
    CONSTANTS, K, SCF_CUTOFF, NEIGHBOURS = np.array([5.3, 5.1, 4.9]), 2, 20, 1
    ONE_FLUID.update(ke_cutoff=1, qmesh=(1, 1, 1))
    ORBITAL_FLUIDS.update(order=1, qmesh=(1, 1, 1))


def crystal(a):
    """The long-range correlation of each kind of fluid, the rest of that functional, and PBE."""
    cell = pbc_gto.M(a=a * FCC, atom="Ar", basis={"Ar": BASIS}, pseudo="gth-pbe", ke_cutoff=SCF_CUTOFF, verbose=0)
    mf = pbc_dft.KRKS(cell, cell.make_kpts([K] * 3), xc="pbe").multigrid_numint().run(conv_tol=1e-9)
    single, orbital = mf.CMRPA(**ONE_FLUID).run(), mf.CMRPA(**ORBITAL_FLUIDS).run()
    print(f"a = {a:.2f} angstrom: E = {orbital.e_tot:.7f} Ha, E_c^lr = {orbital.e_corr_lr:.7f} Ha", flush=True)
    return np.array([single.e_corr_lr, orbital.e_corr_lr, orbital.e_tot - orbital.e_corr_lr, mf.e_tot])


def atom(a):
    """The same for one atom among the ghosts of its nearest neighbours, for the counterpoise correction.

    One fluid is not made for molecules with pseudopotentials, so it borrows the orbital fluids' correction.
    """
    sites = (np.indices((3, 3, 3)).reshape(3, -1).T - 1) @ (a * FCC)
    sites = sites[np.argsort(np.linalg.norm(sites, axis=1))[1 : 1 + NEIGHBOURS]]
    atoms = [("Ar", (0, 0, 0))] + [("ghost-Ar", site) for site in sites]
    mol = gto.M(atom=atoms, basis={"Ar": BASIS, "ghost-Ar": BASIS}, pseudo={"Ar": "gth-pbe"}, verbose=0)
    mf = dft.RKS(mol, xc="pbe").run(conv_tol=1e-9)
    cm = mf.CMRPA(fluids="orbital", omega=0.5, order=ORBITAL_FLUIDS["order"]).run()
    return np.array([cm.e_corr_lr, cm.e_corr_lr, cm.e_tot - cm.e_corr_lr, mf.e_tot])


parts = np.array([crystal(a) - atom(a) for a in CONSTANTS])
# In the widest cell the atoms feel only dispersion, which falls as a^-6. That gives the free atom.
free = parts[0].copy()
free[:2] -= (parts[1, :2] - parts[0, :2]) / ((CONSTANTS[0] / CONSTANTS[1]) ** 6 - 1)
single, orbital, rest, pbe = 1000 * HARTREE2EV * (parts - free).T

fine = np.linspace(CONSTANTS[-1], CONSTANTS[0], 3001)
for name, energies in {"orbital fluids": rest + orbital, "one fluid": rest + single, "PBE": pbe}.items():
    curve = CubicSpline(CONSTANTS**-3, energies)(fine**-3)
    print(f"{name:15s} a = {fine[curve.argmin()]:.2f} angstrom, cohesive energy {-curve.min():.1f} meV")
    (line,) = plt.plot(fine, curve, label=name)
    plt.plot(CONSTANTS, energies, "o", color=line.get_color(), markersize=4)
plt.plot(5.26, -80, "k*", markersize=10, label="experiment, with zero-point motion")  # as in ASE's tables
plt.axhline(0, color="grey", linewidth=0.5)
plt.xlabel("lattice constant (Å)")
plt.ylabel("energy per atom (meV)")
plt.legend()
plt.savefig("solid_argon.png", dpi=120, bbox_inches="tight")
