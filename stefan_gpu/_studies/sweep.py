"""Studies across one parameter, with common random numbers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

from .._base import checks
from .._base.errors import ParameterError
from .._base.progress import Progress
from .._base.types import PathLike, Seed
from .._model import defaults
from .._model.drivers import Brownian, FractionalBrownian
from .._model.problem import Problem, common_of, feedback_of, recorded
from .._model.settings import checked_settings
from .._results.reports import Report, table_of
from .._results.runs import announced
from .session import checked_replicates, session, study_seed


def _scaled(problem: Problem, scale: float) -> Any:
    """Give the problem's delay this scale. At a scale of 0 a law shrinks to its `loc`."""
    delay = problem.delay
    if isinstance(delay, float):
        return scale
    if hasattr(delay, "icdf") and hasattr(delay, "__mul__"):
        return delay * scale if scale else 0.0
    family = getattr(delay, "dist", None)
    if family is None or hasattr(family, "pmf"):
        if not scale:
            return 0.0
        raise ParameterError(
            f"delay={feedback_of(problem).delay!r} has no scale to vary: use a continuous SciPy law"
        )
    shapes, placement = delay.args[: family.numargs], delay.args[family.numargs :]
    if not scale:
        location = float(placement[0] if placement else delay.kwds.get("loc", 0.0))
        if location < 0:
            raise ParameterError(
                f"at a scale of 0, delay={feedback_of(problem).delay!r} shrinks to its loc of "
                f"{location:g}, which is negative: leave that scale out of the sweep"
            )
        return location
    return family(*shapes, *placement[:1], **delay.kwds | {"scale": scale})


def _part_name(name: str, value: float, varied: Problem) -> str:
    """Name the folder that holds one value's replicates."""
    if name == "delay" and not value and varied.delay:
        return "delay-loc"  # In folders of format 3, "delay-0.0" holds runs without any delay.
    return f"{name}-{value!r}"


def _varied(problem: Problem, name: str, value: Any) -> Problem:
    if name == "alpha":
        return replace(problem, alpha=value)
    if name == "delay":
        return replace(problem, delay=_scaled(problem, checks.non_negative(name, value)))
    if name == "common_volatility":
        if common_of(problem).is_given:
            raise ParameterError(
                "a given common path has no volatility to vary: pass common=Brownian()"
            )
        if checks.non_negative(name, value) == 0:
            return replace(problem, common=None)
        return replace(problem, common=replace(problem.common or Brownian(), volatility=value))
    driver = problem.driver
    if not isinstance(driver, Brownian | FractionalBrownian):
        raise ParameterError(f"{driver!r} has no Hurst index to vary: sweep over alpha")
    return replace(problem, driver=FractionalBrownian(**asdict(driver) | {"hurst": value}))


def sweep(
    problem: Problem,
    replicates: int = defaults.SWEEP_REPLICATES,
    particles: int | None = None,
    steps: int | None = None,
    *,
    alpha: Sequence[float] | None = None,
    hurst: Sequence[float] | None = None,
    common_volatility: Sequence[float] | None = None,
    delay: Sequence[float] | None = None,
    seed: Seed | None = None,
    confidence: float = defaults.CONFIDENCE,
    folder: PathLike | None = None,
    client: Any = None,
    progress: Progress = None,
    **options: Any,
) -> Report:
    """Run a study at each of several values of one parameter.

    Give exactly one of `alpha`, `hurst`, `common_volatility` and `delay`. All the values use the
    same random numbers, so the differences between them have little sampling noise.

    Parameters
    ----------
    problem : Problem
        The problem to vary.
    replicates : int, default 16
        The number of replicates at each value.
    particles : int, optional
        The number of particles in each replicate, as in `simulate`.
    steps : int, optional
        The number of time steps, as in `simulate`.
    alpha : sequence of float, optional
        Values of the feedback strength.
    hurst : sequence of float, optional
        Values of the driver's Hurst index.
    common_volatility : sequence of float, optional
        Values of the volatility of a random common path. The path is Brownian if the problem has
        none, and 0 removes it.
    delay : sequence of float, optional
        Values of a fixed delay. If the problem's delay is a distribution, each value replaces its
        SciPy ``scale``, or multiplies it if it is one of SciPy's newer distribution classes. A
        scale of 0 leaves a fixed delay equal to the distribution's ``loc``.
    seed, confidence, folder, client, progress : optional
        The options that all studies share. See `replicate`.
    **options
        Options of a run, such as ``sampling`` and ``monitoring``. See `simulate`.

    Returns
    -------
    Report
        Its table has a row for each value, with the `Study.estimates` at that value. Its curves
        are the mean losses.

    Raises
    ------
    ParameterError
        If not exactly one parameter is varied, the problem does not have that parameter, or an
        argument is invalid. The other errors are those of `replicate`.

    See Also
    --------
    replicate : Run a study at one value.
    critical_alpha : Find the alpha at which the loss begins to jump.

    Examples
    --------
    >>> import stefan_gpu as sg
    >>> from scipy import stats
    >>> problem = sg.Problem(alpha=1.0, initial=stats.gamma(2, scale=1 / 3), horizon=0.02)
    >>> report = sg.sweep(problem, 8, particles=4096, steps=200, alpha=[0.5, 1.5], seed=1)
    >>> report.table["final_loss"].round(2), report.table["blowup_probability"]
    (array([0.07, 0.93]), array([0., 1.]))
    """
    problem = recorded(problem)
    given = {"alpha": alpha, "hurst": hurst, "common_volatility": common_volatility}
    given["delay"] = delay
    varied = [(name, listed) for name, listed in given.items() if listed is not None]
    if len(varied) != 1:
        raise ParameterError(
            "a sweep varies one of alpha and hurst, or common_volatility or delay: "
            "pass, say, alpha=[1, 1.5, 2]"
        )
    ((name, listed),) = varied
    values = [checks.real(name, value) for value in checks.several(name, listed, 1)]
    replicates = checked_replicates(replicates, 1)
    confidence, seed = checks.fraction("confidence", confidence), study_seed(seed, folder)
    options |= {"particles": particles, "steps": steps, "seed": seed}
    variants = {value: _varied(problem, name, value) for value in values}
    problems = {_part_name(name, value, one): one for value, one in variants.items()}
    runs = {key: (p, checked_settings(p, replicates, **options)) for key, p in problems.items()}
    arguments = next(iter(runs.values()))[1].options() | {name: values}
    arguments |= {"replicates": replicates, "confidence": confidence}

    rows, curves = [], {}
    with session("sweep", folder, client, progress) as work:
        work.claim("sweep", problem, arguments)
        for value, study in zip(values, work.studies(runs, replicates, confidence), strict=True):
            rows.append({name: value})
            tail = study._tail_estimates(defaults.TAIL) if name == "common_volatility" else {}
            for quantity, estimate in (study.estimates | tail).items():
                rows[-1] |= estimate.columns(quantity)
            curves[f"{name} = {value:.10g}"] = study.mean
    report = Report(
        problem=problem,
        kind="sweep",
        options=arguments,
        backend=work.backend,
        table=table_of(rows),
        curves=curves,
        notes=work.notes,
    )
    return announced(report)
