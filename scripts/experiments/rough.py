"""The fractional case in continuous time, and the bias of conditional sampling."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

import stefan_gpu as sg
from stefan_gpu._plots.figures import legend

from .common import Orders, doublings, draw_errors, example

CONTINUOUS: dict[str, Any] = {"seed": 1, "monitoring": "continuous"}


def _rough(alpha: float, horizon: float, hurst: float, volatility: float = 1.0) -> sg.Problem:
    driver = sg.FractionalBrownian(
        hurst, volatility, method="bisection" if hurst >= 0.25 else "circulant"
    )
    return sg.Problem(alpha, example().initial, horizon, driver)


def fractional(axes: list[Axes], particles: int, steps: int, replicates: int) -> list[str]:
    """The example with α = 1.5, across the Hurst index."""
    lines = ["| H | jump time | jump size |", "|---|---|---|"]
    for hurst in (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9):
        problem = _rough(1.5, 1.0, hurst)
        # A first run, up to a spread of 0.16, finds a horizon that suits this index.
        scout = replace(problem, horizon=0.16 ** (1 / hurst))
        found = sg.simulate(scout, particles, steps, sampling="conditional", **CONTINUOUS)
        problem = replace(problem, horizon=2 * found.jumps[0].time)
        study = sg.replicate(
            problem,
            replicates,
            particles,
            steps,
            seed=1,
            sampling="conditional",
            monitoring="continuous",
        )
        time, size = study.jump_time, study.jump_size
        (line,) = axes[0].step(
            study.times[1:], study.quantiles(0.5)[1:], where="post", label=f"H = {hurst}"
        )
        axes[1].errorbar(hurst, time.value, time.high - time.value, fmt="o", color=line.get_color())
        cells = (f"{x.value:.4g} ± {x.high - x.value:.1g}" for x in (time, size))
        lines.append(f"| {hurst} | {' | '.join(cells)} |")
    axes[0].set(xscale="log", xlabel="time $t$", ylabel="median loss $L_t$")
    legend(axes[0])
    axes[1].set(yscale="log", xlabel="Hurst index $H$", ylabel="jump time")
    return lines


def orders(axes: list[Axes], paths: int, finest: int, replicates: int) -> Orders:
    """On nested paths. Particles blur a jump's time over many steps, which hides the grid's own."""
    steps, found = doublings(8, finest), {}
    for i, (hurst, horizon) in enumerate(((0.3, 0.1), (0.5, 0.7), (0.7, 1.2))):
        for monitoring, style in (("grid", ":"), ("continuous", "-")):
            options: dict[str, Any] = {"seed": 1, "monitoring": monitoring}
            smooth, steep = (
                _rough(0.5, 1, hurst, 0.02**0.5),
                _rough(1.5, 3 * horizon, hurst, 0.02**0.5),
            )
            loss = sg.convergence_study(
                smooth, replicates, paths, steps, sampling="conditional", **options
            )
            jump = sg.convergence_study(steep, 8 * replicates, paths // 2, steps, **options)
            changes = {
                "loss": loss.table["change"][1:],
                "jump time": np.diff(jump.table["jump_time"]),
            }
            for ax, (name, change) in zip(axes, changes.items(), strict=True):
                label = f"H = {hurst}, {monitoring}"
                found[f"{name}, {label}"] = draw_errors(
                    ax, steps[1:], change, label, 0, color=f"C{i}", ls=style
                )
                ax.set(ylabel=f"change in the {name}")
    return found


def conditional_bias(replicates: int) -> list[str]:
    """Against 2**14 paths, at 400 steps."""
    lines = ["| paths | α = 0.5 | α = 1.5 |", "|---|---|---|"]

    def final(alpha: float, paths: int) -> sg.Estimate:
        count = replicates * round((2**14 / paths) ** 0.7)
        return sg.replicate(
            example(alpha), count, paths, 400, seed=1, sampling="conditional"
        ).final_loss

    limits = {alpha: final(alpha, 2**14) for alpha in (0.5, 1.5)}
    for paths in (16, 64, 256, 1024):
        pairs = [(final(alpha, paths), limit) for alpha, limit in limits.items()]
        cells = (
            f"{x.value - y.value:.1e} ± {math.hypot(x.stderr, y.stderr):.0e}" for x, y in pairs
        )
        lines.append(f"| {paths:,} | {' | '.join(cells)} |")
    return lines
