"""The surviving density."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from .._base.errors import ParameterError
from .._base.types import PathLike
from .._results.runs import Solution
from .curves import kept_points
from .figures import new_figure, save_figure


def plot_density(result: Solution, path: PathLike | None = None) -> Figure:
    density = result.density
    if density is None:
        raise ParameterError(
            "this result has no density: solve again with density_times= (--density-times)"
        )
    times, rows = np.unique(density.times, return_index=True)
    figure, (profiles, field) = new_figure(2)
    shown = np.unique(np.linspace(0, len(times) - 1, 6).round().astype(int))
    for i, colour in zip(shown, colormaps["plasma"](np.linspace(0, 0.85, len(shown))), strict=True):
        profiles.stairs(
            density.values[rows[i]], density.edges, color=colour, label=f"t = {times[i]:.3g}"
        )
    profiles.set(xlabel="$x$", ylabel="surviving density $u(t, x)$")
    profiles.set_title(density._outside_text().removeprefix(", "), fontsize="small")
    profiles.legend(fontsize="small", frameon=False)

    horizon = result.problem.horizon
    strips = np.concatenate([[0], (times[1:] + times[:-1]) / 2, [horizon]])
    mesh = field.pcolormesh(
        strips, density.edges, density.values[rows].T, cmap="Blues", rasterized=True
    )
    figure.colorbar(mesh, ax=field, label="$u(t, x)$")
    kept = kept_points(result.loss)
    front = result.times[kept], result.boundary[kept]
    field.step(*front, where="post", color="crimson", label=r"front $\Lambda_t$")
    field.set(xlabel="time $t$", ylabel="$x$")
    field.grid(False)
    field.legend(fontsize="small", frameon=False, loc="upper left")
    return save_figure(figure, path)
