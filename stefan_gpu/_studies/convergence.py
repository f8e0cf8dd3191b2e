"""The final loss against the step count, on nested paths."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from .._base import checks
from .._base.errors import ParameterError
from .._base.progress import Progress
from .._base.types import Floats, PathLike, Seed
from .._model import defaults
from .._model.problem import Problem, common_of, feedback_of, noise_of, recorded
from .._model.settings import checked_settings
from .._results import estimates
from .._results.estimates import Estimate
from .._results.reports import Report, table_of
from .._results.runs import announced
from .grid_sharing import SampledGrids
from .off_grid import off_grid
from .session import checked_replicates, session, study_seed


def _checked_levels(steps: Any) -> list[int]:
    listed = checks.several("steps", steps, 3)
    levels = sorted(checks.count("steps", level, 1, checks.MAX_STEPS) for level in listed)
    ratio = levels[1] // levels[0]
    if ratio.bit_count() != 1 or any(fine != ratio * coarse for coarse, fine in pairwise(levels)):
        raise ParameterError(
            "paths nest only if steps grows by one power of two each time, as in 100, 200, 400, "
            f"got {checks.shown(levels)}"
        )
    return levels


def _orders(levels: Floats, means: Floats) -> Floats:
    changes = np.diff(means)
    return -estimates.slopes(levels[1:], changes * np.sign(changes[:, -1:]))


def _limits(levels: Floats, means: Floats, order: float | None) -> Floats:
    """Adds to the finest level the geometric series of the changes still to come."""
    growth = (levels[1] / levels[0]) ** (_orders(levels, means) if order is None else order)
    return means[:, -1] + (means[:, -1] - means[:, -2]) / np.where(growth > 1, growth - 1, np.nan)


def _richardson(levels: Floats, losses: Floats, order: float | None, confidence: float) -> Estimate:
    """Widens the interval by the estimate's drift, since the error is no pure power law."""
    limit = estimates.of_means(lambda means: _limits(levels, means, order), losses, confidence)
    means = losses.mean(axis=0)[None]
    with np.errstate(all="ignore"):
        if order is None and len(levels) == 3:
            earlier = means[0, -1]  # Nothing is left to check the fit by.
        else:
            earlier = _limits(levels[:-1], means[:, :-1], order)[0]
    drift = abs(limit.value - float(earlier if np.isfinite(earlier) else means[0, -1]))
    return replace(limit, low=limit.low - drift, high=limit.high + drift)


def _spanning(limit: Estimate, low: float, high: float) -> Estimate:
    """Widen an interval to take in these ends. An unknown interval stays unknown."""
    return replace(
        limit, low=float(np.minimum(limit.low, low)), high=float(np.maximum(limit.high, high))
    )


def _has_unsettled_order(problem: Problem, monitoring: str) -> bool:
    """Say whether the order approaches the Hurst index too slowly for the drift to show it.

    A delay or a given path brings a time scale of its own, on which grid monitoring has a large
    error of the next order.
    """
    has_time_scale = feedback_of(problem).delay is not None or common_of(problem).is_given
    return has_time_scale and monitoring == "grid" and noise_of(problem).has_law


def _with_grid_errors(
    limit: Estimate, levels: Floats, means: Sequence[Estimate], errors: Floats, order: float
) -> Estimate:
    """Widen the interval for errors on each grid that follow no power of the step.

    The fitted order cannot be trusted then. So the interval takes in every limit that the two
    finest grids allow, within their `errors`, at any order from `order` upwards.
    """
    coarse, fine = means[-2:]
    change = fine.value - coarse.value + np.array([-1, 1]) * (errors[-2] + errors[-1])
    to_come = np.append(change / ((levels[1] / levels[0]) ** order - 1), 0.0)
    low, high = fine.low - errors[-1] + to_come.min(), fine.high + errors[-1] + to_come.max()
    return _spanning(limit, low, high)


