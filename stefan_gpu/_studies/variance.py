"""The final loss's variance against the particle count and the sampling method."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._base import checks
from .._base.errors import ParameterError
from .._base.progress import Progress
from .._base.types import Floats, PathLike, Seed
from .._model import defaults
from .._model.problem import Problem, common_of, law_of, noise_of, recorded
from .._model.settings import checked_settings
from .._results import estimates
from .._results.estimates import Estimate
from .._results.limits import Limit
from .._results.reports import Report, table_of
from .._results.runs import announced
from .session import checked_replicates, session, study_seed

_COMPARED_STEPS = 64  # on which a reference must have the same common path


def _moments(losses: Floats) -> Floats:
    """Columns whose means give the variances of the columns of `losses`."""
    # Taking off one of the losses, not their mean, leaves exact zeros if all are equal.
    shifted = losses - losses[0]
    return np.hstack([shifted, shifted**2])


def _variances(means: Floats) -> Floats:
    first, second = np.hsplit(means, 2)
    return second - first**2


def _variance(losses: Floats, confidence: float) -> Estimate:
    """The interval is found for the logarithm. It does not assume normal losses, which a
    blow-up near the horizon makes far from true."""
    moments = _moments(losses[:, None])
    value = float(moments[:, 0].var(ddof=1))
    log = estimates.of_means(lambda means: np.log(_variances(means))[:, 0], moments, confidence)
    factor = math.exp(min(log.high - log.value, 700))
    return Estimate(value, value * log.stderr, value / factor, value * factor)


def _slope(particles: Floats, means: Floats) -> Floats:
    return estimates.slopes(particles, _variances(means))


def _checked_reference(reference: Any, problem: Problem) -> Estimate:
    if not isinstance(reference, Limit):
        known = reference if isinstance(reference, Estimate) else Estimate(reference)
        (value,) = checks.between("reference", [checks.real("reference", known.value)], 0, 1)
        return Estimate(value, 0.0, np.fmin(known.low, value), np.fmax(known.high, value))
    if not _is_same(problem, reference.problem):
        raise ParameterError(
            f"reference is the limit of {reference.problem!r}, and the study is of {problem!r}: "
            "solve that problem, or pass reference.final_loss"
        )
    return reference.final_loss


def _is_same(one: Problem, other: Problem) -> bool:
    """But for how the paths are made, and for how a given common path is held."""
    noises = [(n.hurst, n.drift, n.deviation(1.0)) for n in map(noise_of, (one, other))]
    paths = [common_of(problem).on_grid(_COMPARED_STEPS) for problem in (one, other)]
    same_paths = not common_of(one).is_random and np.allclose(paths[0], paths[1], atol=1e-6)
    if noises[0] != noises[1] or not same_paths or one.horizon != other.horizon:
        return False
    return replace(one, driver=other.driver, common=other.common) == other


def _errors(losses: Floats, truth: Estimate, confidence: float) -> dict[str, float]:
    """Their intervals take in the reference's own."""
    doubt = max(truth.high - truth.value, truth.value - truth.low)
    bias = estimates.mean(losses - truth.value, confidence)
    squared = estimates.mean((losses - truth.value) ** 2, confidence)
    value, low, high = np.sqrt(np.maximum([squared.value, squared.low, squared.high], 0)).tolist()
    bias = replace(bias, low=bias.low - doubt, high=bias.high + doubt)
    rmse = Estimate(value, math.nan, max(low - doubt, 0.0), high + doubt)
    return bias.columns("bias") | rmse.columns("rmse")


