"""Each replicate's common path on a run's grid."""

import numpy as np

from ..._backends import get_backend, host_backend
from ..._backends.job import make_job
from ..._backends.numpy.draws import Purpose, philox
from ..._base.types import Floats, Words
from ..._model.common.tabulated import regridded
from ..._model.problem import Model, Problem, common_of
from ..._model.settings import Settings
from ..._model.tail import end_shifts, shift_profile
from .plans import whole_paths

_STREAM = 2**8  # added to the purposes of its draws


def common_paths(problem: Model, settings: Settings, replicates: range) -> Floats | None:
    """A row for each replicate. It is made on the host, so every backend gets the same."""
    common, steps = common_of(problem), settings.steps
    if not common.is_present:
        return None
    if common.is_given:
        return np.tile(common.on_grid(steps), (len(replicates), 1))
    alone = Problem(0.0, 0.0, problem.horizon, common.value)
    its_settings = Settings(1, settings.common_steps or steps, settings.seed)
    drawn = range(1) if settings.one_common_path else replicates
    job = make_job(alone, its_settings, drawn.start, replicates=len(drawn))
    job.params.stream = _STREAM
    backend = get_backend("numpy") if common.uses_fft else host_backend(alone)
    values = backend.lone_paths(job, whole_paths(alone, job))
    values *= job.unit
    if settings.tail is not None:
        shifts = _drawn_shifts(end_shifts(problem, settings.tail), job.params.key, drawn)
        values += np.outer(shifts, shift_profile(problem, its_settings.steps))
    rows = regridded(values, steps)
    return np.tile(rows, (len(replicates), 1)) if settings.one_common_path else rows


def _drawn_shifts(shifts: Floats, key: Words, replicates: range) -> Floats:
    """Give each replicate one of the shifts, with equal probabilities."""
    words = philox((0, 0, np.array(replicates), Purpose.TAIL_SHIFT + _STREAM), key)[0]
    return shifts[words % len(shifts)]
