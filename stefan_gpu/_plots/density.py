"""The surviving density."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._base.errors import ParameterError
from .._base.types import Floats, PathLike
from .._model.network.network import Network
from .._results.limits import Limit
from .._results.runs import Curve, Density
from .curves import evenly_spaced, kept_points
from .figures import given_axes, legend, new_figure, save_figure

_MOST_TYPES = 4  # of a network, which is about as many rows of panels as fit on a page


def plot_density(result: Curve, path: PathLike | None = None, ax: Any = None) -> Figure:
    """Draw two panels for a problem, or for each of the types of a network that lose most."""
    is_network = isinstance(result.problem, Network)
    if is_network and not isinstance(result, Limit):
        raise ParameterError(
            "plot_density does not support networks that were simulated: use plot for the losses, "
            "or solve with density_times="
        )
    densities = result.node_densities if isinstance(result, Limit) else (result.density,)
    if not any(densities):
        raise ParameterError(
            "this result has no density: solve again with density_times= (--density-times)"
        )
    boundaries = np.atleast_2d(result.boundary)
    curves = result.node_curves() if is_network else result.loss[None]
    kinds = np.sort(np.argsort(-curves[:, -1], kind="stable")[: _MOST_TYPES if ax is None else 1])
    figure, axes = new_figure(2, len(kinds), path is None) if ax is None else given_axes(ax, 2)
    for row, kind in enumerate(kinds.tolist()):
        density, (profiles, *field) = densities[kind], axes[2 * row : 2 * row + 2]
        assert density is not None
        _draw_profiles(
            profiles, density, f"node {result.problem.labels[kind]}" if is_network else ""
        )
        if field:
            kept = kept_points(curves[kind])
            _draw_field(field[0], density, result.times[kept], boundaries[kind, kept])
    return save_figure(figure, path)


def _draw_profiles(profiles: Axes, density: Density, name: str) -> None:
    times, rows = np.unique(density.times, return_index=True)
    shown = evenly_spaced(len(times), 6)
    for i, colour in zip(shown, colormaps["plasma"](np.linspace(0, 0.85, len(shown))), strict=True):
        profiles.stairs(
            density.values[rows[i]], density.edges, color=colour, label=f"t = {times[i]:.3g}"
        )
    profiles.set(xlabel="$x$", ylabel="surviving density $u(t, x)$")
    title = (name + density._outside_text()).removeprefix(", ")
    profiles.set_title(title.replace("$", r"\$"), fontsize="small")
    legend(profiles)


def _draw_field(field: Axes, density: Density, grid: Floats, boundary: Floats) -> None:
    times, rows = np.unique(density.times, return_index=True)
    strips = np.concatenate([[0], (times[1:] + times[:-1]) / 2, grid[-1:]])
    mesh = field.pcolormesh(
        strips, density.edges, density.values[rows].T, cmap="Blues", rasterized=True
    )
    field.figure.colorbar(mesh, ax=field, label="$u(t, x)$")
    # With logarithmic feedback, a total collapse takes the front to infinity.
    front = grid, np.nan_to_num(boundary, posinf=density.edges[-1])
    field.step(*front, where="post", color="crimson", label=r"front $\Lambda_t$")
    field.set(xlabel="time $t$", ylabel="$x$")
    field.grid(False)
    legend(field)
