"""The README's figure, drawn from the tables in ``docs/benchmarks.md``."""

from __future__ import annotations

import itertools
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

DOCS = Path(__file__).parents[1] / "docs"


def table(start: str) -> list[list[str]]:
    """The rows of the first table whose header begins with ``start``."""
    lines = (DOCS / "benchmarks.md").read_text(encoding="utf-8").splitlines()
    first = next(index for index, line in enumerate(lines) if line.startswith(f"| {start} |"))
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in itertools.takewhile(bool, lines[first + 2 :])]


def main() -> None:
    _, (speed, accuracy) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    rows = sorted(table("dimer | seconds"), key=lambda cells: -float(cells[1]))
    colours = ["grey" if cells[0].startswith("RPA") else "C0" for cells in rows]
    bars = speed.barh([cells[0] for cells in rows], [float(cells[1]) for cells in rows], color=colours)
    speed.bar_label(bars, fmt="%.0f", padding=3)
    speed.margins(x=0.1)
    speed.set(title="Benzene dimer, aug-cc-pVTZ", xlabel="correlation step on two cores (s)")

    columns = np.array([[float(cell or "nan") for cell in cells[1:]] for cells in table("dimer | reference")]).T
    accuracy.axhline(0, color="k", linewidth=0.5)
    styles = {"orbital fluids": "oC0", "PBE-D4": "+C1", "dRPA on PBE": "xk"}
    for errors, (label, style) in zip(columns[3:], styles.items(), strict=True):
        if np.isfinite(errors).any():
            accuracy.semilogx(-columns[0], errors, style, label=label)
    accuracy.set_xticks([0.5, 1, 2, 5, 10, 20], ["0.5", "1", "2", "5", "10", "20"])
    accuracy.set(title="S22, aug-cc-pVDZ", xlabel="CCSD(T) binding energy (kcal/mol)", ylabel="error (kcal/mol)")
    accuracy.legend()
    plt.savefig(DOCS / "figures" / "headline.png", dpi=100)


if __name__ == "__main__":
    main()
