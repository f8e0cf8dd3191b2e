"""Independent replicates of one run."""

import math
from dataclasses import replace
from typing import Any

from .._base import checks
from .._base.progress import Progress, portion
from .._base.types import PathLike, Seed
from .._model import defaults
from .._model.problem import Problem, noise_of, recorded
from .._model.settings import checked_settings
from .._results.runs import announced
from .._results.studies import Study
from .session import checked_replicates, session, study_seed

_BIASED = 2  # If the spread alone is so far within the tolerance, more replicates will not help.


def replicate(
    problem: Problem,
    replicates: int | None = None,
    particles: int | None = None,
    steps: int | None = None,
    *,
    seed: Seed | None = None,
    tolerance: float | None = None,
    max_replicates: int = defaults.MAX_REPLICATES,
    confidence: float = defaults.CONFIDENCE,
    folder: PathLike | None = None,
    client: Any = None,
    progress: Progress = None,
    **options: Any,
) -> Study:
    """Runs replicates 0 to `replicates` - 1. Each depends on the seed and its number alone.

    Args:
        replicates: By default 32. With `tolerance`, the number to start from, if it is more.
        seed: Without one, the folder's seed is used, or else one is drawn.
        tolerance: Adds replicates until the final loss's interval is at most this wide,
            end to end. That covers sampling error, and not mesh or finite-n bias.
        max_replicates: Where `tolerance` gives up, with a warning.
        confidence: The level of every interval.
        folder: Keeps finished replicates, so that the same call resumes from them.
        client: A `distributed.Client` or a scheduler's address. By default the study uses
            this machine's GPUs or cores.
        options: `scheme`, `backend`, `sampling`, `monitoring`, `prune`, `threads` and
            `max_memory`, as for `simulate`.
    """
    problem = recorded(problem)
    wanted = defaults.REPLICATES if replicates is None else replicates
    count = checked_replicates(wanted, 1 if tolerance is None else 2)
    most = checks.count("max_replicates", max_replicates, 1, checks.MAX_REPLICATES)
    confidence = checks.fraction("confidence", confidence)
    if tolerance is not None:
        tolerance = checks.positive("tolerance", tolerance)
        count = count if replicates else max(min(count, most), 2)
    settings = checked_settings(
        problem, count, particles=particles, steps=steps, seed=study_seed(seed, folder), **options
    )
    most = int(min(most, noise_of(problem).most_replicates(settings.particles)))
    if tolerance is not None:
        count = max(count, min(defaults.REPLICATES, most))

    with session("replicates", folder, client, progress) as work:
        series = work.series(problem, settings)
        needed = count if tolerance is None else 4.0 * count
        while True:
            meter = portion(work.meter, 0, max(min(needed, most) / count, 1))
            study = series.study(range(count), confidence, meter)
            interval = study.final_loss
            width = interval.high - interval.low
            if tolerance is None or width <= tolerance:
                return announced(study)
            sampled = study._sampled_loss
            if sampled.high - sampled.low <= tolerance / _BIASED:
                note = (
                    f"stopped at {count:,} replicates with an interval {width:.2g} wide, which is "
                    f"mostly bias: tolerance={tolerance:g} needs more paths or steps, or solve"
                )
                return announced(replace(study, notes=(*study.notes, note)))
            needed = 1.05 * count * min(width / tolerance, 1e9) ** 2
            if count >= most:
                note = (
                    f"stopped at {count:,} replicates with an interval {width:.2g} wide: "
                    f"tolerance={tolerance:g} needs about {needed:,.0f}; raise max_replicates or "
                    "particles, or use sampling='conditional'"
                )
                return announced(replace(study, notes=(*study.notes, note)))
            # This depends on the results alone, so a resumed study stops at the same count.
            count = min(math.ceil(needed), 4 * count, most)
