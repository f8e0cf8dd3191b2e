"""Figures, their axes and their files."""

import io
import threading
from contextlib import suppress
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from .._base import checks
from .._base.atomic import PLOT_SUFFIXES, suffix_of, writing
from .._base.errors import ParameterError
from .._base.types import PathLike

_LEGEND_WIDTH = 66  # characters


class _Picture(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show it, though pyplot does not know of it."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        """A notebook that is about to show it must not do so again when the cell ends."""
        if self.canvas.manager is not None and "inline" in matplotlib.get_backend():
            from matplotlib import pyplot

            pyplot.close(self)
        return {}


def _blank(shown: bool, **options: Any) -> Figure:
    # Window toolkits work on the main thread alone, and fail to load without a display.
    if shown and threading.current_thread() is threading.main_thread():
        from matplotlib import pyplot

        with suppress(ImportError):
            return pyplot.figure(FigureClass=_Picture, **options)
    return _Picture(**options)


def new_figure(columns: int = 1, rows: int = 1, shown: bool = False) -> tuple[Figure, list[Axes]]:
    """`shown` hands it to pyplot, for `pyplot.show`."""
    width = 6.4 if columns == 1 else 5.0 * columns
    figure = _blank(shown, figsize=(width, 3.9 * rows), dpi=110, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for ax in axes:
        ax.grid(alpha=0.25)
        ax.locator_params(axis="x", nbins=5)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def given_axes(ax: Any, most: int) -> tuple[Any, list[Axes]]:
    axes = list(np.ravel(ax))
    if not (1 <= len(axes) <= most and all(isinstance(one, Axes) for one in axes)):
        raise ParameterError(
            f"ax must be matplotlib axes, {most} at most, got {checks.shown(ax)}: "
            "make them with pyplot.subplots"
        )
    return axes[0].figure.figure, axes  # The first may be a subfigure.


def legend(ax: Axes, title: str | None = None) -> None:
    """Under the axes and so off the data, if the figure's layout will make room there."""
    labels = ax.get_legend_handles_labels()[1]
    if not labels:
        return
    style: dict[str, Any] = {"fontsize": "small", "frameon": False}
    if ax.figure.figure.get_layout_engine() is not None:
        columns = max(1, min(_LEGEND_WIDTH // (max(map(len, labels)) + 8), len(labels)))
        under = ax.transAxes + ScaledTranslation(0, -0.45, ax.figure.dpi_scale_trans)
        style |= {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": under}
        style["ncols"] = columns
    ax.legend(title=title, title_fontsize="small", **style)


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
