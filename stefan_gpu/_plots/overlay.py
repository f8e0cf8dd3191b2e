"""One picture of one or several results."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._base.errors import ParameterError
from .._base.types import PathLike
from .._model.common import Random
from .._results.reports import Report
from .._results.runs import Result, Run, Solution, Tree
from .._results.studies import Study
from .curves import draw_solution, draw_study, draw_tail
from .figures import new_figure, save_figure
from .reports import REPORTS, draw_curves


def _description(result: Result) -> str:
    text = f"α = {result.problem.alpha:g}"
    if hasattr(result.problem.driver, "hurst"):
        text += f", H = {result.problem.driver.hurst:g}"
    if isinstance(result, Tree):
        return f"{text}, {result.scheme} tree, {result.steps:,} steps"
    assert isinstance(result, Run | Study)
    text += f", {result.scheme}, {result.particles:,} particles, {result.steps:,} steps"
    if isinstance(result, Study):
        text += f"\nmean of {result.replicates:,} replicates, with the middle 50% and 95%"
    return text


def plot(
    results: Sequence[Result],
    path: PathLike | None = None,
    *,
    ax: Axes | None = None,
    labels: Sequence[str] | None = None,
) -> Figure:
    """Overlays loss curves, or reports of one kind. A given `ax` gets a report's first panel."""
    kinds = {r.kind if isinstance(r, Report) else "loss curve" for r in results}
    if len(kinds) > 1:
        raise ParameterError(f"cannot overlay a {' and a '.join(sorted(kinds))}: plot each alone")
    panels, draw = REPORTS.get(kinds.pop(), (1, draw_curves))
    alone = len(results) == 1 and ax is None
    if alone and isinstance(results[0], Study) and isinstance(results[0].problem.common, Random):
        panels = 2
    figure: Any
    figure, axes = new_figure(panels) if ax is None else (ax.figure, [ax])
    for i, result in enumerate(results):
        # A user's label is plain text, which neither $ nor a leading _ may change.
        label = (
            "\u200b" * labels[i].startswith("_") + labels[i].replace("$", r"\$") if labels else ""
        )
        if isinstance(result, Report):
            draw(axes, result, f"{label}: " if label else "")
        elif isinstance(result, Study):
            draw_study(axes[0], result, label or _description(result))
            if len(axes) > 1:
                draw_tail(axes[0], axes[1], result)
        else:
            assert isinstance(result, Solution)
            draw_solution(axes[0], result, label or _description(result), alone)
    if alone and not isinstance(results[0], Report):
        axes[0].set_title(axes[0].get_legend_handles_labels()[1][0], fontsize="medium")
    else:
        for panel in axes:
            if panel.get_legend_handles_labels()[0]:
                panel.legend(fontsize="small", frameon=False)
    return save_figure(figure, path)
