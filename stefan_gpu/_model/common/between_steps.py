"""What a given path does between the times of a grid, as the barrier's height -C."""

import math
from collections.abc import Callable

import numpy as np

from ..._base import checks
from ..._base.types import Counts, Floats
from .kinds import Common

# In units of one step's noise, a trough between two of the grid's times is
_FELT = 0.05  # allowed for by continuous monitoring from this depth on,
_MISSED = 1.0  # and worth a warning on a plain grid from this one, which its own bias is under,
_MISSED_SHARE = 0.01  # if it is also this share of the path's range.
# The overshoot is that of a grid whose step is the time for which the barrier stays within this
# many overshoots of its peak. The factor, 1 / (2 * 0.5826**2), makes that exact on a steep slope.
_NEAR = 1.473
_ROUNDS = 24  # of that fixed-point iteration
_SHOCK = 0.5  # A rise that leaves under this share of the usual overshoot is a shock.


def _inner_points(common: Common, steps: int) -> tuple[Counts, Floats, Floats]:
    """The outline's points that are not on the grid: their steps, places in those, and heights."""
    times, values = common.outline()
    places = times / common.horizon * steps
    inner = np.abs(places - np.rint(places)) > 1e-9
    step = np.ceil(places[inner]).astype(np.int64)
    return step, places[inner] - (step - 1), -values[inner]


def _troughs(common: Common, steps: int) -> tuple[Counts, Floats]:
    """The steps that have inner points, and how far those rise over both of the step's ends."""
    step, _, heights = _inner_points(common, steps)
    firsts = np.flatnonzero(np.diff(step, prepend=0))
    if not len(firsts):
        return step, heights
    ends = -common.at(np.concatenate([step[firsts] - 1, step[firsts]]) * (common.horizon / steps))
    return step[firsts], np.maximum.reduceat(heights, firsts) - ends.reshape(2, -1).max(axis=0)


def lifts(
    common: Common, steps: int, noise: float | Floats, usual: float | Floats, hurst: float
) -> Floats | None:
    """What continuous monitoring adds to the `usual` raise of each step's barrier, if anything.

    A step whose barrier peaks between its ends is given that peak. And a barrier that is near
    its peak only briefly, as at a shock, is overshot by less than usual. On an uneven grid,
    `noise` and `usual` have a value for the step that ends at each of its times.
    """
    if not common.is_given:
        return None
    noise, usual = np.broadcast_to(noise, steps + 1), np.broadcast_to(usual, steps + 1)
    heights = -common.on_grid(steps)
    inner, depths = _troughs(common, steps)
    troughs = inner[depths > _FELT * noise[inner]]
    chosen = np.union1d(troughs, 1 + np.flatnonzero(np.diff(heights) > _NEAR * usual[1:]))
    if not len(chosen):
        return None
    usual = usual[chosen]
    peaks, overshoots = _peaks(common, heights, chosen, usual, hurst)
    matters = np.isin(chosen, troughs) | (overshoots < _SHOCK * usual)
    found = np.zeros(steps + 1)
    found[chosen[matters]] = (peaks - heights[chosen] + overshoots - usual)[matters]
    return found if matters.any() else None


def _peaks(
    common: Common, grid: Floats, chosen: Counts, usual: Floats, hurst: float
) -> tuple[Floats, Floats]:
    """The highest barrier within each chosen step, and the mean overshoot there."""
    step, places, heights = _inner_points(common, len(grid) - 1)
    kept = np.isin(step, chosen)
    row = np.searchsorted(chosen, np.concatenate([chosen, step[kept], chosen]))
    places = np.concatenate([np.zeros(len(chosen)), places[kept], np.ones(len(chosen))])
    heights = np.concatenate([grid[chosen - 1], heights[kept], grid[chosen]])
    order = np.lexsort((places, row))
    row, places, heights = row[order], places[order], heights[order]
    peaks = np.maximum.reduceat(heights, np.searchsorted(row, np.arange(len(chosen))))

    # The straight pieces between those points. One that would join two steps has no length.
    row, lengths = row[1:], np.diff(places).clip(0)
    tops, rises = np.maximum(heights[:-1], heights[1:]), np.abs(np.diff(heights)) + 1e-300
    overshoots = usual
    for _ in range(_ROUNDS):
        over = (tops - (peaks - _NEAR * overshoots)[row]).clip(0, rises) / rises
        overshoots = usual * np.bincount(row, lengths * over, len(chosen)) ** hurst
    return peaks, overshoots


def steps_to_see(common: Common, steps: int, noise: Callable[[int], float]) -> int:
    """0 if this grid sees the path's troughs, or else steps that do. `noise` is a step's."""
    if not common.is_given:
        return 0
    times, values = common.outline()
    floor = _MISSED_SHARE * float(np.ptp(values))

    def sees(count: int) -> bool:
        return not (_troughs(common, count)[1] > max(_MISSED * noise(count), floor)).any()

    if sees(steps):
        return 0
    own = (len(times) - 1) * math.ceil(steps / (len(times) - 1))
    doubled = [steps << k for k in range(1, checks.MAX_STEPS.bit_length())]
    return next(filter(sees, sorted([own, *doubled])), doubled[-1])
