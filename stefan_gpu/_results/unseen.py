"""Errors of conditional sampling that its replicates' spread does not show."""

import math
from dataclasses import replace

import numpy as np

from .._base.types import Floats
from .._model.problem import Problem, common_of, feedback_of, law_of, noise_of, time_grid
from .._model.quantiles import WORDS
from . import estimates
from .estimates import Estimate

_TABLE_WORDS = 4  # The law's table ends, and rounds, within so many of its 2**32 parts.
_UNSEEN_DRAWS = 4.0  # An event that is expected less often than this may well not be drawn.
_BLOCKS = 2.0 ** np.linspace(-16, 0, 49)  # of time, over which the barrier is taken as flat
_LEVELS = 400  # at which the law is integrated
_FARTHEST = 38.0  # deviations, past which the normal law has no mass in float64
# A rough path's maximum passes a level as a Brownian one would that began this many times
# (0.5 / H - 1) deviations higher. It is generous: at H = 0.3 the means differ by half of that.
_ROUGHNESS = 1.5
_PLAUSIBLE = 0.25  # The limit may jump at a step at which this share of the replicates may.


def table_error(problem: Problem, loss: float) -> float:
    relative = law_of(problem).table_error
    if not relative:
        return 0.0
    return relative * math.sqrt(max(min(loss, 1 - loss), 0.0)) + _TABLE_WORDS / WORDS


def extreme_paths(problem: Problem, loss: Floats, draws: float, shared: bool = False) -> float:
    """A bound on the loss that paths more extreme than so many `draws` would add.

    A path adds F(M), where M is the highest that barrier - Z gets. So this integrates a bound on
    P(M > x) against the law, from the level on that the draws are sure to have reached. If the
    extremes are `shared`, they are those of a random common path, which has fewer draws.
    """
    from scipy.special import ndtr, ndtri

    noise, common, steps = noise_of(problem), common_of(problem), len(loss) - 1
    if not noise.has_law:
        return 0.0
    times = time_grid(problem.horizon, steps)
    barrier = feedback_of(problem).boundary(loss) - noise.drift * times - common.on_grid(steps)
    barrier = barrier.clip(
        max=_FARTHEST**2 * noise.spread(problem.horizon) + law_of(problem).table.high[-1]
    )
    ends = np.unique(np.ceil(_BLOCKS * steps).astype(np.intp))
    highest = np.maximum(np.maximum.reduceat(barrier, np.append(0, ends[:-1])), barrier[ends])
    own = np.array([noise.deviation(time) for time in times[ends].tolist()])
    drawn = np.array([common.deviation(time) for time in times[ends].tolist()]) if shared else own
    total = np.hypot(own, drawn) if shared else own
    highest += total * _ROUGHNESS * max(0.5 / min(noise.hurst, common.hurst) - 1, 0)

    chance = min(_UNSEEN_DRAWS / draws, 0.5)
    reached = float((barrier[ends] - drawn * ndtri(chance)).max())
    levels = np.linspace(reached, max(highest.max() + _FARTHEST * total[-1], reached), _LEVELS)
    by_blocks = 2 * ndtr((highest - levels[:, None]) / total).sum(axis=1)
    at_once = 2 * ndtr((highest.max() - levels) / total[-1])
    tail = np.minimum(np.minimum(by_blocks, at_once), chance)
    return float(tail[:-1] @ np.diff(law_of(problem).cdf(levels)).clip(0))


def over_the_jump_s_edge(
    found: Estimate, values: Floats, jump_steps: Floats, confidence: float
) -> Estimate:
    """The limit jumps at one step, and the replicates may at several. Their mean is then biased.

    So the interval is made to cover what the `values` are at each step next to the mean step.
    """
    known = ~np.isnan(values)
    values, jump_steps = values[known], jump_steps[known]
    if len(values) < 2 or not np.ptp(jump_steps):
        return found
    centred = jump_steps - jump_steps.mean()
    slope = float(centred @ values / (centred @ centred))
    before = math.floor(jump_steps.mean())
    shifts = [0.0]
    for step, agree in ((before, jump_steps <= before), (before + 1, jump_steps > before)):
        if estimates.proportion(agree.sum(), len(agree), confidence).high >= _PLAUSIBLE:
            shifts.append(slope * (step - jump_steps.mean()))
    return replace(found, low=found.low + min(shifts), high=found.high + max(shifts))
