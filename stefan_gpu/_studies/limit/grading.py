"""Chooses the grids from a survey of when the loss happens.

The survey is one small run whose steps grow geometrically from the start and from each corner of
the common path. It has steps of every size, so no time scale of the problem can hide within one.

With the continuity correction, a step of length h that loses dL errs by about dL * h / a, where the
age a is the time since the last corner. For a given number of steps, the sum of those errors is
least if their density in log(a) is the square root of dL / d log(a).
"""

import math
from collections.abc import Sequence

import numpy as np

from ..._base.types import Floats
from ..._model.problem import Problem, common_of, feedback_of, law_of, noise_of
from .corners import WIDTH, Corner
from .grids import COARSEST_STEPS, EvenGrids, GradedGrids, Grids, Stretch
from .smoothing import late_start

# The survey spans at most 56 doublings of the driver's deviation. The solvers refuse a drift that
# outruns the noise by more than 2**50, so it begins before any drift matters. It spans at least 4,
# which is the range of the first even grid.
_LEAST_OCTAVES, _MOST_OCTAVES = 4, 56
_YOUNGEST = 16 * WIDTH  # After a corner it begins at this share of the corner's time.
_SHORTEST = 1e-290  # It never begins before this time, whose steps float64 can still tell apart.
_SURVEY_STEPS = 4  # for each doubling of the deviation
_AGES = 16  # for each doubling of the deviation, at which the density of steps is set
# Once the loss has begun, the density of steps stays above this share of its peak. A loss that the
# survey did not draw then shows in the changes between grids.
_LEAST_DENSITY = 0.03
_NEGLIGIBLE = 1e-4  # of the whole loss: the survey's 4,096 paths cannot tell it from none
# The rate of loss is spread over the nearby ages, with a weight that falls so many times for each
# doubling of the deviation. Of 4, 16 and 64, this gave the least error at and after a jump.
_SMOOTHING = 64.0
_STEPS_A_STRETCH = 4  # The coarsest grid has at least so many on average.
# With feedback, no step's noise need be less than the move of the boundary that this loss makes.
_LEAST_LOSS = 1e-6
# If the gain just above 0 is within this of 1, a cascade gains only its first backlog in each turn.
# The first step must then lose about this much, or the cascade would take thousands of turns.
_CRITICAL = 1e-2


def survey_grids(problem: Problem, corners: Sequence[Corner]) -> GradedGrids:
    """Grids whose steps grow geometrically from the start and from each corner."""
    stretches, weights = [], []
    for start, end in _spans(problem, corners, 0.0):
        ages = _ages(problem, start, end)
        stretches.append(_stretch(start, end, ages, np.ones(len(ages))))
        weights.append(len(ages) - 1.0)
    steps = _power_of_two(
        max(sum(weights) * _SURVEY_STEPS / _AGES, _STEPS_A_STRETCH * len(stretches))
    )
    return GradedGrids(problem, _with_steps(stretches, np.array(weights), steps))


def chosen_grids(
    survey: GradedGrids, corners: Sequence[Corner], loss: Floats, is_corrected: bool
) -> Grids:
    """The grids for a problem that has this loss on the survey's coarsest grid."""
    problem, times = survey.problem, survey.times(survey.coarsest_steps)
    # A loss that is too rare to draw is bounded more tightly on an even grid.
    smoothed = late_start(problem, corners, times) if loss[-1] > _NEGLIGIBLE else None
    # Without the continuity correction, only a graded grid sees a trough within a step.
    sees_troughs = is_corrected or not common_of(problem).is_given
    needs_grading = corners or smoothed or not sees_troughs or _has_sharp_delay(problem)
    if not needs_grading and _is_gradual(problem, times, loss):
        return EvenGrids(problem)

    negligible = _NEGLIGIBLE * (loss[-1] - loss[0])
    stretches, densities = [], []
    for start, end in _spans(problem, corners, smoothed.time if smoothed else 0.0):
        ages = _ages(problem, start, end)
        gained = np.interp(start + ages, times, loss) - np.interp(start, times, loss)
        densities.append(_step_density(gained, negligible))
        stretches.append(_stretch(start, end, ages, densities[-1]))
    weights = np.array([density[1:].sum() for density in densities])
    steps = _power_of_two(max(COARSEST_STEPS, _STEPS_A_STRETCH * len(stretches)))
    return GradedGrids(problem, _with_steps(stretches, weights, steps), smoothed and smoothed.law)


