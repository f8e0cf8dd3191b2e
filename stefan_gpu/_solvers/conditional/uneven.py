"""Conditional sampling on an uneven grid, for problems whose time scales lie far apart."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..._backends import host_backend
from ..._backends.contract import System
from ..._backends.host import HostSystem
from ..._backends.job import Distribution, Job
from ..._backends.numpy.conditional import GIVEN_UP, iterate
from ..._base.progress import Meter
from ..._base.types import Floats, Sums
from ..._model.feedback import Feedback
from ..._model.laws import Law
from ..._model.problem import Problem
from ..._model.settings import Settings
from ..paths.uneven import move_to_times
from .solver import STATE_BYTES, ConditionalSolver


@lru_cache(8)  # Each replicate asks again.
def _delay_weights(alpha: float, delay: Law, times: tuple[float, ...]) -> Floats | None:
    return Feedback(alpha, delay=delay).on_times(np.array(times)).weights


class UnevenSolver(ConditionalSolver):
    """Solves one replicate at a time at `settings.times`.

    The iteration at a step does not depend on the step's length. So only the paths and the weights
    of a delay differ from those of an even grid. The paths are made on the host, and solved there
    even if there is a GPU.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        assert settings.times is not None
        self._times = settings.times
        if self.backend.devices():
            self.backend = host_backend(problem)

    def _adapted(self, job: Job) -> Job:
        if job.feedback.delay is None or not job.feedback.alpha:
            return job
        weights = _delay_weights(job.feedback.alpha, job.feedback.delay, self._times)
        job.params.first_lag, job.params.last_lag = 0, job.steps  # as kernels/params.h asks
        return replace(job, grid=job.grid._replace(weights=weights))

    def _sums(self, system: System, law: Distribution, meter: Meter) -> Sums:
        assert isinstance(system, HostSystem)
        job, held = system.job, system.held_paths(None, meter)
        move_to_times(held[:, : job.particles], self._times, self.noise.hurst)
        sums = system.integrate_held(held, law)
        if sums[0, -1, 0] == GIVEN_UP:
            iterate(job, law, held, job.shifts()[0], sums[0])
        return sums

    def batch_size(self) -> int:
        return 0

    def _path_bytes(self) -> int:
        return np.dtype(np.float32).itemsize * len(self._times) + STATE_BYTES
