"""Loss curves."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._base.types import Counts, Floats
from .._results.jumps import largest
from .._results.limits import Limit
from .._results.runs import Curve, Solution
from .._results.studies import Study
from .figures import legend

_MAX_POINTS = 4096  # of a drawn curve
_FAN = 60  # curves
_LEAST_BAR = 1e-3  # the shortest bar of a weighted histogram, as a share of the tail's probability


def kept_points(curve: Floats) -> Any:
    """Enough of a loss curve's points to draw it, with both ends of every jump."""
    if len(curve) <= _MAX_POINTS:
        return slice(None)
    even = np.linspace(0, len(curve) - 1, _MAX_POINTS).astype(int)
    rising = np.searchsorted(curve, np.linspace(curve[0], curve[-1], _MAX_POINTS))
    return np.unique(np.concatenate([even, rising, rising - 1]).clip(0, len(curve) - 1))


def evenly_spaced(count: int, most: int) -> Counts:
    """Indices from the first to the last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def draw_curve(ax: Axes, horizon: float, loss: Floats, label: str, **style: Any) -> Any:
    kept = kept_points(loss)
    times, values = np.linspace(0, horizon, len(loss))[kept], loss[kept]
    # Starting from 0 shows a jump at t = 0.
    style = {"drawstyle": "steps-post"} | style
    (line,) = ax.plot(np.append(0, times), np.append(0, values), label=label, **style)
    ax.set(xlabel="time $t$", ylabel="loss $L_t$")
    return line.get_color()


def draw_solution(ax: Axes, result: Solution, label: str, alone: bool, **style: Any) -> None:
    colour = draw_curve(ax, result.problem.horizon, result.loss, label, **style)
    if alone and (jump := largest(result.jumps)):
        _annotate(ax, result, jump.time, jump.size, result.loss[jump.step], colour)


def draw_limit(ax: Axes, limit: Limit, label: str, alone: bool, **style: Any) -> None:
    style = {"drawstyle": "default"} | style
    colour = draw_curve(ax, limit.problem.horizon, limit.loss, label, **style)
    ax.fill_between(limit.times, limit.low, limit.high, color=colour, alpha=0.25, lw=0)
    if alone and limit.jumps:
        jump = max(limit.jumps, key=lambda jump: jump.size.value)
        after = limit.loss[
            min(int(np.searchsorted(limit.times, jump.time.high)), len(limit.loss) - 1)
        ]
        _annotate(ax, limit, jump.time.value, jump.size.value, after, colour)


def _annotate(ax: Axes, result: Curve, time: float, size: float, after: float, colour: Any) -> None:
    late = time > 0.6 * result.problem.horizon
    ax.annotate(
        f"jump of {size:.3f}\nat t = {time:.4g}",
        (time, after - size / 2),
        xytext=(-8 if late else 8, 0),
        textcoords="offset points",
        ha="right" if late else "left",
        color=colour,
    )


def draw_study(ax: Axes, study: Study, label: str, **style: Any) -> None:
    colour = draw_curve(ax, study.problem.horizon, study.mean, label, **style)
    kept = kept_points(study.mean)
    for low, high in ((0.025, 0.975), (0.25, 0.75)):
        under, over = study.quantiles([low, high])[:, kept]
        ax.fill_between(study.times[kept], under, over, step="post", color=colour, alpha=0.18, lw=0)


def draw_fan(ax: Axes, study: Study) -> None:
    """Draw some of the replicates' curves, from the best to the worst."""
    for loss in study._own("absorbed")[_fan_replicates(study)] / study._population:
        draw_curve(ax, study.problem.horizon, loss, "", color="0.45", lw=0.4, zorder=0)


def _fan_replicates(study: Study) -> Counts:
    """Choose replicates at evenly spaced probabilities, from the best to the worst."""
    order = np.argsort(study.final_losses)
    if study.tail is None:
        return order[evenly_spaced(study.replicates, _FAN)]
    # The very worst replicate has next to no weight, so the fan ends at the level of the tail.
    cumulative = np.cumsum(study.weights[order])
    ranks = np.searchsorted(cumulative, np.linspace(0, study.tail, _FAN) * cumulative[-1])
    return order[np.unique(ranks)]


def draw_tail(ax: Axes, study: Study) -> None:
    """Draw the histogram of the final losses, with their quantile and expected shortfall."""
    heights = study.weights if study.tail is None else study.weights / study.weights.sum()
    ax.hist(study.final_losses, 40, weights=heights, orientation="horizontal", log=True, alpha=0.6)
    marked = study._tail_estimates(study._main_level)
    for (name, estimate), style in zip(marked.items(), ("--", "-"), strict=True):
        ax.axhline(
            estimate.value,
            color="crimson",
            ls=style,
            label=f"{name.replace('_', ' ')}: {estimate.value:.3g}",
        )
    ax.set(xlabel="replicates" if study.tail is None else "probability", ylabel="final loss")
    if study.tail is not None:
        ax.set_xlim(left=max(ax.get_xlim()[0], _LEAST_BAR * (1 - study.tail)))
    legend(ax)
