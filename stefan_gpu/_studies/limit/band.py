"""The loss curve in the limit, with a band around it."""

from typing import NamedTuple

import numpy as np

from ..._base.types import Floats
from ..._model.problem import time_grid
from ..._results import estimates, unseen
from ..._results.studies import Study
from .extrapolation import MESH_SAFETY, Extrapolated, mesh_error
from .hierarchy import Hierarchy, Level
from .jumps import MeasuredJump


class Band(NamedTuple):
    """A curve, with an estimate of the least and the most that it may be."""

    loss: Floats
    low: Floats
    high: Floats


def limit_band(
    hierarchy: Hierarchy, levels: list[Level], final: Extrapolated, jumps: list[MeasuredJump]
) -> Band:
    """The band on an even grid with as many steps as the finest level, as a `Limit` has it."""
    times = levels[-1].times
    loss, low, high = _on_the_finest_grid(hierarchy, levels, final)
    # While a jump may or may not have come, the band spans it.
    for jump in jumps:
        first, last = np.searchsorted(times, [jump.time.low, jump.time.high])
        if last:
            before, after = max(first - 1, 0), min(last, len(times) - 1)
            low[before : after + 1], high[before : after + 1] = low[before], high[after]
    # The loss only rises. So a low end holds at later times, and a high end at earlier ones.
    high[-1] = final.value + final.margin
    low, high = np.maximum.accumulate(low), np.minimum.accumulate(high[::-1])[::-1]
    # Each end already allows for a whole step, so it may be interpolated between the grid's times.
    even = time_grid(hierarchy.problem.horizon, len(times) - 1)
    return Band(*(np.interp(even, times, curve) for curve in (loss, low, high)))


def _on_the_finest_grid(hierarchy: Hierarchy, levels: list[Level], final: Extrapolated) -> Band:
    """The finest grid's loss, scaled to end at the limit, with its errors on either side."""
    finest, coarsest_steps = levels[-1].study, levels[0].study.steps
    means = np.array([level.study.mean[:: level.study.steps // coarsest_steps] for level in levels])
    # The curve is not extrapolated, so the changes that are still to come are part of its error.
    mesh = mesh_error(hierarchy, np.diff(means, axis=0)) * (1 + 1 / MESH_SAFETY)
    # Between two times of the coarsest grid, the larger of their errors holds.
    between = np.repeat(np.maximum(mesh[:-1], mesh[1:]), finest.steps // coarsest_steps)
    mean = finest.mean
    share = mean / mean[-1] if mean[-1] else mean
    student = estimates.student_factor(finest.replicates, hierarchy.confidence)
    error = np.append(mesh[0], between) + finest.stderr * student
    # The other errors are known only at the horizon, and are taken to grow with the loss.
    others = final.margin - final.errors["sampling"]
    error += max(others - mesh[-1], 0.0) * np.sqrt(share) + final.errors["bounds"]
    error += [unseen.table_error(finest.problem, loss) for loss in mean.tolist()]
    # At a jump, or at a start like sqrt(t), the grid may be a step early or late.
    earlier = np.append(mean[:1], mean[:-1])
    later = np.concatenate([mean[:1], mean[2:], mean[-1:]])
    low, high = earlier - error, later + error
    # At first the loss may rest on paths that are too rare to be drawn. It is then known only to be
    # less than it is later.
    rare = slice(1, _first_well_sampled_step(finest))
    low[rare], high[rare] = low[0], 1.0
    return Band(share * final.value, low, high)


def _first_well_sampled_step(study: Study) -> int:
    """The first step after 0 whose loss is not a rare event, or else the last step."""
    loss, stderr = study.mean, study.stderr
    for step in range(1, study.steps):
        if loss[step] > 0.5 or not estimates.is_rare(loss[step], stderr[step]):
            return step
    return study.steps