def convergence_study(
    problem: Problem,
    replicates: int = defaults.REPLICATES,
    particles: int | None = None,
    steps: Sequence[int] = defaults.CONVERGENCE_STEPS,
    *,
    order: float | None = None,
    seed: Seed | None = None,
    confidence: float = defaults.CONFIDENCE,
    folder: PathLike | None = None,
    client: Any = None,
    progress: Progress = None,
    **options: Any,
) -> Report:
    """Measure how the loss changes as the time grid is refined.

    Every grid is given the same paths, so the changes between grids have little sampling noise.
    The exception is a `Sampler` whose process is found to depend on the grid, as that of an Euler
    scheme does. Each grid then has its own paths, the intervals are wider, and a note says so.

    Parameters
    ----------
    problem : Problem
        The problem to simulate.
    replicates : int, default 32
        The number of replicates on each grid, at least 2.
    particles : int, optional
        The number of particles in each replicate, as in `simulate`.
    steps : sequence of int, default (128, 256, 512, 1024, 2048)
        The numbers of steps of three or more grids. Each must be the previous one times the same
        power of two.
    order : float, optional
        The order of convergence to use for the extrapolation, if you know it. By default the
        fitted order is used.
    seed, confidence, folder, client, progress : optional
        The options that all studies share. See `replicate`.
    **options
        Options of a run, such as ``sampling`` and ``monitoring``. See `simulate`.

    Returns
    -------
    Report
        Its table has a row for each grid, with ``steps``, ``final_loss``, its ``change`` from the
        previous grid, ``jump_time`` and ``jump_size``. Its estimates are the fitted ``order`` and
        the extrapolated ``limit`` of the final loss. They are NaN, and a note says why, if the
        changes are lost in noise or do not shrink.

    Raises
    ------
    ParameterError
        If the grids do not nest, or another argument is invalid. The other errors are those of
        `replicate`.

    Warns
    -----
    UserWarning
        If a delay or a shock falls between the grid times. The error then follows no power of the
        step size, so the fitted order is unreliable, and the interval of the limit is widened.

    See Also
    --------
    solve : Choose the grids automatically, and estimate the other errors too.
    variance_study : Measure the sampling error.

    Notes
    -----
    The order is the least-squares slope of the logarithm of the changes against that of the step
    size. The limit is found by Richardson extrapolation, and keeps the bias of the finite number
    of particles. See :doc:`/methods/intervals` for the intervals.

    Examples
    --------
    >>> import stefan_gpu as sg
    >>> from scipy import stats
    >>> problem = sg.Problem(alpha=0.5, initial=stats.gamma(2, scale=1 / 3), horizon=0.02)
    >>> report = sg.convergence_study(
    ...     problem, 8, particles=4096, steps=[64, 128, 256], sampling="conditional", seed=1
    ... )
    >>> print(f"order {report.estimates['order']:.1f}, limit {report.estimates['limit']:.3f}")
    order 0.4, limit 0.076
    """
    problem = recorded(problem)
    replicates, levels = checked_replicates(replicates, 2), _checked_levels(steps)
    confidence, seed = checks.fraction("confidence", confidence), study_seed(seed, folder)
    order = None if order is None else checks.positive("order", order)
    finest = checked_settings(
        problem, replicates, particles=particles, steps=levels[-1], seed=seed, **options
    )
    # Paths that do not nest by their construction are read off the finest grid.
    nested = noise_of(problem).is_local
    if common_of(problem).uses_fft:
        finest = replace(finest, common_steps=levels[-1])
    runs = {
        f"steps-{n}": (problem, replace(finest, steps=n, stride=1 if nested else levels[-1] // n))
        for n in levels
    }
    arguments = finest.options() | {"steps": levels}
    sampled = None
    if noise_of(problem).method == "sampled":
        sampled = SampledGrids(problem, [settings for _, settings in runs.values()])

    rows, curves = [], {}
    finals: list[Floats] = []
    means: list[Estimate] = []
    with session("convergence", folder, client, progress) as work:
        work.claim("convergence_study", problem, arguments)
        if sampled:
            studies = sampled.studies(work, replicates, confidence)
        else:
            studies = work.studies(runs, replicates, confidence)
        for study in studies:
            change = study.final_losses - (finals[-1] if finals else math.nan)
            finals.append(study.final_losses)
            means.append(study.final_loss)
            curves[f"{study.steps} steps"] = study.mean
            rows.append(
                {"steps": study.steps}
                | study.final_loss.columns("final_loss")
                | estimates.mean(change, confidence, 1 / study.particles).columns("change")
                | study.jump_time.columns("jump_time")
                | study.jump_size.columns("jump_size")
            )
    table, losses, grid = table_of(rows), np.transpose(finals), np.array(levels, float)
    resolved = (table["change_low"][1:] > 0).all() or (table["change_high"][1:] < 0).all()
    fitted = estimates.of_means(lambda means: _orders(grid, means), losses, confidence)
    limit, caution = _richardson(grid, losses, order, confidence), ""
    if _has_unsettled_order(problem, finest.monitoring):
        # The limit lies between those at the fitted order and at the order that it tends to.
        settled = _richardson(grid, losses, noise_of(problem).hurst, confidence)
        limit = _spanning(limit, settled.low, settled.high)
        if resolved and fitted.low > 0:
            at_fitted = _richardson(grid, losses, None, confidence).value
            limit = _spanning(limit, at_fitted, at_fitted)
    misplaced = off_grid(study, levels)
    if misplaced.notes:
        # No error shrinks more slowly than a step's noise does. A user's paths count as diffusive.
        noise = noise_of(problem)
        slowest = min(order or math.inf, noise.hurst if noise.has_law else 0.5)
        limit = _with_grid_errors(limit, grid, means, misplaced.errors, slowest)
    if sampled:
        limit = sampled.widened(limit)
    if not resolved:
        fitted, caution = (
            Estimate(math.nan),
            "The changes between grids are lost in noise or change sign",
        )
    elif order is None and not (fitted.low > 0 and 0 <= limit.value <= 1):
        caution = "The changes between grids do not clearly shrink"
    if caution:
        limit = limit if order else Estimate(math.nan)
        caution += (
            f", so a fit would be unreliable and there is no {'order' if order else 'limit'}: "
            "add particles or replicates, or use other steps."
        )
    remarks = ((caution,) if caution else ()) + (sampled.notes if sampled else ())
    report = Report(
        problem=problem,
        kind="convergence_study",
        options=arguments | {"replicates": replicates, "order": order, "confidence": confidence},
        backend=work.backend,
        table=table,
        estimates={"order": fitted, "limit": estimates.within(limit, 0, 1)},
        curves=curves,
        notes=(*remarks, *misplaced.notes, *study.notes),
    )
    return announced(report, misplaced.notes + study.notes)
