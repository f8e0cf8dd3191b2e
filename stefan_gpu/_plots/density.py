"""The surviving density."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._base.errors import ParameterError
from .._base.types import PathLike
from .._model.network.network import Network
from .._results.runs import Curve, Density
from .curves import evenly_spaced, kept_points
from .figures import given_axes, legend, new_figure, save_figure


def plot_density(result: Curve, path: PathLike | None = None, ax: Any = None) -> Figure:
    if isinstance(result.problem, Network):
        raise ParameterError("plot_density does not support networks: use plot for the losses")
    density = result.density
    if density is None:
        raise ParameterError(
            "this result has no density: solve again with density_times= (--density-times)"
        )
    figure, axes = new_figure(2, shown=path is None) if ax is None else given_axes(ax, 2)
    _draw_profiles(axes[0], density)
    if len(axes) > 1:
        _draw_field(axes[1], density, result)
    return save_figure(figure, path)


def _draw_profiles(profiles: Axes, density: Density) -> None:
    times, rows = np.unique(density.times, return_index=True)
    shown = evenly_spaced(len(times), 6)
    for i, colour in zip(shown, colormaps["plasma"](np.linspace(0, 0.85, len(shown))), strict=True):
        profiles.stairs(
            density.values[rows[i]], density.edges, color=colour, label=f"t = {times[i]:.3g}"
        )
    profiles.set(xlabel="$x$", ylabel="surviving density $u(t, x)$")
    profiles.set_title(density._outside_text().removeprefix(", "), fontsize="small")
    legend(profiles)


def _draw_field(field: Axes, density: Density, result: Curve) -> None:
    times, rows = np.unique(density.times, return_index=True)
    horizon = result.problem.horizon
    strips = np.concatenate([[0], (times[1:] + times[:-1]) / 2, [horizon]])
    mesh = field.pcolormesh(
        strips, density.edges, density.values[rows].T, cmap="Blues", rasterized=True
    )
    field.figure.colorbar(mesh, ax=field, label="$u(t, x)$")
    kept = kept_points(result.loss)
    # With logarithmic feedback, a total collapse takes the front to infinity.
    front = result.times[kept], np.nan_to_num(result.boundary[kept], posinf=density.edges[-1])
    field.step(*front, where="post", color="crimson", label=r"front $\Lambda_t$")
    field.set(xlabel="time $t$", ylabel="$x$")
    field.grid(False)
    legend(field)
