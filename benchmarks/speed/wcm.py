"""A counterpoise-corrected binding energy in aug-cc-pVDZ, from start to end. Run it on an idle machine.

The functionals run as PySCF has them, with density fitting and its default grid. They get the savings that a careful
user can have: one set of integrals and one grid for the three mean fields, the complex's guess from the fragments,
omega-CM's tolerance, and the coarse SG-1 grid for VV10. Finished rows are kept, so a run resumes.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from pyscf import gto
from pyscf.dispersion.dftd4 import DFTD4Dispersion

from benchmarks.common import dimers, mean_fields
from benchmarks.common.tables import KILOCALORIES, header, row
from benchmarks.common.timing import Cost, cost
from pyscf_cm import interaction_energy

SYSTEMS = {"benzene with water": "Benzene-water_complex", "stacked benzenes": "Benzene_dimer_parallel_displaced"}
SIGNS = np.array([1, -1, -1])


def density_functional(xc: str, parts: list[gto.Mole]) -> float:
    fields = mean_fields.counterpoise(xc, parts)
    energies = np.array([mf.e_tot for mf in fields])
    if xc == "pbe":
        energies += [DFTD4Dispersion(m, "pbe", atm=True).get_dispersion()["energy"] for m in (fields[0].mol, *parts)]
    return SIGNS @ energies


def prepare(system: str, method: str) -> Callable[[], object]:
    neon = [mean_fields.molecule(f"Ne 0 0 {z}", "6-31g") for z in (0, 3)]
    if method in ("wcm", "orbital"):
        interaction_energy(*neon, method=method)  # loads the code
    parts = dimers.S22[SYSTEMS[system]].molecules()
    if method in ("wcm", "orbital"):
        return lambda: interaction_energy(*parts, method=method).total
    return lambda: density_functional(method, parts)


def kept(system: str, method: str) -> Cost:
    return mean_fields.stored(f"cost_binding_{system}_{method}", functools.partial(cost, prepare, system, method))


def main() -> None:
    names = {"wcm": "ωCM", "orbital": "orbital fluids", "pbe": "PBE-D4", "wb97m_v": "ωB97M-V"}
    for system, methods in zip(SYSTEMS, (list(names), ["wcm", "orbital"]), strict=True):
        header(f"speed/wcm-{system.split()[0]}", system, "seconds", "peak MB", "over ωCM's time", "binding, kcal/mol")
        for method in methods:
            own = kept(system, method)
            energy = KILOCALORIES * own.value
            ratio = own.seconds / kept(system, "wcm").seconds
            row(names[method], f"{own.seconds:.1f}", f"{own.megabytes:.0f}", f"{ratio:.1f}", f"{energy:.3f}")


if __name__ == "__main__":
    main()
