"""The panels of each kind of report."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._results.reports import Report, Validation
from .curves import draw_curve
from .figures import log_axis

_MARKED: dict[str, Any] = {"marker": "o", "markersize": 4}


def _bars(ax: Axes, table: dict[str, Any], x: str, y: str, **style: Any) -> None:
    errors = np.abs([table[y] - table[f"{y}_low"], table[f"{y}_high"] - table[y]])
    ax.errorbar(table[x], table[y], errors, capsize=2, **_MARKED | style)
    ax.set(xlabel=x.replace("_", " "), ylabel=y.replace("_", " "))


def _draw_variance(axes: list[Axes], report: Report, prefix: str, **style: Any) -> None:
    for method in dict.fromkeys(report.table["sampling"].tolist()):
        rows = {k: v[report.table["sampling"] == method] for k, v in report.table.items()}
        slope = report.estimates.get(f"slope_{method}")
        label = prefix + method + (f", slope {slope.value:.2f}" if slope else "")
        _bars(axes[0], rows, "particles", "variance", label=label, **style)
        for ax in axes[1:]:
            ax.plot(rows["particles"], rows["efficiency"], **_MARKED | style)
            ax.set(xlabel="particles", ylabel="variance × seconds (lower is better)")
    for ax in axes:
        log_axis(ax, report.table["particles"])
        ax.set_yscale("log" if report.table["variance"].any() else "linear")


def _draw_convergence(axes: list[Axes], report: Report, prefix: str, **style: Any) -> None:
    limit, table = report.estimates["limit"], report.table
    _bars(axes[0], table, "steps", "final_loss", label=f"{prefix}final loss", **style)
    if np.isfinite(limit.low):
        colour = axes[0].lines[-1].get_color()
        axes[0].axhline(
            limit.value, color=colour, ls="--", label=f"{prefix}limit {limit.value:.5g}"
        )
        axes[0].axhspan(limit.low, limit.high, color=colour, alpha=0.15, lw=0)
    for ax in axes[1:]:
        sizes = {k: v * np.sign(table["change"]) for k, v in table.items() if "change" in k}
        label = f"{prefix}order {report.estimates['order'].value:.2f}"
        _bars(ax, table | sizes, "steps", "change", label=label, **style)
        ax.set(ylabel="change from the coarser grid")
        ax.set_yscale("log" if np.any(table["change"][1:]) else "linear")
    for ax in axes:
        log_axis(ax, table["steps"])


def draw_curves(axes: list[Axes], report: Report, prefix: str, **style: Any) -> None:
    for i, (label, curve) in enumerate(report.curves.items()):
        dashes = {"linestyle": "--"} if i and isinstance(report, Validation) else {}
        draw_curve(axes[0], report.problem.horizon, curve, prefix + label, **style | dashes)


def _draw_sweep(axes: list[Axes], report: Report, prefix: str, **style: Any) -> None:
    draw_curves(axes, report, prefix, **style)
    varied = next(iter(report.table))
    table = {k: v[np.argsort(report.table[varied])] for k, v in report.table.items()}
    for ax, quantity in zip(axes[1:], ("final_loss", "jump_time"), strict=False):
        _bars(ax, table, varied, quantity, **style)


def _draw_critical(axes: list[Axes], report: Report, prefix: str, **style: Any) -> None:
    found, ax = report.estimates["critical_alpha"], axes[0]
    label = f"{prefix}mean {found.value:.4g}"
    colour = ax.ecdf(report.table["alpha"], label=label, **style).get_color()
    if np.isfinite(found.low):
        ax.axvspan(found.low, found.high, color=colour, alpha=0.15, lw=0)
    ax.set(xlabel="alpha", ylabel="share of replicates that blow up")


# Each kind of report: its panels, and what draws them.
REPORTS: dict[str, tuple[int, Callable[..., None]]] = {
    "variance_study": (2, _draw_variance),
    "convergence_study": (2, _draw_convergence),
    "sweep": (3, _draw_sweep),
    "critical_alpha": (1, _draw_critical),
    "validate": (1, draw_curves),
}
