"""Pictures of results. They are drawn without pyplot, so no display is needed."""

import io
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ._errors import ParameterError
from ._files.atomic import PLOT_SUFFIXES, suffix_of, writing
from ._jumps import largest
from ._quantiles import Floats
from ._results import PathLike, Result, Run, Solution, Tree
from ._study_results import Report, Study, Validation

_MAX_POINTS = 4096  # of a drawn curve


class _Picture(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show it, though pyplot does not know of it."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def new_figure(columns: int = 1, rows: int = 1) -> tuple[Figure, list[Axes]]:
    width = 6.4 if columns == 1 else 5.0 * columns
    figure = _Picture(figsize=(width, 3.9 * rows), dpi=110, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for ax in axes:
        ax.grid(alpha=0.25)
        ax.locator_params(axis="x", nbins=5)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save_figure(figure: Figure, path: PathLike | None) -> Figure:
    if path is not None:
        suffix = suffix_of(path, PLOT_SUFFIXES)
        with writing(path) as file:
            figure.savefig(file, format=suffix[1:])
    return figure


def _kept(curve: Floats) -> Any:
    """Enough of a loss curve's points to draw it, with both ends of every jump."""
    if len(curve) <= _MAX_POINTS:
        return slice(None)
    even = np.linspace(0, len(curve) - 1, _MAX_POINTS).astype(int)
    rising = np.searchsorted(curve, np.linspace(curve[0], curve[-1], _MAX_POINTS))
    return np.unique(np.concatenate([even, rising, rising - 1]).clip(0, len(curve) - 1))


def _draw_curve(ax: Axes, horizon: float, loss: Floats, label: str, **style: Any) -> Any:
    kept = _kept(loss)
    times, values = np.linspace(0, horizon, len(loss))[kept], loss[kept]
    # Starting from 0 shows a jump at t = 0.
    (line,) = ax.step(np.append(0, times), np.append(0, values), where="post", label=label, **style)
    ax.set(xlabel="time $t$", ylabel=r"loss $L_t = \Lambda_t / \alpha$")
    return line.get_color()


def _draw_solution(ax: Axes, result: Solution, label: str, alone: bool) -> None:
    colour = _draw_curve(ax, result.problem.horizon, result.loss, label)
    if alone and (jump := largest(result.jumps)):
        late = jump.time > 0.6 * result.problem.horizon
        ax.annotate(
            f"jump of {jump.size:.3f}\nat t = {jump.time:.4g}",
            (jump.time, result.loss[jump.step] - jump.size / 2),
            xytext=(-8 if late else 8, 0),
            textcoords="offset points",
            ha="right" if late else "left",
            color=colour,
        )


def _draw_study(ax: Axes, study: Study, label: str) -> None:
    colour = _draw_curve(ax, study.problem.horizon, study.mean, label)
    kept = _kept(study.mean)
    for low, high in ((0.025, 0.975), (0.25, 0.75)):
        under, over = study.quantiles([low, high])[:, kept]
        ax.fill_between(study.times[kept], under, over, step="post", color=colour, alpha=0.18, lw=0)


def _bars(ax: Axes, table: dict[str, Any], x: str, y: str, **style: Any) -> None:
    errors = np.abs([table[y] - table[f"{y}_low"], table[f"{y}_high"] - table[y]])
    ax.errorbar(table[x], table[y], errors, marker="o", markersize=4, capsize=2, **style)
    ax.set(xlabel=x.replace("_", " "), ylabel=y.replace("_", " "))


def log_axis(ax: Axes, counts: Any) -> None:
    """A logarithmic x axis with its ticks at these counts, or at some of them."""
    ticks = np.unique(counts).tolist()
    ticks = ticks[:: -(-len(ticks) // 6)]
    ax.set_xscale("log")
    ax.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
    ax.set_xticks([], minor=True)


def _draw_variance(axes: list[Axes], report: Report, prefix: str) -> None:
    for method in dict.fromkeys(report.table["sampling"].tolist()):
        rows = {k: v[report.table["sampling"] == method] for k, v in report.table.items()}
        slope = report.estimates.get(f"slope_{method}")
        label = prefix + method + (f", slope {slope.value:.2f}" if slope else "")
        _bars(axes[0], rows, "particles", "variance", label=label)
        for ax in axes[1:]:
            ax.plot(rows["particles"], rows["efficiency"], "o-", markersize=4)
            ax.set(xlabel="particles", ylabel="variance × seconds (lower is better)")
    for ax in axes:
        log_axis(ax, report.table["particles"])
        ax.set_yscale("log" if report.table["variance"].any() else "linear")


def _draw_convergence(axes: list[Axes], report: Report, prefix: str) -> None:
    limit, table = report.estimates["limit"], report.table
    _bars(axes[0], table, "steps", "final_loss", label=f"{prefix}final loss")
    if np.isfinite(limit.low):
        colour = axes[0].lines[-1].get_color()
        axes[0].axhline(
            limit.value, color=colour, ls="--", label=f"{prefix}limit {limit.value:.5g}"
        )
        axes[0].axhspan(limit.low, limit.high, color=colour, alpha=0.15, lw=0)
    for ax in axes[1:]:
        sizes = {k: v * np.sign(table["change"]) for k, v in table.items() if "change" in k}
        label = f"{prefix}order {report.estimates['order'].value:.2f}"
        _bars(ax, table | sizes, "steps", "change", label=label)
        ax.set(ylabel="change from the coarser grid")
        ax.set_yscale("log" if np.any(table["change"][1:]) else "linear")
    for ax in axes:
        log_axis(ax, table["steps"])


def _draw_curves(axes: list[Axes], report: Report, prefix: str) -> None:
    for i, (label, curve) in enumerate(report.curves.items()):
        style = "--" if i and isinstance(report, Validation) else "-"
        _draw_curve(axes[0], report.problem.horizon, curve, prefix + label, ls=style)


def _draw_sweep(axes: list[Axes], report: Report, prefix: str) -> None:
    _draw_curves(axes, report, prefix)
    varied = next(iter(report.table))
    table = {k: v[np.argsort(report.table[varied])] for k, v in report.table.items()}
    for ax, quantity in zip(axes[1:], ("final_loss", "jump_time"), strict=False):
        _bars(ax, table, varied, quantity)


def _draw_critical(axes: list[Axes], report: Report, prefix: str) -> None:
    found, ax = report.estimates["critical_alpha"], axes[0]
    colour = ax.ecdf(report.table["alpha"], label=f"{prefix}mean {found.value:.4g}").get_color()
    if np.isfinite(found.low):
        ax.axvspan(found.low, found.high, color=colour, alpha=0.15, lw=0)
    ax.set(xlabel="alpha", ylabel="share of replicates that blow up")


# Each kind of report: its panels, and what draws them.
_REPORTS: dict[str, tuple[int, Callable[[list[Axes], Report, str], None]]] = {
    "variance_study": (2, _draw_variance),
    "convergence_study": (2, _draw_convergence),
    "sweep": (3, _draw_sweep),
    "critical_alpha": (1, _draw_critical),
    "validate": (1, _draw_curves),
}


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
    panels, draw = _REPORTS.get(kinds.pop(), (1, _draw_curves))
    figure: Any
    figure, axes = new_figure(panels) if ax is None else (ax.figure, [ax])
    alone = len(results) == 1 and ax is None
    for i, result in enumerate(results):
        # A user's label is plain text, which neither $ nor a leading _ may change.
        label = (
            "\u200b" * labels[i].startswith("_") + labels[i].replace("$", r"\$") if labels else ""
        )
        if isinstance(result, Report):
            draw(axes, result, f"{label}: " if label else "")
        elif isinstance(result, Study):
            _draw_study(axes[0], result, label or _description(result))
        else:
            assert isinstance(result, Solution)
            _draw_solution(axes[0], result, label or _description(result), alone)
    if alone and not isinstance(results[0], Report):
        axes[0].set_title(axes[0].get_legend_handles_labels()[1][0], fontsize="medium")
    else:
        for panel in axes:
            if panel.get_legend_handles_labels()[0]:
                panel.legend(fontsize="small", frameon=False)
    return save_figure(figure, path)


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
    profiles.legend(fontsize="small", frameon=False)

    horizon = result.problem.horizon
    strips = np.concatenate([[0], (times[1:] + times[:-1]) / 2, [horizon]])
    mesh = field.pcolormesh(
        strips, density.edges, density.values[rows].T, cmap="Blues", rasterized=True
    )
    figure.colorbar(mesh, ax=field, label="$u(t, x)$")
    kept = _kept(result.loss)
    front = result.times[kept], result.boundary[kept]
    field.step(*front, where="post", color="crimson", label=r"front $\Lambda_t$")
    field.set(xlabel="time $t$", ylabel="$x$")
    field.grid(False)
    field.legend(fontsize="small", frameon=False, loc="upper left")
    return save_figure(figure, path)
