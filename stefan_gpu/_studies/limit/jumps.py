"""The limit's jumps, from those of the replicates on each grid."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._base.types import Counts, Floats
from ..._model.problem import common_of, recorded
from ..._results import estimates, unseen
from ..._results.estimates import Estimate
from ..._results.limits import LimitJump, bounded
from .ladder import Ladders, Plan, Rung

_REPORTED = 0.25  # A jump is reported if this share of the finest grid's replicates have it,
_SURE = 0.9  # and is beyond doubt with this share.
# From a grid to one four times finer, a jump's time changes by between 3 times and 0.6 times what
# is still to come (the orders 1 and 1/3), and its size by between 3 times and 0.3 times (1/5).
_TIME_TO_COME, _TIME_DOUBT = 0.8, 1.0
_SIZE_TO_COME, _SIZE_DOUBT = 1.0, 2.2
_ROUNDING_STEPS = 3  # of the finest grid: the time is a whole step, on the coarser grid too
_RESOLVED_STEP = 100  # An earlier jump is looked for again on a shorter horizon,
_ROOM = 3  # which is so many times its time,
_SHORTEST = 1e-8  # down to this share of the whole.
_SPARE = 0.1  # of the work so far, which a closer look may take though the budget is spent
_ZOOM = Plan(paths=2**10, steps=2**10, replicates=16)


class Found(NamedTuple):
    jump: LimitJump
    level: float  # a loss that it passes
    is_sure: bool


def _crossings(rung: Rung, level: float) -> Counts:
    """The step at which each replicate passes this loss, or one more than the last."""
    return (rung.study.losses <= level).sum(axis=1)


def _sizes(rung: Rung, level: float) -> tuple[Floats, float]:
    """Each replicate's jump over this loss, or else its step. Also the share that are jumps."""
    losses, steps = np.pad(rung.study.losses, ((0, 0), (1, 1))), _crossings(rung, level)
    rows = np.arange(len(steps))
    sizes, jumped = (losses[rows, steps + 1] - losses[rows, steps]).clip(0), 0
    for replicate, step, size in rung.jumps.tolist():
        if abs(step - steps[int(replicate)]) <= 1:
            sizes[int(replicate)], jumped = size, jumped + 1
    return sizes, jumped / len(steps)


def _levels(rung: Rung) -> list[float]:
    """For each jump that enough replicates have, a loss in its middle."""
    losses = np.pad(rung.study.losses, ((0, 0), (1, 0)))
    replicates, steps = rung.jumps[:, :2].astype(np.intp).T
    before, after = losses[replicates, steps], losses[replicates, steps + 1]
    levels, left = [], np.ones(len(steps), bool)
    while left.any():
        typical = np.flatnonzero(left)[np.argsort((after - before)[left])[left.sum() // 2]]
        level = float(before[typical] + after[typical]) / 2
        same = left & (before < after[typical]) & (after > before[typical])
        if same.sum() >= _REPORTED * rung.study.replicates:
            levels.append(level)
        left &= ~same
    return sorted(levels)


def _extrapolated(
    by_grid: Floats, to_come: float, doubt: float, grain: float, confidence: float, most: float
) -> Estimate:
    """`by_grid` has a row for each grid, and a column for each replicate."""
    changes = by_grid[2:] - by_grid[:-2]
    found = estimates.mean(by_grid[-1] + to_come * changes[-1], confidence)
    last, earlier = np.abs(changes.mean(axis=1))[[-1, -2]]
    error = found.high - found.value + doubt * max(last, earlier / 2) + grain
    return bounded(found.value, error, most, found.stderr)


def _measured(ladders: Ladders, rungs: list[Rung], level: float) -> Found:
    finest, horizon = rungs[-1].study, ladders.problem.horizon
    step = finest.problem.horizon / finest.steps
    times = np.array([_crossings(r, level) * step * finest.steps / r.study.steps for r in rungs])
    sizes, shares = zip(*(_sizes(rung, level) for rung in rungs), strict=True)
    rounding = _ROUNDING_STEPS * step if times.any() else 0.0
    time = _extrapolated(times, _TIME_TO_COME, _TIME_DOUBT, rounding, ladders.confidence, np.inf)
    # The step of the jump takes in some of the loss before and after it.
    rises, at = np.diff(finest.losses, prepend=0.0), _crossings(rungs[-1], level)
    beside = rises[np.arange(len(at))[:, None], (at[:, None] + [-1, 1]).clip(0, finest.steps)]
    grain = unseen.table_error(ladders.problem, level)
    if times.any():
        grain += float(np.median(beside.sum(axis=1)))
    size = _extrapolated(np.array(sizes), _SIZE_TO_COME, _SIZE_DOUBT, grain, ladders.confidence, 1)
    is_sure = shares[-1] >= _SURE and time.high <= horizon
    return Found(LimitJump(time, size if is_sure else replace(size, low=0.0)), level, is_sure)


def _zoomed(ladders: Ladders, rungs: list[Rung], level: float) -> list[Found]:
    """Looks at an early jump on shorter horizons. It may turn out to be several."""
    problem, found = ladders.problem, [_measured(ladders, rungs, level)]
    common = common_of(problem)
    finest = rungs[-1].study
    first, last = _crossings(rungs[-1], level).min(), _crossings(rungs[-1], level).max()
    if first == 0 or last >= min(_RESOLVED_STEP, finest.steps / (2 * _ROOM)):
        return found
    horizon = _ROOM * (last + 2) * finest.problem.horizon / finest.steps
    path = common.at if common.is_given else None
    shorter = recorded(replace(problem, horizon=float(f"{horizon:.2g}"), common=path))
    allowed = max(ladders.left, _SPARE * ladders.spent)
    if horizon < _SHORTEST * problem.horizon or ladders.price(_ZOOM, shorter.horizon) > allowed:
        return found
    closer = ladders.climb(_ZOOM, shorter)
    before, after = finest.mean[first - 1], finest.mean[last]
    inner = [other for other in _levels(closer[-1]) if before <= other <= after]
    if not inner:
        doubtful = found[0].jump
        time = replace(doubtful.time, low=0.0, high=max(doubtful.time.high, horizon))
        return [Found(LimitJump(time, replace(doubtful.size, low=0.0)), level, False)]
    return [one for other in inner for one in _zoomed(ladders, closer, other)]


def limit_jumps(ladders: Ladders, rungs: list[Rung]) -> list[Found]:
    return [one for level in _levels(rungs[-1]) for one in _zoomed(ladders, rungs, level)]


def early_jump(rungs: list[Rung]) -> float:
    """An error that the changes between grids hide, if the coarser ones put a jump at their start.

    What follows the jump may then be some steps early or late on all of them.
    """
    finest = rungs[-1].study
    steps = rungs[-1].jumps[:, 1]
    if not (finest._undecided or ((steps > 0) & (steps < _RESOLVED_STEP)).any()):
        return 0.0
    last_tenth = finest.steps // 10
    return _ROUNDING_STEPS * float(finest.mean[-1] - finest.mean[-1 - last_tenth]) / last_tenth


def late_jump(ladders: Ladders, rungs: list[Rung]) -> float:
    """What the final loss would lack if the last jump came after the horizon, as it may."""
    if not (levels := _levels(rungs[-1])):
        return 0.0
    finest, time = rungs[-1].study, _measured(ladders, rungs, levels[-1]).jump.time
    if time.high <= ladders.problem.horizon:
        return 0.0
    back = int(time.low / ladders.problem.horizon * finest.steps) - _ROUNDING_STEPS
    return float(finest.mean[-1] - finest.mean[min(max(back, 0), finest.steps)])
