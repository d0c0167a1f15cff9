"""How much omega-CM2 and omega-CM move with the grid, the cutoff and the potentials, and what they cost.

    python -m benchmarks.bonds.settings [grids] [bonds] [times]

Take the times on an idle machine.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.collections import g2
from pyscf.data import nist

from benchmarks.common import dimers, mean_fields
from benchmarks.common.tables import KILOCALORIES, KILOJOULES, header, row
from pyscf_cm import WCM, solids

NAMES = "wcm2", "wcm"
SOLID = {"folder": mean_fields.CACHE / "solids", "max_memory": mean_fields.MAX_MEMORY, "verbose": 1}
ARGON = np.linspace(3.4, 4.6, 9)  # distances in angstrom
# Huber and Herzberg's bond lengths and harmonic wavenumbers.
DIATOMICS = {"HH": (0.7414, 4401), "HF": (0.9168, 4138), "NN": (1.0977, 2359), "CO": (1.1283, 2170)}
UNPAIRED = {"H": 1, "C": 2, "O": 2}


def argon_curve(recipe: str, orbitals: str, level: int) -> np.ndarray:
    pairs = (mean_fields.molecule(f"Ar 0 0 0; Ar 0 0 {distance}", dimers.BASIS) for distance in ARGON)
    return KILOCALORIES * np.array(
        [WCM(mol, recipe=recipe, orbitals=orbitals, grid_level=level).interaction_energy().total for mol in pairs]
    )


def in_gaussians(atoms: Atoms, recipe: str, orbitals: str = "pbe", level: int = 2) -> float:
    rows, spin = list(zip(atoms.symbols, atoms.positions, strict=True)), UNPAIRED.get(str(atoms.symbols), 0)
    mol = mean_fields.molecule(rows, "def2-tzvpd", spin=spin)
    return WCM(mol, recipe=recipe, orbitals=orbitals, grid_level=level).kernel()


def in_waves(atoms: Atoms, recipe: str) -> float:
    return solids.WCM(atoms, recipe=recipe, ke_cutoff=34, **SOLID).kernel()


def atomisation(name: str, energy: Callable[..., float], *settings: object) -> float:
    free = {symbol: energy(Atoms(symbol), *settings) for symbol in {*g2[name].symbols}}
    return KILOCALORIES * (sum(map(free.get, g2[name].symbols)) - energy(g2[name], *settings))


def grids() -> None:
    def change(label: str, measure: Callable[[str], float], digits: int) -> None:
        found = mean_fields.stored(f"settings_{label}".replace("/", " "), lambda: list(map(measure, NAMES)))
        row(label, *(f"{value:.{digits}f}" for value in found))

    def argon(name: str, cutoff: float) -> float:
        return (
            KILOJOULES * solids.lattice_energy(bulk("Ar", "fcc", a=5.3), recipe=name, ke_cutoff=cutoff, **SOLID).total
        )

    def silicon(name: str, cutoff: float) -> float:
        return 0.529177 * solids.equation_of_state(bulk("Si"), recipe=name, ke_cutoff=cutoff, **SOLID).lattice_constant

    header("bonds/settings", "change", "ωCM2", "ωCM")
    for own, title in (("rsh", "the hybrid's"), ("pbe", "PBE's")):
        label = f"from grid 2 to 4, on {title} orbitals, kcal/mol"
        change(
            f"Ar2's curve at most, {label}",
            lambda n, own=own: abs(argon_curve(n, own, 4) - argon_curve(n, own, 2)).max(),
            4,
        )
        change(
            f"CO's atomisation, {label}",
            lambda n, own=own: np.diff([atomisation("CO", in_gaussians, n, own, level) for level in (2, 4)])[0],
            3,
        )
    change("argon's lattice energy, from 20 to 30 Ha, kJ/mol", lambda name: argon(name, 30) - argon(name, 20), 2)
    change("silicon's lattice constant, from 9 to 14 Ha, Å", lambda name: silicon(name, 14) - silicon(name, 9), 4)
    for molecule in ("H2O", "CO"):
        label = f"{molecule}'s atomisation, from def2-TZVPD to plane waves, kcal/mol"
        change(label, lambda n, m=molecule: atomisation(m, in_waves, n) - atomisation(m, in_gaussians, n), 1)


def bonds() -> None:
    header("bonds/diatomics", "Å; 1/cm", "measured", "ωCM2", "ωCM", "measured", "ωCM2", "ωCM")
    for (first, second), (length, wavenumber) in DIATOMICS.items():
        x, found = length * np.array([0.975, 0.99, 1.005, 1.02]), []
        for name in NAMES:
            energies = [in_gaussians(Atoms([first, second], [(0, 0, 0), (0, 0, at)]), name, "rsh") for at in x]
            cubic = np.polynomial.Polynomial.fit(x / nist.BOHR, energies, 3)
            least = min(cubic.deriv().roots().real, key=lambda root: abs(root * nist.BOHR - length))
            mass = nist.AMU2AU / (1 / Atoms([first, second]).get_masses()).sum()
            found.append((least * nist.BOHR, nist.HARTREE2WAVENUMBER * np.sqrt(cubic.deriv(2)(least) / mass)))
        lengths, wavenumbers = zip((length, wavenumber), *found, strict=True)
        row(f"{first}-{second}", *(f"{v:.3f}" for v in lengths), *(f"{v:.0f}" for v in wavenumbers))


def times() -> None:
    water = dimers.S22["Benzene-water_complex"].molecules()
    jobs: dict[str, Callable[[str], object]] = {
        "benzene with water, binding": lambda name: WCM(water, recipe=name).interaction_energy(),
        "diamond, equation of state": lambda name: solids.equation_of_state(bulk("C"), recipe=name, verbose=1),
        "Al, equation of state": lambda name: solids.equation_of_state(bulk("Al"), recipe=name, verbose=1),
        "Ag, equation of state": lambda name: solids.equation_of_state(bulk("Ag"), recipe=name, verbose=1),
    }
    solids.WCM(bulk("Al"), accuracy="quick", verbose=1).run()  # which loads the code
    WCM(mean_fields.molecule("Ne 0 0 0", "6-31g")).run()
    header("bonds/times", "seconds", "ωCM2", "ωCM", "ratio")
    for label, job in jobs.items():
        spent = []
        for name in NAMES:
            start = time.perf_counter()
            job(name)
            spent.append(time.perf_counter() - start)
        row(label, *(f"{seconds:.1f}" for seconds in spent), f"{spent[0] / spent[1]:.2f}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("grids", "bonds", "times"):
        {"grids": grids, "bonds": bonds, "times": times}[part]()
