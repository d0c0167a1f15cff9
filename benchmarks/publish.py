"""Make the manual's tables and its headline figure from ``benchmarks/data``."""

from __future__ import annotations

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.common import tables

DOCS = Path(__file__).parents[1] / "docs"
TABLE = re.compile(r"(<!-- data: (\S+) -->\n\n)(?:\|.*\n)*")


def with_tables(page: str) -> str:
    """Return a page in which each comment ``<!-- data: NAME -->`` is followed by the stored table of that name."""
    return TABLE.sub(lambda found: found[1] + tables.markdown(found[2]), page)


def draw(axes: plt.Axes, values: dict[str, float], form: str, title: str, label: str) -> None:
    names = sorted(values, key=values.get, reverse=True)
    colours = ["C0" if "fluid" in name or "CM" in name else "grey" for name in names]
    axes.bar_label(axes.barh(names, [values[name] for name in names], color=colours), fmt=form, padding=3)
    axes.margins(x=0.18)
    axes.set(title=title, xlabel=label)


def seconds(name: str) -> dict[str, float]:
    return {cells[0]: float(cells[1]) for cells in tables.read(name)[1:] if cells[1] and "alone" not in cells[0]}


def headline() -> None:
    _, (accuracy, binding, step) = plt.subplots(1, 3, figsize=(13, 3.4), layout="constrained")
    shared = [
        cells for cells in tables.read("accuracy/s22-dimers")[1:] if all(cells)
    ]  # the dimers that every method has
    means = abs(np.array([cells[4:] for cells in shared], dtype=float)).mean(axis=0)
    errors = dict(zip(["orbital fluids", "PBE-D4", "dRPA on PBE", "ωCM (fitted on S22)"], means, strict=True))
    draw(accuracy, errors, "%.2f", f"S22's {len(shared)} smallest, aug-cc-pVDZ", "mean absolute error (kcal/mol)")
    draw(binding, seconds("speed/wcm-benzene"), "%.0f", "Benzene with water, aug-cc-pVDZ", "whole binding energy (s)")
    draw(step, seconds("speed/molecules-dimer"), "%.0f", "Benzene dimer, aug-cc-pVTZ", "correlation step (s)")
    plt.savefig(DOCS / "figures" / "headline.png", dpi=100)


if __name__ == "__main__":
    for path in DOCS.glob("benchmarks/*.md"):
        path.write_text(with_tables(path.read_text(encoding="utf-8")), encoding="utf-8")
    headline()
