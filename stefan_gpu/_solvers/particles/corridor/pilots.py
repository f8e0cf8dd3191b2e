"""Cheaper runs that guide a run: the expected loss, fewer particles, or a coarser grid."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...._backends.contract import Backend
from ...._backends.job import Job, Quantiles, set_shift, sized
from ...._backends.paths import Bisection, WholePaths, is_given
from ...._backends.sampled import SampledPaths
from ...._base.types import Counts, Floats
from ...._model.overshoot import overshoot
from ...._model.problem import Problem, feedback_of, noise_of
from ...paths.plans import whole_paths
from . import expected_pilot
from .pilot_curve import PilotCurve
from .record_budget import HELD_BYTES

PILOT_SHARE = 16
_LEAST_PILOT = 16  # Fewer particles tell nothing.
_UNGUIDED_POINTS = 2**18  # So few points all fit in one corridor.
# A pilot's error falls as 1 / sqrt(n), and the points within it grow as the steps. Past this many
# steps for each sqrt(n), a coarser grid of the same particles pays for itself.
_STEPS_A_ROOT = 24
_LEAST_FINE_STEPS = 2**10  # A grid of fewer steps is never coarsened.
_LEAST_COARSENING = 16
_COARSENING_MARGIN = 4  # The coarse grid has this many times fewer steps than would just do.
_ROOM_FOR_TWO = 4  # times what the particles hold: enough for both systems and their records
_SMOOTHEST = 0.95  # the largest Hurst index whose overshoot has been measured
# The share of the absorbed whose fate differs between the grids, against the grid's overshoot.
_DIFFERING = 8.0
# The expected loss guides a run if it is as precise as this share of the run's particles.
_LEAST_WORTH = 1 / 64
_JUMP = 0.1  # A coarse step that loses more is not spread over its fine steps.


def curves(
    problem: Problem,
    job: Job,
    paths: WholePaths,
    backend: Backend,
    solve: Callable[[Problem, Job, WholePaths], Counts],
) -> list[PilotCurve]:
    """One for each replicate, or none if the run is small enough to do without."""
    if isinstance(paths, Bisection) and (ratio := _coarsening(job)) > 1:
        longer, coarse = _coarser_grid(problem, job, ratio)
        counts = solve(longer, coarse, whole_paths(longer, coarse))
        return [_coarse_curve(problem, job, ratio, row) for row in counts]
    if not needs_pilot(job.particles, job.steps):
        return []
    if isinstance(paths, Bisection) and (expected := _expected_curve(problem, job, paths, backend)):
        return [expected]
    small, thinned = _fewer_particles(job, paths)
    return [
        PilotCurve(row / small.particles, small.particles) for row in solve(problem, small, thinned)
    ]


def needs_pilot(particles: int, steps: int) -> bool:
    return particles >= _LEAST_PILOT * PILOT_SHARE and particles * steps > _UNGUIDED_POINTS


def _expected_curve(
    problem: Problem, job: Job, paths: Bisection, backend: Backend
) -> PilotCurve | None:
    """The expected loss, unless a pilot of particles would be far more precise."""
    if not (backend.integrates_in_one_call and expected_pilot.suits(job)):
        return None
    found = expected_pilot.expected_loss(problem, _beside(job), paths, backend)
    if found is None or found[1] < _LEAST_WORTH * job.particles:
        return None
    # The run itself strays from the expected loss, as well as the pilot does.
    return PilotCurve(found[0], 1 / (1 / found[1] + 1 / job.particles))


def _fewer_particles(job: Job, paths: Any) -> tuple[Job, Any]:
    """A smaller job with the same law. Given data is thinned evenly, in case it is sorted."""
    particles = job.particles // PILOT_SHARE
    start = job.start
    if not isinstance(start, Quantiles):
        start = start[::PILOT_SHARE][:particles].copy()
    if isinstance(paths, SampledPaths):
        paths = paths.first_of_each(particles)
    elif is_given(paths):
        paths = paths[::PILOT_SHARE][: particles * job.replicates]
    return _beside(job, params=sized(job.params, job.grid, particles), start=start), paths


def _beside(job: Job, **changes: Any) -> Job:
    memory = job.memory - HELD_BYTES * job.particles * job.replicates
    return replace(job, keep_steps=False, memory=memory, **changes)


def _coarsening(job: Job) -> int:
    """By how much to coarsen a bisected grid for its guide, or 1 for not at all."""
    excess = job.steps / max(_STEPS_A_ROOT * math.sqrt(job.particles), _LEAST_FINE_STEPS)
    has_room = job.memory > _ROOM_FOR_TWO * HELD_BYTES * job.particles * job.replicates
    if excess <= 1 or not has_room:
        return 1
    return max(2 ** math.ceil(math.log2(_COARSENING_MARGIN * excess)), _LEAST_COARSENING)


def _coarser_grid(problem: Problem, job: Job, ratio: int) -> tuple[Problem, Job]:
    """The same paths on every `ratio`-th step, with the barrier raised for what lies between."""
    steps, hurst = -(-job.steps // ratio), noise_of(problem).hurst
    longer = replace(problem, common=None, horizon=problem.horizon * (steps * ratio / job.steps))
    grid = feedback_of(longer).in_units(job.unit).on_grid(steps)
    params = sized(job.params, grid, job.particles)
    step_noise = noise_of(problem).deviation(problem.horizon / job.steps)
    missed = overshoot(min(hurst, _SMOOTHEST)) * (ratio**hurst - 1) * step_noise
    params.steps, common = steps, job.felt_common
    if common is not None:
        firsts = np.append(0, np.arange(1, job.steps + 1, ratio))
        common = np.minimum.reduceat(common, firsts, axis=1)
    set_shift(params, params.shift + missed / job.unit)
    return longer, _beside(job, params=params, grid=grid, common=common, lifts=None)


def _coarse_curve(problem: Problem, job: Job, ratio: int, absorbed: Counts) -> PilotCurve:
    steps, hurst = len(absorbed) - 1, noise_of(problem).hurst
    loss = _on_every_step(absorbed / job.particles, job.steps, ratio)
    differing = min(_DIFFERING * overshoot(min(hurst, _SMOOTHEST)) / steps**hurst, 1)
    return PilotCurve(loss, job.particles / differing, ratio)


def _on_every_step(loss: Floats, steps: int, ratio: int) -> Floats:
    """A coarse grid's loss on the fine one. Values within a jump would raise nearby ceilings."""
    gains = np.diff(loss, append=loss[-1])
    gains[gains > _JUMP] = 0.0
    return (loss[:, None] + np.outer(gains, np.arange(ratio) / ratio)).ravel()[: steps + 1]
