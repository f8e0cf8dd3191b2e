"""Independent replicates of one run."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from .._base import checks
from .._base.progress import Progress, portion
from .._base.types import PathLike, Seed
from .._model import defaults
from .._model.network.network import Network
from .._model.problem import Problem, noise_of, recorded_model
from .._model.settings import checked_settings
from .._model.tail import with_tail
from .._results.runs import announced
from .._results.samples import TRUSTED_SIZE
from .._results.studies import Study
from .session import checked_replicates, session, study_seed

_BIASED = 2  # If the spread alone is so far within the tolerance, more replicates will not help.


def replicate(
    problem: Problem | Network,
    replicates: int | None = None,
    particles: int | None = None,
    steps: int | None = None,
    *,
    seed: Seed | None = None,
    tail: float | None = None,
    tolerance: float | None = None,
    max_replicates: int = defaults.MAX_REPLICATES,
    confidence: float = defaults.CONFIDENCE,
    folder: PathLike | None = None,
    client: Any = None,
    progress: Progress = None,
    **options: Any,
) -> Study:
    """Simulate many independent copies of one system, and summarise them.

    Each copy is called a replicate. The confidence intervals of the result describe the sampling
    error. They do not include the bias of a finite grid or of a finite number of particles, which
    `solve` estimates.

    Parameters
    ----------
    problem : Problem or Network
        The problem to simulate. If its common path is random, each replicate draws its own.
    replicates : int, optional
        The number of replicates, by default 32, or 2,000 with `tail`. With `tolerance`, the study
        starts from this number or from 32, whichever is larger.
    particles : int, optional
        The number of particles in each replicate, or in each node of a network, as in `simulate`.
    steps : int, optional
        The number of time steps, as in `simulate`.
    seed : int, numpy.random.Generator or numpy.random.SeedSequence, optional
        The seed, as in `simulate`. By default the seed stored in `folder` is used, or else a fresh
        one is drawn.
    tail : float, optional
        The highest level of the loss's tail that you want to estimate, such as 0.999. The common
        path, which must be random, is then shifted towards crises, and the replicates get weights
        that correct for this. See :doc:`/how-to/far-tails`.
    tolerance : float, optional
        If given, replicates are added until the confidence interval of the final loss is at most
        this wide, from end to end. With `tail`, it is the interval of the expected shortfall at
        that level.
    max_replicates : int, default 100000
        The number of replicates at which to give up on `tolerance`, with a warning.
    confidence : float, default 0.95
        The confidence level of every interval.
    folder : str or path-like, optional
        A folder in which to store replicates as they finish. If the study is interrupted, the same
        call resumes it. See :doc:`/how-to/long-studies`.
    client : distributed.Client or str, optional
        A Dask client, or the address of a Dask scheduler, on which to run the replicates. By
        default the study uses this machine's GPUs, or else its cores.
    progress : bool or callable, optional
        How to report progress, as in `simulate`.
    **options
        Any of ``scheme``, ``backend``, ``sampling``, ``monitoring``, ``prune``, ``threads`` and
        ``max_memory``. They are described in `simulate`.

    Returns
    -------
    Study
        The loss curve of every replicate, and estimates with confidence intervals.

    Raises
    ------
    ParameterError
        If an argument is of the wrong kind or out of range, or if `tail` is given for a problem
        without a random common path.
    BackendError
        If the named backend or the cluster does not work.
    ResourceError
        If one replicate, or the table of all the loss curves, does not fit in memory.
    FileError
        If `folder` cannot be written, or holds a different study.

    Warns
    -----
    UserWarning
        If `tolerance` was not reached, if the grid is too coarse for the problem, or if the
        effective sample size in the `tail` is too small. The result's ``notes`` keep the text.

    See Also
    --------
    simulate : Simulate one system, or repeat one replicate in more detail.
    solve : Compute the limit, with an estimate of its error.
    sweep : Run a study at each of several values of a parameter.

    Notes
    -----
    Each replicate is a run of `simulate`, which uses the schemes of [1]_.

    Replicate r depends only on the seed and on r. It does not depend on the number of replicates,
    on their order, or on the worker that computes it. With `Paths`, replicate r takes rows
    r * n to (r + 1) * n - 1, where n is `particles`.

    The interval of the mean loss is Student's. When absorptions are rare, it is widened by the
    method of Korn and Graubard (1998). See :doc:`/methods/intervals`, and for a study with `tail`
    :doc:`/methods/importance-sampling`.

    References
    ----------
    .. [1] C. Cuchiero, C. Reisinger and S. Rigger, "Implicit and fully discrete approximation of
       the supercooled Stefan problem in the presence of blow-ups".

    Examples
    --------
    >>> import stefan_gpu as sg
    >>> from scipy import stats
    >>> problem = sg.Problem(alpha=0.5, initial=stats.gamma(2, scale=1 / 3), horizon=0.02)
    >>> study = sg.replicate(problem, replicates=100, particles=1000, steps=100, seed=1)
    >>> loss = study.final_loss
    >>> print(f"{loss.value:.3f}, between {loss.low:.3f} and {loss.high:.3f}")
    0.070, between 0.068 and 0.072

    Any replicate can be run again on its own:

    >>> run = sg.simulate(problem, replicate=7, **study.options)
    >>> bool(run.final_loss == study.final_losses[7])
    True
    """
    problem = recorded_model(problem)
    default = defaults.REPLICATES if tail is None else defaults.TAIL_REPLICATES
    wanted = default if replicates is None else replicates
    count = checked_replicates(wanted, 1 if tolerance is None else 2)
    most = checks.count("max_replicates", max_replicates, 1, checks.MAX_REPLICATES)
    confidence = checks.fraction("confidence", confidence)
    if tolerance is not None:
        tolerance = checks.positive("tolerance", tolerance)
        count = count if replicates else max(min(count, most), 2)
    settings = checked_settings(
        problem, count, particles=particles, steps=steps, seed=study_seed(seed, folder), **options
    )
    settings = with_tail(settings, problem, tail)
    if isinstance(problem, Problem):
        most = int(min(most, noise_of(problem).most_replicates(settings.particles)))
    if tolerance is not None:
        count = max(count, min(defaults.REPLICATES, most))

    with session("replicates", folder, client, progress) as work:
        series = work.series(problem, settings)
        needed = count if tolerance is None else 4.0 * count
        while True:
            meter = portion(work.meter, 0, max(min(needed, most) / count, 1))
            study = series.study(range(count), confidence, meter)
            if tolerance is None:
                return announced(study)
            width, growth = _precision(study, tolerance)
            if growth <= 1:
                return announced(study)
            sampled = study._sampled_loss
            if tail is None and sampled.high - sampled.low <= tolerance / _BIASED:
                note = (
                    f"stopped at {count:,} replicates with an interval {width:.2g} wide, which is "
                    f"mostly bias: tolerance={tolerance:g} needs more paths or steps, or solve"
                )
                return announced(replace(study, notes=(*study.notes, note)))
            needed = 1.05 * count * growth
            if count >= most:
                note = (
                    f"stopped at {count:,} replicates with an interval {width:.2g} wide: "
                    f"tolerance={tolerance:g} needs about {needed:,.0f}; raise max_replicates"
                )
                if isinstance(problem, Problem) and tail is None:
                    note += " or particles, or use sampling='conditional'"
                return announced(replace(study, notes=(*study.notes, note)))
            # This depends on the results alone, so a resumed study stops at the same count.
            count = min(math.ceil(needed), 4 * count, most)


def _precision(study: Study, tolerance: float) -> tuple[float, float]:
    """Return the width that `tolerance` limits, and the factor by which the study must grow."""
    if study.tail is None:
        interval, least_growth = study.final_loss, 0.0
    else:
        interval = study._sample.expected_shortfall(study.final_losses, study.tail)
        least_growth = TRUSTED_SIZE / max(study.effective_sample_size(), 1)
    width = interval.high - interval.low
    return width, max(min(width / tolerance, 1e9) ** 2, least_growth)
