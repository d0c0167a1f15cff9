"""The Feynman fluid's time on PySCF, beside KRPA's and beside the mean field's. Run it on an idle machine.

The mean field has PySCF's best settings: the k points' symmetry, multigrid, and its default tolerance. The fluid has
omega = 0.5 and its defaults. Finished rows are kept, so a run resumes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from benchmarks.common import mean_fields, solids
from benchmarks.common.tables import header, row
from benchmarks.speed import crystals as speed_crystals
from benchmarks.speed.crystals import kept

SMEARING = 0.01


def aluminium(k: int) -> Any:
    return solids.pbe(solids.cubic("Al", 4.05, mesh=[20] * 3), (k, k, k), SMEARING)


def by_pyscf(name: str) -> Any:
    mf = aluminium(8) if name == "Al" else solids.pbe(solids.graphite(3.34, mesh=[30, 30, 81]), (8, 8, 4))
    return mean_fields.converged(f"pyscf_{name}", mf.multigrid_numint())


def total(mf: Any, **options: Any) -> Callable[[], float]:
    return lambda: mf.CMRPA(fluids="feynman", omega=0.5, **options).e_tot


def on_pyscfs(name: str) -> Callable[[], float]:
    return total(by_pyscf(name))


def silicon(omega: float | None) -> Callable[[], float]:
    return mean_fields.silicon(4).CMRPA(fluids="feynman", omega=omega).kernel


def main() -> None:
    mean_fields.silicon(4)
    kept(speed_crystals.integrals, 4)
    peer = kept(speed_crystals.krpa, 4, speed_crystals.FREQUENCIES)
    header("speed/metals-krpa", "Si, 4³", "s", "KRPA over it", "E_c")
    row("KRPA", f"{peer.seconds:.0f}", "", f"{peer.value:.4f}")
    for label, omega in (("ω = 0.5", 0.5), ("full range", None)):
        own = kept(silicon, omega)
        row(label, f"{own.seconds:.1f}", f"{peer.seconds / own.seconds:.0f}", f"{own.value:.4f}")
    header("speed/metals-share", "", "mean field, s", "e_tot, s (MB)", "share")
    for name in ("Al", "graphite"):
        scf, own = by_pyscf(name)._seconds, kept(on_pyscfs, name)
        row(name, f"{scf:.0f}", f"{own.seconds:.1f} ({own.megabytes:.0f})", f"{own.seconds / scf:.3f}")


if __name__ == "__main__":
    main()
