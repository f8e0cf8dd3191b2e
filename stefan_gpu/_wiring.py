"""Plugs files and plots into the results. Each loads on first use, as matplotlib is slow to."""

from collections.abc import Callable
from typing import Any

from ._results.outlets import plug_in


@plug_in
def save() -> Callable[..., Any]:
    from ._storage.store import save

    return save


@plug_in
def to_frame() -> Callable[..., Any]:
    from ._storage.export import frame

    return frame


@plug_in
def plot() -> Callable[..., Any]:
    from ._plots.overlay import plot

    return plot


@plug_in
def plot_density() -> Callable[..., Any]:
    from ._plots.density import plot_density

    return plot_density
