"""The final loss's variance against the particle count and the sampling method."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from .._base import checks
from .._base.errors import ParameterError
from .._base.progress import Progress
from .._base.types import Floats, PathLike, Seed
from .._model import defaults
from .._model.problem import Problem, law_of, recorded
from .._model.settings import checked_settings
from .._results import estimates
from .._results.estimates import Estimate
from .._results.reports import Report, table_of
from .._results.runs import announced
from .session import checked_replicates, session, study_seed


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


def variance_study(
    problem: Problem,
    replicates: int = defaults.VARIANCE_REPLICATES,
    particles: Sequence[int] = defaults.VARIANCE_PARTICLES,
    steps: int | None = None,
    *,
    sampling: Sequence[str] | str = defaults.PARTICLE_SAMPLINGS,
    seed: Seed | None = None,
    confidence: float = defaults.CONFIDENCE,
    folder: PathLike | None = None,
    client: Any = None,
    progress: Progress = None,
    **options: Any,
) -> Report:
    """Measures Var L_T for each of the `particles` counts under each `sampling` method.

    The table's `efficiency` is variance * seconds a replicate, so lower is better. With two
    or more counts, the estimate `slope_<method>` is the slope of log variance in log n.
    The other arguments are those of `replicate`.
    """
    problem = recorded(problem)
    replicates = checked_replicates(replicates, 3)
    confidence, seed = checks.fraction("confidence", confidence), study_seed(seed, folder)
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
            variance, seconds = (
                _variance(study.final_losses, confidence),
                study.seconds / replicates,
            )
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
    by_method = np.reshape(losses, (len(methods), len(counts), replicates))
    slope = partial(_slope, np.array(counts, float))
    report = Report(
        problem=problem,
        kind="variance_study",
        options=arguments,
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
