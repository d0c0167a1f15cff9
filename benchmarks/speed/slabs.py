"""The time of one gap for the three methods, each with its total energy. Run it on an idle machine."""

from __future__ import annotations

import timeit

import numpy as np

from benchmarks.common.tables import header, row
from pyscf_cm.jellium import LDA, Slabs

ROUNDS = 31


def once(slabs: Slabs, method: str) -> float:
    """CM and dRPA include their exact exchange, but not the ground state."""
    mf = LDA(slabs).run()
    return timeit.timeit(mf.kernel if method == "LDA" else lambda: getattr(mf, method)().e_tot, number=1)


def seconds(slabs: Slabs) -> np.ndarray:
    """Medians over rounds in which the methods take turns, so that a slow spell of the machine hits all alike."""
    return np.median([[once(slabs, method) for method in ("LDA", "CMRPA", "RPA")] for _ in range(ROUNDS)], axis=0)


def main() -> None:
    header("speed/slabs", "r_s, width, gap", "LDA, s", "CM, s", "dRPA, s", "CM over LDA", "dRPA over CM")
    for slabs in (Slabs(1.25, 3, 3.4), Slabs(2.07, 5, 1.6), Slabs(1.25, 3, 8)):
        lda, cm, drpa = seconds(slabs)
        name = f"{slabs.rs:g}, {slabs.width:g}, {slabs.gap:g}"
        row(name, f"{lda:.3f}", f"{cm:.3f}", f"{drpa:.2f}", f"{cm / lda:.1f}", f"{drpa / cm:.0f}")


if __name__ == "__main__":
    main()
