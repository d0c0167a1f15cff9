"""Silicon (gth-dzvp) beside PySCF's KRPA, and alone on denser k meshes. Run it on an idle machine.

Both kinds of fluid have their default cutoffs and q mesh. KRPA computes no exchange, and its integrals are
timed apart. Finished rows are kept, so a run resumes.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from pyscf.pbc import df, dft
from pyscf.pbc.gw.krpa import KRPA

from benchmarks.common import mean_fields
from benchmarks.common.tables import header, row
from benchmarks.common.timing import Cost, cost, exponent
from pyscf_cm import CMRPA

MESHES, WITH_PEER = (2, 3, 4, 6, 8), (2, 3, 4)
FLUIDS = {"one fluid": {}, "orbital fluids": {"fluids": "orbital", "omega": 0.5}}
FREQUENCIES = 16  # these converge KRPA; its default is 40


def fluid(k: int, name: str) -> Callable[[], float]:
    small = {"ke_cutoff": 1, "qmesh": (1, 1, 1), "order": 1}
    CMRPA(mean_fields.silicon(2), **FLUIDS[name], **small).kernel()  # loads the code
    return CMRPA(mean_fields.silicon(k), **FLUIDS[name]).kernel


def fitted(k: int) -> Any:
    """The same orbitals on the whole zone, with Gaussian fitting."""
    solved, cell = mean_fields.silicon(k).to_khf(), mean_fields.fcc("Si Si", 5.431, 32)
    mf = dft.KRKS(cell, solved.kpts, xc=solved.xc)
    mf.__dict__.update(mean_fields.solution(solved))
    mf.with_df = df.GDF(cell, mf.kpts)
    mf.with_df._cderi_to_save = str(mean_fields.CACHE / f"Si_{k}.h5")
    return mf


def integrals(k: int) -> Callable[[], None]:
    with_df = fitted(k).with_df
    return lambda: with_df.build(j_only=False) and None


def krpa(k: int, frequencies: int) -> Callable[[], float]:
    mf = fitted(k)
    mf.with_df._cderi = mf.with_df._cderi_to_save
    return lambda: KRPA(mf).kernel(nw=frequencies, with_e_hf=0.0)[2]


def kept(prepare: Callable[..., Any], *arguments: Any) -> Cost:
    name = "_".join(map(str, ("cost_crystal", prepare.__name__, *arguments)))
    return mean_fields.stored(name, functools.partial(cost, prepare, *arguments))


def main() -> None:
    ours: dict[int, list[Cost]] = {}
    scf = {k: mean_fields.silicon(k)._seconds for k in MESHES}
    header("speed/crystals-fluids", "k mesh", "mean field, s", *(f"{name}, s (MB)" for name in FLUIDS))
    for k in MESHES:
        ours[k] = [kept(fluid, k, name) for name in FLUIDS]
        row(f"{k}³", f"{scf[k]:.0f}", *(f"{own.seconds:.1f} ({own.megabytes:.0f})" for own in ours[k]))
    dense = MESHES[2:]
    slopes = (exponent([k**3 for k in dense], [ours[k][i].seconds for k in dense]) for i in range(len(FLUIDS)))
    row("exponent in N_k, from 4³", "", *(f"{slope:.2f}" for slope in slopes))
    header(
        "speed/crystals-krpa",
        "k mesh",
        "integrals, s",
        "KRPA, s (MB)",
        *(f"over {name} (whole job)" for name in FLUIDS),
        "E_c",
    )
    for k in WITH_PEER:
        before, peer = kept(integrals, k).seconds, kept(krpa, k, FREQUENCIES)
        whole = scf[k] + before + peer.seconds
        ratios = (f"{peer.seconds / own.seconds:.1f} ({whole / (scf[k] + own.seconds):.1f})" for own in ours[k])
        row(f"{k}³", f"{before:.0f}", f"{peer.seconds:.1f} ({peer.megabytes:.0f})", *ratios, f"{peer.value:.5f}")


if __name__ == "__main__":
    main()
