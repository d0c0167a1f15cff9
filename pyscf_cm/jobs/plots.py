"""The axes on which a result draws itself. matplotlib is optional, and slow to import."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def new_axes(ax: Axes | None) -> Axes:
    from matplotlib import pyplot

    return ax or pyplot.subplots(figsize=(5, 3.6), layout="constrained")[1]


def finish(ax: Axes, file: str | os.PathLike[str] | None, x: str, y: str) -> Axes:
    ax.set(xlabel=x, ylabel=y)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    if file is not None:
        ax.get_figure().savefig(file, dpi=150)  # type: ignore[union-attr]
    return ax
