"""The jumps of the limit, from those of the replicates on each grid.

A jump is followed from grid to grid by a loss that it passes, its `midpoint`. Each replicate
crosses that loss at some step, whether or not its grid is fine enough to call the step a jump.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._base.types import Counts, Floats, Mask
from ..._model import overshoot
from ..._model.problem import feedback_of, law_of, noise_of
from ..._results import estimates, unseen
from ..._results.estimates import Estimate
from ..._results.jumps import is_nearly_a_jump
from ..._results.limits import bounded
from .hierarchy import Hierarchy, Level

_REPORTED = 0.25  # A jump is reported if this share of the finest grid's replicates have it.
_CERTAIN = 0.9  # It is taken as certain if this share have it.
# A jump's time is a whole number of steps, on the finest grid and on the coarser one that it is
# extrapolated from. That may move the estimate by so many of the finest steps.
_ROUNDING_STEPS = 3
_RESOLVED = 100  # A jump is resolved if its time is so many times its step's length.
# A cascade cannot start on a grid until the loss shows in the law's table, which counts in parts of
# 2e-10. A jump that follows less loss than this may have been held back until it did.
_UNCOUNTED_LOSS = 1e-7


class _Orders(NamedTuple):
    """The usual and the slowest order of convergence in the step, as multiples of the Hurst index.

    They are the range that Brownian jumps show against the integral equation. A rougher path needs
    a shorter step to reach the same noise, which is why they scale with the index.
    """

    usual: float
    slowest: float


_TIME_ORDERS = _Orders(usual=1.2, slowest=2 / 3)
_SIZE_ORDERS = _Orders(usual=1.0, slowest=0.4)  # A jump's step also loses a step's noise of mass.


class MeasuredJump(NamedTuple):
    """A jump of the limit, and how well the grids know it."""

    time: Estimate
    size: Estimate
    is_certain: bool
    is_resolved: bool


def limit_jumps(
    hierarchy: Hierarchy, levels: list[Level], trusted_loss: float
) -> list[MeasuredJump]:
    """Each jump that enough replicates have, in order of time.

    One that lies above `trusted_loss` may be an artefact of the grids, and is marked as uncertain.
    """
    return [
        _measured(hierarchy, levels, midpoint, trusted_loss) for midpoint in _midpoints(levels[-1])
    ]


def may_hide_a_jump(level: Level) -> bool:
    """Whether a finer grid might find a jump in replicates that have none on this one."""
    study = level.study
    if np.isfinite(study.jump_times).all():
        return False
    if len(level.jumps) or study._undecided:
        return True
    steepest = study.losses[np.argmax(np.diff(study.losses).max(axis=1))]
    times = None if study._settings.times is None else level.times
    return is_nearly_a_jump(study.problem, steepest, times)


def highest_steep_loss(level: Level) -> float | None:
    """The midpoint of the last jump, or of the steepest step if that may hide one, or else None."""
    if midpoints := _midpoints(level):
        return midpoints[-1]
    if not may_hide_a_jump(level):
        return None
    loss = level.study.mean
    steepest = int(np.argmax(np.diff(loss)))
    return float(loss[steepest : steepest + 2].mean())


def early_jump_error(levels: list[Level]) -> float:
    """The error in the final loss from a jump that the grids resolve poorly, or cannot make out.

    All that follows the jump may then be some steps early or late, on all the grids alike.
    """
    finest = levels[-1]
    times, loss = finest.times, finest.study.mean
    steps = finest.jumps[finest.jumps[:, 1] > 0, 1].astype(np.intp)
    steps = steps[~_is_resolved(times, steps)]
    if finest.study._undecided:
        steps = np.append(steps, 1 + np.argmax(np.diff(loss)))
    if not len(steps):
        return 0.0
    last_tenth = 0.1 * times[-1]
    final_rate = (loss[-1] - np.interp(times[-1] - last_tenth, times, loss)) / last_tenth
    return float(_ROUNDING_STEPS * (times[steps] - times[steps - 1]).max() * final_rate)


def late_jump_error(hierarchy: Hierarchy, levels: list[Level]) -> float:
    """What the final loss would lack if the last jump came after the horizon, if it may."""
    finest, midpoints = levels[-1], _midpoints(levels[-1])
    if not midpoints:
        return 0.0
    time = _measured(hierarchy, levels, midpoints[-1]).time
    if time.high <= hierarchy.problem.horizon:
        return 0.0
    before = int(np.searchsorted(finest.times, time.low, side="right")) - 1 - _ROUNDING_STEPS
    return float(finest.study.mean[-1] - finest.study.mean[max(before, 0)])


def _is_resolved(times: Floats, steps: Counts) -> Mask:
    return times[steps] >= _RESOLVED * (times[steps] - times[steps - 1])


def _midpoints(level: Level) -> list[float]:
    """For each jump that enough replicates have, a loss in its middle."""
    losses = np.pad(level.study.losses, ((0, 0), (1, 0)))
    replicates, steps = level.jumps[:, :2].astype(np.intp).T
    before, after = losses[replicates, steps], losses[replicates, steps + 1]
    midpoints, unassigned = [], np.ones(len(steps), bool)
    while unassigned.any():
        by_size = np.flatnonzero(unassigned)[np.argsort((after - before)[unassigned])]
        median = by_size[len(by_size) // 2]
        is_same_jump = unassigned & (before < after[median]) & (after > before[median])
        if is_same_jump.sum() >= _REPORTED * level.study.replicates:
            midpoints.append(float(before[median] + after[median]) / 2)
        unassigned &= ~is_same_jump
        unassigned[median] = False
    return sorted(midpoints)


def _crossing_steps(level: Level, midpoint: float) -> Counts:
    """The step at which each replicate passes this loss, or one more than the last."""
    return (level.study.losses <= midpoint).sum(axis=1)


def _crossing_times(level: Level, midpoint: float) -> Floats:
    one_step_more = np.append(level.times, 2 * level.times[-1] - level.times[-2])
    return one_step_more[_crossing_steps(level, midpoint)]


def _crossing_sizes(level: Level, midpoint: float) -> tuple[Floats, float]:
    """Each replicate's jump over this loss, or else its step. Also the share that are jumps."""
    losses, steps = np.pad(level.study.losses, ((0, 0), (1, 1))), _crossing_steps(level, midpoint)
    rows = np.arange(len(steps))
    sizes, jumped = (losses[rows, steps + 1] - losses[rows, steps]).clip(0), 0
    for replicate, step, size in level.jumps.tolist():
        if abs(step - steps[int(replicate)]) <= 1:
            sizes[int(replicate)], jumped = size, jumped + 1
    return sizes, jumped / len(steps)


