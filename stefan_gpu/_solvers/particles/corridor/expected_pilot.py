"""A pilot that integrates the initial position out, as conditional sampling does.

If the initial law is smooth, a few thousand such paths know the loss better than a sixteenth of a
million particles do, and at a fraction of their cost.
"""

import math
from dataclasses import replace

import numpy as np

from ...._backends.contract import Backend
from ...._backends.job import Job, Quantiles, distribution, sized
from ...._backends.numpy.conditional import GIVEN_UP
from ...._backends.paths import Bisection
from ...._base.progress import silent
from ...._base.types import Floats
from ...._model.defaults import SAMPLINGS
from ...._model.problem import Problem, feedback_of, law_of

_REPLICATES = 4  # Their spread tells how precise they are.
# All the replicates together have about so many points for each particle of the run. A point costs
# a hundredth of a particle or less.
_POINTS_A_PARTICLE = 8
_LEAST_PATHS, _MOST_PATHS = 2**8, 2**12  # of a replicate
_LEAST_PARTICLES = 2**17  # A smaller run would feel the fixed costs.
_MOST_CELLS = 2**16  # A law with a larger table would take too long to prepare.
_ROOM = 16  # bytes for each point, of which it holds a quarter
_MEDIAN_EFFICIENCY = 0.8  # of four normal variables, against their mean


def _paths(job: Job) -> int:
    """The paths of a replicate. Sobol points need a power of two."""
    wanted = _POINTS_A_PARTICLE * job.particles / (_REPLICATES * job.steps)
    return min(int(2 ** round(math.log2(wanted))), _MOST_PATHS)


def suits(job: Job) -> bool:
    """Whether a run is large enough, and of the kind, for such a pilot."""
    has_law = isinstance(job.start, Quantiles) and len(job.start.knots) <= _MOST_CELLS
    has_room = job.memory > _ROOM * _REPLICATES * _paths(job) * job.steps
    is_large = job.particles >= _LEAST_PARTICLES and _paths(job) >= _LEAST_PATHS
    return has_law and has_room and is_large and job.replicates == 1


def expected_loss(
    problem: Problem, job: Job, bisection: Bisection, backend: Backend
) -> tuple[Floats, float] | None:
    """The loss on this job's grid, and the number of particles that would be as precise.

    It is None if the law is critical, so that the kernels give the iteration up.
    """
    paths = _paths(job)
    params = sized(job.params, job.grid, paths)
    params.sampling, params.index_bits = SAMPLINGS.index("conditional"), paths.bit_length()
    common = None if job.common is None else np.repeat(job.common, _REPLICATES, axis=0)
    job = replace(job, params=params, start=np.zeros(paths), replicates=_REPLICATES, common=common)
    law = distribution(law_of(problem), job.unit, feedback_of(problem).shape.table)
    with backend.open(job) as system:
        sums = system.integrate(bisection, law, silent)[:, :, 0]
    if (sums[:, -1] == GIVEN_UP).any():
        return None
    losses = job.counted(sums / law.total) / paths
    # The mean would smear a jump over the steps at which the replicates have it.
    return np.median(losses, axis=0), _MEDIAN_EFFICIENCY * _REPLICATES * _worth(losses, paths)


def _worth(losses: Floats, paths: int) -> float:
    """The number of particles that would vary as little as one of these replicates.

    It is judged in the first half of the time before the steepest step, where feedback has not yet
    magnified the errors. That step is never taken to lie in the first sixteenth.
    """
    mean = losses.mean(axis=0)
    end = max(int(np.diff(mean).argmax()), len(mean) // 16) // 2 + 2
    variance = losses[:, :end].var(axis=0, ddof=1).sum()
    return max(float((mean * (1 - mean))[:end].sum() / variance), paths) if variance else paths
