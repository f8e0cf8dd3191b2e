"""Figures, their axes and their files."""

import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._base.atomic import PLOT_SUFFIXES, suffix_of, writing
from .._base.types import PathLike


class _Picture(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show it, though pyplot does not know of it."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def new_figure(columns: int = 1, rows: int = 1) -> tuple[Figure, list[Axes]]:
    width = 6.4 if columns == 1 else 5.0 * columns
    figure = _Picture(figsize=(width, 3.9 * rows), dpi=110, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for ax in axes:
        ax.grid(alpha=0.25)
        ax.locator_params(axis="x", nbins=5)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save_figure(figure: Figure, path: PathLike | None) -> Figure:
    if path is not None:
        suffix = suffix_of(path, PLOT_SUFFIXES)
        with writing(path) as file:
            figure.savefig(file, format=suffix[1:])
    return figure


def log_axis(ax: Axes, counts: Any) -> None:
    """A logarithmic x axis with its ticks at these counts, or at some of them."""
    ticks = np.unique(counts).tolist()
    ticks = ticks[:: -(-len(ticks) // 6)]
    ax.set_xscale("log")
    ax.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
    ax.set_xticks([], minor=True)
