"""The curves of a network's nodes."""

from itertools import cycle
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes

from .._base.types import Floats
from .._results.limits import Limit
from .._results.runs import Result, Run
from .._results.studies import Study
from .curves import draw_curve

MOST_CURVES = 8  # of nodes, which is about as many as colours can tell apart


def draw_node_curves(
    ax: Axes, horizon: float, labels: list[str], curves: Floats, **style: Any
) -> None:
    """Draw thin curves, in the colours that follow that of the total."""
    colours = matplotlib.rcParams["axes.prop_cycle"].by_key().get("color", [])[1:] or ["0.4"]
    for label, curve, colour in zip(labels, curves, cycle(colours)):
        # Matplotlib reads "$" as mathematics, and hides a label that starts with an underscore.
        text = f"node {label}" if label.isdigit() or label.startswith("_") else label
        draw_curve(ax, horizon, curve, text.replace("$", r"\$"), color=colour, lw=1.0, **style)


def draw_nodes(ax: Axes, result: Result) -> str | None:
    """Draw every node's curve, or those of the most endangered. Return the legend's title."""
    assert isinstance(result, Run | Study | Limit)
    labels = result.problem.labels
    chosen, title = list(range(len(labels))), None
    if len(labels) > MOST_CURVES:
        chosen = _most_endangered(result)
        title = f"the total, and the {len(chosen)} most endangered of {len(labels):,} nodes"
    shown = [labels[node] for node in chosen]
    style = {"drawstyle": "default"} if isinstance(result, Limit) else {}
    draw_node_curves(
        ax, result.problem.horizon, list(map(str, shown)), result.node_curves(shown), **style
    )
    return title if chosen else None


def _most_endangered(result: Run | Study | Limit) -> list[int]:
    """Return the nodes with the highest losses, but none without a loss."""
    if isinstance(result, Limit):
        losses = np.array([found.value for found in result.node_losses])
        order = np.argsort(-losses, kind="stable")[:MOST_CURVES]
    else:
        failures = result._failures
        losses, order = failures.mean_losses(), failures.most_endangered(MOST_CURVES)
    return [node for node in order.tolist() if losses[node]]
