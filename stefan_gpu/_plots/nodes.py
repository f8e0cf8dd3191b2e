"""The curves of a network's nodes."""

from itertools import cycle

import matplotlib
import numpy as np
from matplotlib.axes import Axes

from .._base.types import Floats
from .._results.runs import Result, Run
from .._results.studies import Study
from .curves import draw_curve

MOST_CURVES = 8  # of nodes, which is about as many as colours can tell apart


def draw_node_curves(ax: Axes, horizon: float, labels: list[str], curves: Floats) -> None:
    """Draw thin curves, in the colours that follow that of the total."""
    colours = matplotlib.rcParams["axes.prop_cycle"].by_key().get("color", [])[1:] or ["0.4"]
    for label, curve, colour in zip(labels, curves, cycle(colours)):
        # Matplotlib reads "$" as mathematics, and hides a label that starts with an underscore.
        text = f"node {label}" if label.isdigit() or label.startswith("_") else label
        draw_curve(ax, horizon, curve, text.replace("$", r"\$"), color=colour, lw=1.0)


def draw_nodes(ax: Axes, result: Result) -> str | None:
    """Draw every node's curve, or those of the most endangered. Return the legend's title."""
    assert isinstance(result, Run | Study)
    failures, labels = result._failures, result._failures.network.labels
    chosen, title = list(range(len(labels))), None
    if len(labels) > MOST_CURVES:
        losses = failures.mean_losses()
        chosen = [node for node in failures.most_endangered(MOST_CURVES).tolist() if losses[node]]
        title = f"the total, and the {len(chosen)} most endangered of {len(labels):,} nodes"
    curves = failures.mean_curves(np.array(chosen, np.int64))
    draw_node_curves(ax, result.problem.horizon, [str(labels[node]) for node in chosen], curves)
    return title if chosen else None
