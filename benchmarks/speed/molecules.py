"""The correlation step alone beside PySCF's RPA, for benzene and its dimer. Run it on an idle machine.

RPA gets its best: a frozen core, the RI fitting basis, no exact exchange, and 16 frequencies, which converge it.
Finished rows are kept, so a run resumes.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from pyscf import df, dft
from pyscf.data.elements import chemcore
from pyscf.gw.rpa import RPA

from benchmarks.common import mean_fields
from benchmarks.common.tables import header, row
from benchmarks.common.timing import Cost, cost
from pyscf_cm import CMRPA

SHORT = 10  # seconds
METHODS = {
    "Feynman fluid, ω = 0.5": {"fluids": "feynman", "omega": 0.5},
    "its long-range part alone": {"fluids": "feynman", "omega": 0.5},
    "Feynman fluid, full range": {"fluids": "feynman"},
    "orbital fluids, ω = 0.5": {"fluids": "orbital", "omega": 0.5},
    "one fluid, full range": {},
    "RPA": None,
}


def correlation(mf: Any, method: str) -> float:
    if (options := METHODS[method]) is not None:
        cm = CMRPA(mf, **options).set_frozen() if options else CMRPA(mf)
        return cm.long_range_correlation() if "alone" in method else cm.kernel()
    rpa = RPA(mf, frozen=chemcore(mf.mol)).set(e_hf=0.0)
    rpa.with_df = df.DF(mf.mol, df.make_auxbasis(mf.mol, mp2fit=True))
    return rpa.kernel(nw=16)


def prepare(load: Callable[[Any], Any], system: Any, method: str) -> Callable[[], float]:
    correlation(dft.RKS(mean_fields.water_cluster(1, "cc-pvdz")).density_fit().run(), method)  # loads the code
    mf = load(system)
    mf.grids.build()
    return lambda: correlation(mf, method)


def kept(load: Callable[[Any], Any], system: Any, method: str) -> Cost:
    """A short step, whose time is noisy, has the median of three runs."""

    def run(suffix: str) -> Cost:
        name = f"cost_{load.__name__}_{system}_{method}{suffix}"
        return mean_fields.stored(name, functools.partial(cost, prepare, load, system, method))

    first = run("")
    return first if first.seconds > SHORT else sorted([first, run("_2"), run("_3")])[1]


def main() -> None:
    for dimer in (False, True):
        scf = mean_fields.benzene(dimer)._seconds
        costs = {method: kept(mean_fields.benzene, dimer, method) for method in METHODS}
        peer = costs["RPA"].seconds
        header(
            f"speed/molecules-{'dimer' if dimer else 'benzene'}",
            "dimer" if dimer else "benzene",
            "seconds",
            "peak MB",
            "RPA's time over it",
            "whole job, s",
            "E_c",
        )
        for name, own in costs.items():
            cells = (
                f"{own.seconds:.2f}",
                f"{own.megabytes:.0f}",
                f"{peer / own.seconds:.1f}",
                f"{scf + own.seconds:.0f}",
            )
            row(name, *cells, f"{own.value:.5f}")


if __name__ == "__main__":
    main()