def _extrapolated(
    hierarchy: Hierarchy, by_level: Floats, orders: _Orders, rounding: float, most: float
) -> Estimate:
    """Extrapolates a quantity that has a row for each grid and a column for each replicate.

    Its changes from one grid to the next are erratic, so they are taken over two halvings.
    """
    hurst = noise_of(hierarchy.problem).hurst
    usual, slowest = (1 / (4 ** (order * hurst) - 1) for order in orders)
    changes = by_level[2:] - by_level[:-2]
    mean = estimates.mean(by_level[-1] + usual * changes[-1], hierarchy.confidence)
    earlier, last = np.abs(changes.mean(axis=1))[-2:]
    mesh = (slowest - usual) * max(last, earlier / 2)
    return bounded(mean.value, mean.high - mean.value + mesh + rounding, most, mean.stderr)


def _may_be_at_the_start(hierarchy: Hierarchy, loss: Floats, step: int) -> bool:
    """Whether a jump at this step follows next to no loss, in a law that touches the boundary."""
    uncounted = min(loss[0] + _UNCOUNTED_LOSS, 1.0)
    boundary = np.array([feedback_of(hierarchy.problem).level(uncounted)])
    touches = law_of(hierarchy.problem).cdf(boundary)[0] > loss[0]
    return bool(touches and loss[max(step - _ROUNDING_STEPS, 0)] < uncounted)


def _waits_for_a_rare_path(level: Level, steps: Counts) -> bool:
    """Whether each replicate jumps only once it draws a rare path, and so later than the limit.

    The replicates then jump at different steps, after a loss that is a rare event, and one path's
    feedback is more than the noise has moved the particles.
    """
    study, before = level.study, max(int(steps.min()) - _ROUNDING_STEPS, 0)
    one_path = feedback_of(study.problem).level(1 / study.particles)
    return bool(
        np.ptp(steps) > _ROUNDING_STEPS
        and estimates.is_rare(study.mean[before], study.stderr[before])
        and one_path > noise_of(study.problem).deviation(level.times[before])
    )


def _time_error_of_beta(hierarchy: Hierarchy, time: float, step_length: float) -> float:
    """How far the error of beta(H) may move a jump. The changes between grids hide that.

    The error moves the barrier by some share of the driver's deviation at the jump. The deviation
    grows as t**H, so the jump moves by 1 / H times that share of its time.
    """
    hurst = noise_of(hierarchy.problem).hurst
    if not hierarchy.is_corrected:
        return 0.0
    correction, error = overshoot.table_correction(hurst)
    barrier_error = (abs(correction) + error) * overshoot.overshoot(hurst) * step_length**hurst
    return float(barrier_error * time ** (1 - hurst) / hurst)


def _measured(
    hierarchy: Hierarchy, levels: list[Level], midpoint: float, trusted_loss: float = 1.0
) -> MeasuredJump:
    finest = levels[-1]
    study, steps = finest.study, _crossing_steps(finest, midpoint)
    step = min(int(np.median(steps)), study.steps)
    times = np.array([_crossing_times(level, midpoint) for level in levels])
    sizes, shares = zip(*(_crossing_sizes(level, midpoint) for level in levels), strict=True)

    time_rounding, size_rounding = 0.0, unseen.table_error(hierarchy.problem, midpoint)
    if times.any():
        length = float(np.diff(finest.times)[max(step - 1, 0)])
        time_rounding = _ROUNDING_STEPS * length
        time_rounding += _time_error_of_beta(hierarchy, float(finest.times[step]), length)
        # The step of the jump takes in some of the loss before and after it.
        neighbours = (steps[:, None] + [-1, 1]).clip(0, study.steps)
        rises = np.take_along_axis(np.diff(study.losses, prepend=0.0), neighbours, axis=1)
        size_rounding += float(np.median(rises.sum(axis=1)))
    time = _extrapolated(hierarchy, times, _TIME_ORDERS, time_rounding, np.inf)
    size = _extrapolated(hierarchy, np.array(sizes), _SIZE_ORDERS, size_rounding, 1.0)

    if _may_be_at_the_start(hierarchy, study.mean, int(steps.min())) or _waits_for_a_rare_path(
        finest, steps
    ):
        time = replace(time, low=0.0)
    is_certain = shares[-1] >= _CERTAIN and time.high <= hierarchy.problem.horizon
    is_certain &= midpoint <= trusted_loss and size.low > 0
    is_resolved = step == 0 or bool(_is_resolved(finest.times, np.array([step]))[0])
    return MeasuredJump(
        time, size if is_certain else replace(size, low=0.0), is_certain, is_resolved
    )
