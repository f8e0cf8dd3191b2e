"""One picture of one or several results."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._base import checks
from .._base.errors import ParameterError, one_line
from .._base.types import PathLike
from .._model.network.labels import counted
from .._model.network.network import Network
from .._model.problem import Model, common_of, feedback_of
from .._results.limits import Limit
from .._results.reports import Report
from .._results.runs import Result, Run, Solution, Tree
from .._results.studies import Study
from .curves import draw_fan, draw_limit, draw_solution, draw_study, draw_tail
from .figures import given_axes, legend, new_figure, save_figure
from .nodes import draw_nodes
from .reports import REPORTS, draw_curves


def _problem_text(problem: Model) -> str:
    if isinstance(problem, Network):
        return counted(len(problem.labels), "node")
    text = f"α = {problem.alpha:g}"
    if hasattr(problem.driver, "hurst"):
        text += f", H = {problem.driver.hurst:g}"
    feedback = feedback_of(problem)
    if feedback.shape.table is not None:
        text += f", f = {feedback.shape.table.__name__}"
    if feedback.delay is not None:
        text += ", delayed"
    return text


def _description(result: Result) -> str:
    text = _problem_text(result.problem)
    if isinstance(result, Limit):
        return f"{text}, the limit in continuous time, with its band"
    if isinstance(result, Tree):
        return f"{text}, {result.scheme} tree, {result.steps:,} steps"
    assert isinstance(result, Run | Study)
    size = counted(result.particles, "path" if result.sampling == "conditional" else "particle")
    if isinstance(result.problem, Network):
        size += " each"
    text += f", {result.scheme}, {size}, {result.steps:,} steps"
    if isinstance(result, Study):
        mean = "mean" if result.tail is None else "weighted mean"
        text += f"\n{mean} of {result.replicates:,} replicates, with the middle 50% and 95%"
    return text


def _checked_style(style: dict[str, Any]) -> dict[str, Any]:
    try:
        style = normalize_kwargs(style, Line2D)
        Line2D([], []).set(**style)
    except (AttributeError, TypeError, ValueError) as error:
        raise ParameterError(
            f"plot takes matplotlib's line keywords, such as color and linestyle, got "
            f"{checks.shown(style)} ({one_line(error)})"
        ) from None
    return style


def plot(
    results: Sequence[Result],
    path: PathLike | None = None,
    *,
    ax: Axes | None = None,
    labels: Sequence[str] | None = None,
    **style: Any,
) -> Figure:
    """Overlays loss curves, or reports of one kind. A given `ax` gets a report's first panel."""
    kinds = {r.kind if isinstance(r, Report) else "loss curve" for r in results}
    if len(kinds) > 1:
        raise ParameterError(f"cannot overlay a {' and a '.join(sorted(kinds))}: plot each alone")
    panels, draw = REPORTS.get(kinds.pop(), (1, draw_curves))
    style = _checked_style(style)
    alone = len(results) == 1 and ax is None
    if alone and isinstance(results[0], Study) and common_of(results[0].problem).is_random:
        panels = 2
    figure, axes = new_figure(panels, shown=path is None) if ax is None else given_axes(ax, 1)
    shows_nodes = len(results) == 1 and not labels and isinstance(results[0].problem, Network)
    shows_nodes = shows_nodes and not isinstance(results[0], Report)
    if shows_nodes:
        labels, style = ["total"], {"linewidth": 2.2, "zorder": 3} | style
    for result, label in zip(results, labels or [""] * len(results), strict=True):
        if isinstance(result, Report):
            draw(axes, result, f"{label}: " if label else "", **style)
        elif isinstance(result, Study):
            draw_study(axes[0], result, label or _description(result), **style)
            if len(axes) > 1:
                if not shows_nodes:  # The worst replicates would dwarf the nodes' mean curves.
                    draw_fan(axes[0], result)
                    axes[1].sharey(axes[0])
                draw_tail(axes[1], result)
        elif isinstance(result, Limit):
            draw_limit(axes[0], result, label or _description(result), alone, **style)
        else:
            assert isinstance(result, Solution)
            draw_solution(axes[0], result, label or _description(result), alone, **style)
    is_titled = alone and not isinstance(results[0], Report)
    if is_titled:
        axes[0].set_title(_description(results[0]), fontsize="medium")
    if (labels or not is_titled) and not shows_nodes:
        for panel in axes:
            legend(panel)
    if shows_nodes:
        legend(axes[0], draw_nodes(axes[0], results[0]))
    return save_figure(figure, path)
