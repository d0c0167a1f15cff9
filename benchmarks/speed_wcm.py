"""A counterpoise-corrected binding energy in aug-cc-pVDZ, from start to end. Run it on an idle machine.

The functionals run as PySCF has them, with density fitting and its default grid. They get the savings that a careful
user can have: one set of integrals and one grid for the three mean fields, the complex's guess from the fragments,
omega-CM's tolerance, and the coarse SG-1 grid for VV10. Finished rows are kept, so a run resumes.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import blas  # noqa: F401
import dimers
import mean_fields
import numpy as np
from pyscf import dft, gto, lib
from pyscf.dispersion.dftd4 import DFTD4Dispersion
from timing import Cost, cost, header, row

from pyscf_cm import interaction_energy
from pyscf_cm.host import atoms
from pyscf_cm.methods.gaussians import functional, hybrid
from pyscf_cm.results.tables import KILOCALORIES
from pyscf_cm.runtime.resources import Resources

SYSTEMS = {"benzene with water": "Benzene-water_complex", "stacked benzenes": "Benzene_dimer_parallel_displaced"}
SIGNS = np.array([1, -1, -1])


def density_functional(xc: str, parts: list[gto.Mole]) -> float:
    mols = [atoms.assemble(list(zip(parts, present, strict=True))) for present in ((1, 1), (1, 0), (0, 1))]
    whole, *fragments = (
        dft.RKS(mol, xc=xc).density_fit("def2-universal-jkfit").set(**hybrid.SCF_SETTINGS) for mol in mols
    )
    whole.grids.build(with_non0tab=True)
    if whole.do_nlc():
        whole.nlcgrids.set(atom_grid=(50, 194), prune=dft.gen_grid.sg1_prune).build(with_non0tab=True)
    whole.with_df.build()
    for mf in fragments:
        mf.run(with_df=whole.with_df, grids=whole.grids, nlcgrids=whole.nlcgrids)
    whole.kernel(sum(np.asarray(mf.make_rdm1()) for mf in fragments))
    energies = np.array([mean_fields.solution(mf)["e_tot"] for mf in (whole, *fragments)])
    if xc == "pbe":
        energies += [DFTD4Dispersion(mol, "pbe", atm=True).get_dispersion()["energy"] for mol in (mols[0], *parts)]
    return SIGNS @ energies


def untuned(result: object) -> float:
    """omega-CM's energy on the mean fields of the recipe with orbital fluids: PySCF's fit, grid and tolerance."""
    own_fields = [cm.mf for cm in result.calculations]
    terms = functional.terms(
        own_fields, own_fields[0].grids, Resources(mean_fields.MAX_MEMORY, lib.logger.new_logger(own_fields[0]))
    )
    fluids = [mf.CMRPA(fluids="feynman", omega=0.5).set_frozen().long_range_correlation() for mf in own_fields]
    return SIGNS @ (np.array([functional.tuned(own) for own in terms]) + fluids)


def prepare(system: str, method: str) -> Callable[[], object]:
    neon = [mean_fields.molecule(f"Ne 0 0 {z}", "6-31g") for z in (0, 3)]
    if method in ("wcm", "orbital"):
        interaction_energy(*neon, method=method)  # loads the code
    parts = dimers.S22[SYSTEMS[system]].molecules()
    if method == "wcm":
        return lambda: interaction_energy(*parts, method="wcm").total
    if method == "orbital":
        return lambda: Unfinished(interaction_energy(*parts))
    return lambda: density_functional(method, parts)


class Unfinished:
    """Turns into the recipe's and the untuned energy when it is sent back, which is after the clock has stopped."""

    def __init__(self, result: object) -> None:
        self.result = result

    def __reduce__(self) -> tuple:
        return tuple, ((self.result.total, untuned(self.result)),)


def kept(system: str, method: str) -> Cost:
    return mean_fields.stored(f"cost_binding_{system}_{method}", functools.partial(cost, prepare, system, method))


def main() -> None:
    names = {"wcm": "ωCM", "orbital": "orbital fluids", "pbe": "PBE-D4", "wb97m_v": "ωB97M-V"}
    for system, methods in zip(SYSTEMS, (list(names), ["wcm", "orbital"]), strict=True):
        header(system, "seconds", "peak MB", "over ωCM's time", "binding, kcal/mol")
        for method in methods:
            own = kept(system, method)
            energy, *check = KILOCALORIES * np.atleast_1d(own.value)
            ratio = own.seconds / kept(system, "wcm").seconds
            row(names[method], f"{own.seconds:.1f}", f"{own.megabytes:.0f}", f"{ratio:.1f}", f"{energy:.3f}")
            for value in check:
                row("ωCM, untuned", "", "", "", f"{value:.3f}")


if __name__ == "__main__":
    main()
