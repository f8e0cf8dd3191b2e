"""The alpha from which a blow-up occurs."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._base import checks
from .._base.errors import ParameterError
from .._base.progress import Progress, silent
from .._base.types import PathLike, Seed
from .._model import defaults
from .._model.problem import Problem, feedback_of, recorded
from .._model.settings import checked_settings
from .._results import estimates
from .._results.notes import coarse_mesh, most_needed
from .._results.reports import Report
from .._results.runs import announced
from .opinions import integral_critical_alpha
from .session import checked_replicates, session, study_seed

_DOUBLINGS = 20


def critical_alpha(
    problem: Problem,
    replicates: int = defaults.SWEEP_REPLICATES,
    particles: int | None = None,
    steps: int | None = None,
    *,
    resolution: float = defaults.RESOLUTION,
    seed: Seed | None = None,
    confidence: float = defaults.CONFIDENCE,
    folder: PathLike | None = None,
    client: Any = None,
    progress: Progress = None,
    **options: Any,
) -> Report:
    """Find the smallest alpha for which the loss jumps before the horizon.

    The search is made for each replicate. It doubles ``problem.alpha`` until the loss jumps, and
    then bisects.

    Parameters
    ----------
    problem : Problem
        The problem to study. Its ``alpha`` is only the first guess.
    replicates : int, default 16
        The number of replicates.
    particles : int, optional
        The number of particles in each replicate, as in `simulate`.
    steps : int, optional
        The number of time steps, as in `simulate`.
    resolution : float, default 0.001
        The relative width at which the bisection stops.
    seed, confidence, folder, client, progress : optional
        The options that all studies share. See `replicate`.
    **options
        Options of a run, such as ``sampling`` and ``monitoring``. See `simulate`.

    Returns
    -------
    Report
        Its table has a row for each replicate, with its critical ``alpha`` and the ``jump_time``
        and ``jump_size`` just above it. The estimate ``critical_alpha`` is their mean. If the
        integral equation applies to the problem, ``integral_alpha`` is the critical value for
        continuous time and infinitely many particles. Its interval is the last one of a
        bisection, whose relative width is `resolution`, but not less than 1e-4.

    Raises
    ------
    ParameterError
        If no alpha gives a jump, for example because all the feedback is delayed, or if an
        argument is invalid. The other errors are those of `replicate`.

    Warns
    -----
    UserWarning
        If the grid is too coarse to tell whether the loss jumps.

    See Also
    --------
    sweep : Run a study at each of several values of alpha.

    Notes
    -----
    Jumps are recognised by the rule in :doc:`/methods/jump-rule`, which misses the smallest ones.
    The interval of ``critical_alpha`` includes the width of the bisection, and reaches down to the
    largest alpha at which the grid was fine enough to rule a jump out.

    Examples
    --------
    >>> import stefan_gpu as sg
    >>> driver = sg.FractionalBrownian(0.7, method="bisection")
    >>> problem = sg.Problem(alpha=1.0, initial=0.5, horizon=0.5, driver=driver)
    >>> report = sg.critical_alpha(
    ...     problem, replicates=2, particles=4096, steps=1024, resolution=0.1, seed=1
    ... )
    >>> print(f"{report.estimates['critical_alpha']:.1f}")
    1.0
    """
    problem = recorded(problem)
    replicates = checked_replicates(replicates, 1)
    confidence, seed = checks.fraction("confidence", confidence), study_seed(seed, folder)
    resolution = max(checks.fraction("resolution", resolution), 1e-12)
    settings = checked_settings(
        problem, replicates, particles=particles, steps=steps, seed=seed, **options
    )
    if not feedback_of(problem).instant_share:
        raise ParameterError(
            f"with delay={feedback_of(problem).delay!r} no loss is felt at once, so nothing "
            "blows up for any alpha: give the delay an atom at 0, or sweep alpha"
        )
    start = problem.alpha or 1.0
    low, high = np.zeros(replicates), np.full(replicates, np.inf)
    # `low` had no jump. `clear` had none either, on a mesh that could tell.
    clear, needed = np.zeros(replicates), np.zeros(replicates, np.int64)
    times, sizes = np.full((2, replicates), np.nan)

    with session("critical alpha", folder, client, progress) as work:
        work.claim("critical_alpha", problem, settings.options())
        while (unsettled := low < (1 - resolution) * high).any():
            if low[np.isinf(high)].max(initial=0) >= start * 2**_DOUBLINGS:
                raise ParameterError(
                    f"a replicate has no blow-up for any alpha up to {low.max():g}: raise "
                    "horizon or particles, so that some are absorbed, or use the implicit scheme"
                )
            trials = np.where(np.isinf(high), np.maximum(2 * low, start), (low + high) / 2)
            for alpha in np.unique(trials[unsettled]).tolist():
                chosen = np.flatnonzero(unsettled & (trials == alpha))
                series = work.series(replace(problem, alpha=alpha), settings, f"alpha-{alpha!r}")
                study = work.note(series.study(chosen.tolist(), confidence, silent))
                blown = np.isfinite(study.jump_times)
                low[chosen[~blown]], high[chosen[blown]] = alpha, alpha
                doubts = series.ledger.steps_needed(chosen.tolist())
                needed[chosen[~blown]] = doubts[~blown]
                clear[chosen[~blown & (doubts == 0)]] = alpha
                times[chosen[blown]] = study.jump_times[blown]
                sizes[chosen[blown]] = study.jump_sizes[blown]
                work.meter(min(np.log1p(-low / high).mean() / np.log(resolution), 1.0))

    found = estimates.mean((low + high) / 2, confidence)
    slack = float((high - low).mean()) / 2
    doubt = float((low - clear).mean())
    interval = replace(
        found, low=np.maximum(found.low - slack - doubt, 0).item(), high=found.high + slack
    )
    integral = integral_critical_alpha(problem, found.value, resolution)
    report = Report(
        problem=problem,
        kind="critical_alpha",
        options=settings.options()
        | {"replicates": replicates, "resolution": resolution, "confidence": confidence},
        backend=work.backend,
        table={
            "replicate": np.arange(replicates),
            "alpha": (low + high) / 2,
            "alpha_low": clear,
            "alpha_high": high,
            "jump_time": times,
            "jump_size": sizes,
        },
        estimates={"critical_alpha": interval} | ({"integral_alpha": integral} if integral else {}),
        notes=coarse_mesh(settings.steps, most_needed(needed), "how low the critical alpha is"),
    )
    return announced(report)
