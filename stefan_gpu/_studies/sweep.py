"""Studies across alpha or the Hurst index, with common random numbers."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _checks, _estimates
from .._drivers import Brownian, FractionalBrownian
from .._errors import ParameterError
from .._problem import Problem, checked_problem
from .._progress import Progress, silent
from .._results import PathLike
from .._settings import checked_settings
from .._study_results import Report, table_of
from .session import checked_replicates, session, study_seed

_DOUBLINGS = 20


def _varied(problem: Problem, name: str, value: Any) -> Problem:
    if name == "alpha":
        return replace(problem, alpha=value)
    driver = problem.driver
    if not isinstance(driver, Brownian | FractionalBrownian):
        raise ParameterError(f"{driver!r} has no Hurst index to vary: sweep over alpha")
    return replace(problem, driver=FractionalBrownian(value, driver.volatility, driver.drift))


def sweep(
    problem: Problem,
    replicates: int = 16,
    particles: int | None = None,
    steps: int | None = None,
    *,
    alpha: Sequence[float] | None = None,
    hurst: Sequence[float] | None = None,
    seed: int | None = None,
    confidence: float = 0.95,
    folder: PathLike | None = None,
    client: Any = None,
    progress: Progress = None,
    **options: Any,
) -> Report:
    """Runs the same replicates at each of the values in `alpha`, or of those in `hurst`.

    The other arguments are those of `replicate`.
    """
    if (alpha is None) == (hurst is None):
        raise ParameterError("a sweep varies one of alpha and hurst: pass, say, alpha=[1, 1.5, 2]")
    name, listed = ("alpha", alpha) if hurst is None else ("hurst", hurst)
    values = [_checks.real(name, value) for value in _checks.several(name, listed, 1)]
    replicates = checked_replicates(replicates, 1)
    confidence, seed = _checks.fraction("confidence", confidence), study_seed(seed, folder)
    options |= {"particles": particles, "steps": steps, "seed": seed}
    problems = {f"{name}-{v!r}": _varied(checked_problem(problem), name, v) for v in values}
    runs = {key: (p, checked_settings(p, replicates, **options)) for key, p in problems.items()}
    arguments = next(iter(runs.values()))[1].options() | {name: values}
    arguments |= {"replicates": replicates, "confidence": confidence}

    rows, curves = [], {}
    with session("sweep", folder, client, progress) as work:
        work.claim("sweep", problem, arguments)
        for value, study in zip(values, work.studies(runs, replicates, confidence), strict=True):
            rows.append({name: value})
            for quantity, estimate in study.estimates.items():
                rows[-1] |= estimate.columns(quantity)
            curves[f"{name} = {value:.10g}"] = study.mean
    return Report(
        problem=problem,
        kind="sweep",
        options=arguments,
        backend=work.backend,
        table=table_of(rows),
        curves=curves,
    )


def critical_alpha(
    problem: Problem,
    replicates: int = 16,
    particles: int | None = None,
    steps: int | None = None,
    *,
    resolution: float = 1e-3,
    seed: int | None = None,
    confidence: float = 0.95,
    folder: PathLike | None = None,
    client: Any = None,
    progress: Progress = None,
    **options: Any,
) -> Report:
    """Finds the alpha from which a blow-up occurs by the horizon, for each replicate.

    The search doubles `problem.alpha` until there is one, then bisects to a relative
    `resolution`. The estimate `critical_alpha` is the replicates' mean. The other arguments
    are those of `replicate`.
    """
    replicates = checked_replicates(replicates, 1)
    confidence, seed = _checks.fraction("confidence", confidence), study_seed(seed, folder)
    resolution = max(_checks.fraction("resolution", resolution), 1e-12)
    settings = checked_settings(
        problem, replicates, particles=particles, steps=steps, seed=seed, **options
    )
    start = problem.alpha or 1.0
    low, high = np.zeros(replicates), np.full(replicates, np.inf)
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
                times[chosen[blown]] = study.jump_times[blown]
                sizes[chosen[blown]] = study.jump_sizes[blown]
                work.report(min(np.log1p(-low / high).mean() / np.log(resolution), 1.0))

    found = _estimates.mean((low + high) / 2, confidence)
    slack = float((high - low).mean()) / 2
    return Report(
        problem=problem,
        kind="critical_alpha",
        options=settings.options()
        | {"replicates": replicates, "resolution": resolution, "confidence": confidence},
        backend=work.backend,
        table={
            "replicate": np.arange(replicates),
            "alpha": (low + high) / 2,
            "alpha_low": low,
            "alpha_high": high,
            "jump_time": times,
            "jump_size": sizes,
        },
        estimates={
            "critical_alpha": replace(found, low=found.low - slack, high=found.high + slack)
        },
    )