def variance_study(
    problem: Problem,
    replicates: int = defaults.VARIANCE_REPLICATES,
    particles: Sequence[int] = defaults.VARIANCE_PARTICLES,
    steps: int | None = None,
    *,
    sampling: Sequence[str] | str = defaults.PARTICLE_SAMPLINGS,
    reference: Limit | float | None = None,
    seed: Seed | None = None,
    confidence: float = defaults.CONFIDENCE,
    folder: PathLike | None = None,
    client: Any = None,
    progress: Progress = None,
    **options: Any,
) -> Report:
    """Measure the variance of the final loss for several sampling methods and system sizes.

    Parameters
    ----------
    problem : Problem
        The problem to simulate.
    replicates : int, default 200
        The number of replicates for each method and size, at least 3.
    particles : sequence of int, default (4096, 16384, 65536)
        The numbers of particles to compare.
    steps : int, optional
        The number of time steps, as in `simulate`.
    sampling : str or sequence of str, optional
        The sampling methods to compare. The default is all of those in `simulate` except
        "conditional".
    reference : Limit or float, optional
        The true final loss, for example from `solve`. It adds the bias to the table.
    seed, confidence, folder, client, progress : optional
        The options that all studies share. See `replicate`.
    **options
        Options of a run, such as ``scheme`` and ``monitoring``. See `simulate`.

    Returns
    -------
    Report
        Its table has a row for each method and size n. The columns are the mean ``final_loss``,
        its ``variance`` over the replicates, ``n_variance`` (n times that), the ``seconds`` that a
        worker spends on one replicate, and ``efficiency`` (variance times seconds, so lower is
        better). A `reference` adds the ``bias`` and the root mean square error ``rmse`` of one
        replicate, whose intervals include that of the reference. With two or more sizes, the
        estimate ``slope_<method>`` is the slope of log variance against log n.

    Raises
    ------
    ParameterError
        If `reference` is the limit of another problem, or an argument is invalid. The other errors
        are those of `replicate`.

    See Also
    --------
    convergence_study : Measure the discretisation error.

    Notes
    -----
    The intervals of the variances and the slopes come from the jackknife over replicates. See
    :doc:`/methods/intervals`. If only some replicates jump, that dominates the variance, and a
    note says so.

    Examples
    --------
    >>> import stefan_gpu as sg
    >>> from scipy import stats
    >>> problem = sg.Problem(alpha=0.5, initial=stats.gamma(2, scale=1 / 3), horizon=0.02)
    >>> report = sg.variance_study(problem, 100, [1024], 32, sampling=["iid", "sobol"], seed=1)
    >>> report.table["n_variance"].round(2)
    array([0.09, 0.01])
    """
    problem = recorded(problem)
    replicates = checked_replicates(replicates, 3)
    confidence, seed = checks.fraction("confidence", confidence), study_seed(seed, folder)
    truth = None if reference is None else _checked_reference(reference, problem)
    methods = checks.several("sampling", [sampling] if isinstance(sampling, str) else sampling, 1)
    listed = checks.several("particles", [particles] if np.isscalar(particles) else particles, 1)
    counts = sorted(checks.count("particles", n, 1, checks.MAX_PARTICLES) for n in listed)
    positions = law_of(problem).positions
    if (
        len(counts) > 1
        and methods != ["conditional"]
        and positions is not None
        and len(positions) in counts
    ):
        raise ParameterError(
            f"particles={len(positions):,} would use the given positions as they are, while the "
            "other counts draw from them: leave that count out"
        )
    options |= {"steps": steps, "seed": seed}
    runs = {
        f"{method}-{n}": (
            problem,
            checked_settings(problem, replicates, particles=n, sampling=method, **options),
        )
        for method in methods
        for n in counts
    }
    arguments = next(iter(runs.values()))[1].options() | {"particles": counts, "sampling": methods}
    arguments |= {"replicates": replicates, "confidence": confidence}

    rows, losses, notes = [], [], []
    with session("variance", folder, client, progress) as work:
        work.claim("variance_study", problem, arguments)
        for study in work.studies(runs, replicates, confidence):
            variance = _variance(study.final_losses, confidence)
            seconds = study.seconds / replicates
            losses.append(study.final_losses)
            if 0 < (share := study.blowup_probability.value) < 1:
                notes.append(
                    f"With {study.sampling} and {study.particles:,} particles, {share:.1%} of the "
                    "replicates blow up. The variance is then mostly that of whether they do."
                )
            rows.append(
                {"sampling": study.sampling, "particles": study.particles}
                | study.final_loss.columns("final_loss")
                | variance.columns("variance")
                | {"n_variance": study.particles * variance.value}
                | {"seconds": seconds, "efficiency": variance.value * seconds}
            )
            if truth is not None:
                rows[-1] |= _errors(study.final_losses, truth, confidence)
    by_method = np.reshape(losses, (len(methods), len(counts), replicates))
    slope = partial(_slope, np.array(counts, float))
    report = Report(
        problem=problem,
        kind="variance_study",
        options=arguments if truth is None else arguments | {"reference": truth.value},
        backend=work.backend,
        table=table_of(rows),
        estimates={
            f"slope_{method}": estimates.of_means(slope, _moments(finals.T), confidence)
            for method, finals in zip(methods, by_method, strict=True)
            if len(counts) > 1
        },
        notes=(*notes, *work.notes),
    )
    return announced(report, work.notes)
