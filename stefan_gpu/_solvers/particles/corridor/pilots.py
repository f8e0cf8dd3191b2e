"""Cheaper runs that guide a run: fewer particles, or the same ones on a coarser grid."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ...._backends.job import Job, Quantiles, set_shift, with_particles
from ...._backends.paths import is_given
from ...._base.types import Counts
from ...._model.drivers import FractionalBrownian, deviation
from ...._model.overshoot import overshoot
from ...._model.problem import Problem
from .pilot_curve import Guide
from .record_budget import HELD_BYTES

PILOT_SHARE = 16
_LEAST_PILOT, _UNGUIDED_POINTS = (
    16,
    2**18,
)  # Fewer particles tell nothing, and so few points all fit.


def needs_pilot(particles: int, steps: int) -> bool:
    return particles >= _LEAST_PILOT * PILOT_SHARE and particles * steps > _UNGUIDED_POINTS


# A pilot's error falls as 1 / sqrt(n), and the points within it grow as the steps. Past this many
# steps for each sqrt(n), a coarser grid of the same particles pays for itself.
_STEPS_A_ROOT, _LEAST_COARSENING = 24, 16
# The share of the absorbed whose fate differs between the grids, against the grid's overshoot.
_DIFFERING = 8.0


def fewer_particles(job: Job, paths: Any) -> tuple[Job, Any]:
    """A smaller job with the same law. Given data is thinned evenly, in case it is sorted."""
    particles = job.particles // PILOT_SHARE
    start = job.start
    if not isinstance(start, Quantiles):
        start = start[::PILOT_SHARE][:particles].copy()
    if is_given(paths):
        paths = paths[::PILOT_SHARE][: particles * job.replicates]
    return _beside(job, params=with_particles(job.params, particles), start=start), paths


def _beside(job: Job, **changes: Any) -> Job:
    memory = job.memory - HELD_BYTES * job.particles * job.replicates
    return replace(job, keep_steps=False, memory=memory, **changes)


def coarsening(job: Job) -> int:
    """By how much to coarsen a bisected grid for its guide, or 1 for not at all."""
    excess = job.steps / max(_STEPS_A_ROOT * math.sqrt(job.particles), 2**10)
    has_room = job.memory > 4 * HELD_BYTES * job.particles * job.replicates
    return (
        max(2 ** math.ceil(math.log2(4 * excess)), _LEAST_COARSENING)
        if excess > 1 and has_room
        else 1
    )


def coarser_grid(problem: Problem, job: Job, ratio: int) -> tuple[Problem, Job]:
    """The same paths on every `ratio`-th step, with the barrier raised for what lies between."""
    assert isinstance(problem.driver, FractionalBrownian)
    steps, hurst = -(-job.steps // ratio), problem.driver.hurst
    params = with_particles(job.params, job.particles)
    missed = (
        overshoot(min(hurst, 0.95))
        * (ratio**hurst - 1)
        * deviation(problem.driver, problem.horizon / job.steps)
    )
    params.steps, common = steps, job.common
    if common is not None:
        common = np.minimum.reduceat(
            common, np.append(0, np.arange(1, job.steps + 1, ratio)), axis=1
        )
    set_shift(params, params.shift + missed / job.unit)
    return replace(problem, horizon=problem.horizon * (steps * ratio / job.steps)), _beside(
        job, params=params, common=common
    )


def coarse_guide(problem: Problem, job: Job, ratio: int, absorbed: Counts) -> Guide:
    assert isinstance(problem.driver, FractionalBrownian)
    steps, hurst = len(absorbed) - 1, problem.driver.hurst
    loss = np.interp(
        np.arange(job.steps + 1) / ratio, np.arange(steps + 1), absorbed / job.particles
    )
    differing = min(_DIFFERING * overshoot(min(hurst, 0.95)) / steps**hurst, 1)
    return Guide(loss, job.particles / differing, ratio)
