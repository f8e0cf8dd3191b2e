"""The paper's example, and its way of showing an order of convergence."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy import stats

import stefan_gpu as sg
from stefan_gpu._plots.figures import legend, log_axis

Orders = dict[str, float]


def example(alpha: float = 1.5, shape: float = 2, horizon: float = 0.02) -> sg.Problem:
    return sg.Problem(alpha, stats.gamma(shape, scale=1 / 3), horizon)


def doublings(first: int, last: int) -> list[int]:
    return [first << k for k in range((last // first).bit_length())]


def draw_errors(
    ax: Axes, steps: list[int], errors: ArrayLike, label: str, skipped: float = 1 / 3, **style: Any
) -> float:
    """Returns the order, fitted without the coarsest share `skipped` of the meshes."""
    x, y = np.array(steps), np.abs(errors)
    fitted = (y > 0) & (np.arange(len(x)) >= int(skipped * len(x)))
    order = -np.polyfit(np.log(x[fitted]), np.log(y[fitted]), 1)[0] if fitted.sum() > 1 else np.nan
    ax.semilogy(
        x[y > 0], y[y > 0], marker="o", markersize=4, label=f"{label}: {order:.2f}", **style
    )
    log_axis(ax, steps)
    ax.set_xlabel("steps $N$")
    legend(ax, "fitted order")
    return float(order)


def draw_jump(ax: Axes, result: sg.Run | sg.Tree, colour: str) -> None:
    style = "-" if result.scheme == "implicit" else "--"
    label = f"{result.scheme}, N = {result.steps:,}"
    ax.step(result.times, result.loss, style, where="post", color=colour, label=label)
    ax.set(xlabel="time $t$", ylabel="loss $L_t$", xlim=(0, 0.02))
    legend(ax)
