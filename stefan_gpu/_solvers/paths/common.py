"""Each replicate's common path on a run's grid."""

import numpy as np

from ..._backends import get_backend, host_backend
from ..._backends.job import make_job
from ..._base.types import Floats
from ..._model.common import Random, given_values, on_grid
from ..._model.drivers import uses_fft
from ..._model.problem import Problem
from ..._model.settings import Settings
from .plans import whole_paths

_STREAM = 2**8  # added to the purposes of its draws


def common_paths(problem: Problem, settings: Settings, replicates: range) -> Floats | None:
    """A row for each replicate. It is made on the host, so every backend gets the same."""
    common, steps = problem.common, settings.steps
    if common is None:
        return None
    if not isinstance(common, Random):
        return np.tile(given_values(common, problem.horizon, steps), (len(replicates), 1))
    alone = Problem(0.0, 0.0, problem.horizon, common)
    job = make_job(alone, Settings(1, settings.common_steps or steps, settings.seed))
    job.params.stream = _STREAM
    paths, every_step = whole_paths(alone, job), np.arange(job.steps + 1, dtype=np.uint32)
    backend = get_backend("numpy") if uses_fft(common) else host_backend(alone)
    rows = []
    for replicate in replicates:
        job.params.first_replicate = 0 if settings.one_common_path else replicate
        with backend.open(job) as system:
            ((_, values),) = system.positions(paths, every_step)
        rows.append(on_grid(values[0] * job.unit, steps))
    return np.array(rows)