def _has_sharp_delay(problem: Problem) -> bool:
    """Whether most of the delay's law fits into one step of the coarsest even grid.

    An even grid rounds a delay to whole steps. All the grids may round such a one in the same way,
    whereas a graded grid has its exact weights.
    """
    delay = feedback_of(problem).delay
    if delay is None or not problem.alpha:
        return False
    has_atoms = delay.atoms() is not None
    return has_atoms or delay.table.most_mass(problem.horizon / COARSEST_STEPS) > 1 / 2


def _is_gradual(problem: Problem, times: Floats, loss: Floats) -> bool:
    """Whether little of the loss is early, and it starts no more steeply than a flat density's.

    Early means within the first step of the coarsest even grid. A flat density loses in
    proportion to the driver's deviation, and an even grid has its full order of convergence for it.
    Twice that rate is allowed.

    Little means at most half, or more for rough paths. Those spread so fast at first that even a
    flat density loses about half by then, and a graded grid was measured to err more on them.
    """
    hurst = noise_of(problem).hurst
    gained, early = loss - loss[0], problem.horizon / COARSEST_STEPS
    gained_early = float(np.interp(early, times, gained))
    flat = gained_early * (times[times < early] / early) ** hurst
    is_steep = gained[times < early] > 2 * flat + _NEGLIGIBLE * gained[-1]
    return gained_early <= gained[-1] / min(4**hurst, 2) and not is_steep.any()


def _spans(problem: Problem, corners: Sequence[Corner], start: float) -> list[tuple[float, float]]:
    """The corners themselves and the times between them, of which none is too short for steps."""
    edges = [start]
    for time in (time for corner in corners for time in corner):
        if edges[-1] * (1 + WIDTH / 2) < time < problem.horizon * (1 - WIDTH / 2):
            edges.append(time)
    return list(zip(edges, [*edges[1:], problem.horizon], strict=True))


def _ages(problem: Problem, start: float, end: float) -> Floats:
    """Times since `start` that grow geometrically to the end. A corner itself has only its end."""
    noise, length = noise_of(problem), end - start
    hurst, least_noise = noise.hurst, _least_noise(problem)
    noise_ratio = min(
        max(least_noise / noise.deviation(length), 2.0**-_MOST_OCTAVES), 2.0**-_LEAST_OCTAVES
    )
    youngest = max(length * noise_ratio ** (1 / hurst), _YOUNGEST * start, _SHORTEST)
    count = max(math.floor(_AGES * hurst * (math.log2(length) - math.log2(youngest))), 0)
    return length * 2 ** (np.arange(-count, 1) / (_AGES * hurst))


def _least_noise(problem: Problem) -> float:
    """The deviation of the driver over the shortest step that is worth its cost."""
    feedback, law = feedback_of(problem), law_of(problem).table
    distance = feedback.typical().distance(_LEAST_LOSS)
    first_mass = float(np.diff(law.cdf(np.array([0.0, distance])))[0])
    is_critical = abs(feedback.level(first_mass) - distance) < _CRITICAL * distance
    return float(feedback.typical().distance(_CRITICAL) if is_critical else distance)


def _step_density(gained: Floats, negligible: float) -> Floats:
    """The density of steps at each age, given the loss that has been gained by then.

    The rate of loss is smoothed first. That evens out the survey's noise, keeps neighbouring steps
    alike, and resolves the approach to a jump.
    """
    rates = np.diff(gained, prepend=gained[0]).clip(0)
    lags = np.abs(np.arange(1 - len(rates), len(rates)))
    density = np.sqrt(np.convolve(rates, _SMOOTHING ** (-lags / _AGES), "valid"))
    if not density.any():
        return _LEAST_DENSITY * math.sqrt(negligible or 1.0) * 2.0 ** (-lags[: len(rates)] / _AGES)
    return np.maximum(density, _LEAST_DENSITY * density.max() * (gained > negligible))


def _stretch(start: float, end: float, ages: Floats, density: Floats) -> Stretch:
    reached = np.append(0.0, np.cumsum(density))
    return Stretch(start, end, np.append(0.0, ages), reached / reached[-1], 1)


def _with_steps(stretches: Sequence[Stretch], weights: Floats, steps: int) -> tuple[Stretch, ...]:
    """Gives each stretch one step, and shares out the rest in proportion to the weights."""
    counts = np.ones(len(stretches), np.int64)
    for _ in range(steps - len(stretches)):
        counts[np.argmax(weights / (counts + 0.5))] += 1
    sized = (
        one._replace(steps=count) for one, count in zip(stretches, counts.tolist(), strict=True)
    )
    return tuple(sized)


def _power_of_two(least: float) -> int:
    return int(2 ** math.ceil(math.log2(least)))
