"""The time of one gap for the three methods, each with its total energy. Run it on an idle machine."""

from __future__ import annotations

import timeit

from timing import header, row

from pyscf_cm.jellium import LDA, Slabs


def seconds(slabs: Slabs) -> list[float]:
    """The best of five. CM and dRPA include their exact exchange, but not the ground state."""
    best = []
    for method in ("kernel", "CMRPA", "RPA"):
        pool = [LDA(slabs).run() for _ in range(5)]

        def step(pool: list[LDA] = pool, method: str = method) -> float:
            result = getattr(pool.pop(), method)()
            return getattr(result, "e_tot", result)

        best.append(min(timeit.repeat(step, number=1, repeat=len(pool))))
    return best


def main() -> None:
    header("r_s, width, gap", "LDA, s", "CM, s", "dRPA, s", "CM over LDA", "dRPA over CM")
    for slabs in (Slabs(1.25, 3, 3.4), Slabs(2.07, 5, 1.6), Slabs(1.25, 3, 8)):
        lda, cm, drpa = seconds(slabs)
        name = f"{slabs.rs:g}, {slabs.width:g}, {slabs.gap:g}"
        row(name, f"{lda:.3f}", f"{cm:.3f}", f"{drpa:.2f}", f"{cm / lda:.1f}", f"{drpa / cm:.0f}")


if __name__ == "__main__":
    main()
