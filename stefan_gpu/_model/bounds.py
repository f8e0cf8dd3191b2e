"""Bounds on the loss in continuous time that need no grid and no sampling.

They check a solver's answer by something other than refinement, which cannot show an error that
all the grids share. They hold for Gaussian drivers, to within the error of the law's table.
"""

from typing import NamedTuple

import numpy as np

from .._base.types import Floats
from .problem import Problem, common_of, feedback_of, law_of, noise_of

# The law is cut into slices of at most this mass, so a bound is at most this much weaker than it
# could be. The slices shrink by the factors `_TAIL` towards each end and towards 0.
_SLICE = 2.0**-7
_TAIL = 2.0 ** -np.arange(4, 32, 0.5)
# A bound holds after any number of rounds of its iteration. More would seldom tighten it.
_ROUNDS = 30
_SETTLED = 1e-3  # It ends sooner if a round changes the bound by less than this share.
_OVERSHOOT = 1.25  # The search for an upper bound steps this far past what it has, so that it ends.
_ARRIVED = 0.9  # A round waits for this share of a delay's law. Any share gives a bound.


class _Slices(NamedTuple):
    """Parts of the initial law, each with its mass and the lowest and highest of its positions."""

    masses: Floats
    lowest: Floats
    highest: Floats


def _slices(problem: Problem) -> _Slices:
    table = law_of(problem).table
    above_zero = table.cdf(np.zeros(1)) + _TAIL
    levels = np.concatenate([np.arange(0, 1 + _SLICE, _SLICE), _TAIL, 1 - _TAIL, above_zero])
    levels = np.unique(levels.clip(max=1))
    edges = table.ppf(levels)
    return _Slices(np.diff(levels), edges[:-1], edges[1:])


@np.errstate(over="ignore")
def _first_passage(problem: Problem, starts: Floats, times: Floats) -> Floats:
    """The probability that a Brownian driver takes each start to 0, in a row for each time."""
    from scipy import special

    noise = noise_of(problem)
    deviations = noise.deviation(1.0) * np.sqrt(times)[:, None]
    heights, drifts = (
        (starts / deviations).clip(0, 1e150),
        noise.drift * times[:, None] / deviations,
    )
    # The second term of the usual formula is exp(-2 * drift * height) Φ(drift - height). Where the
    # first factor could overflow, it is merged with the second through the scaled error function.
    scaled = special.erfcx(np.abs(heights - drifts) / np.sqrt(2)) / 2
    comes_back = np.where(
        heights > drifts,
        np.exp(-((heights + drifts) ** 2) / 2) * scaled,
        np.exp(-2 * drifts.clip(0) * heights) * special.ndtr(drifts - heights),
    )
    return np.minimum(special.ndtr(-heights - drifts) + comes_back, 1.0)


def _moments(problem: Problem, times: Floats) -> tuple[Floats, Floats]:
    """The mean and the standard deviation of Z + C at each time."""
    noise, common = noise_of(problem), common_of(problem)
    if common.is_random:
        shared = common.on_grid(1)[-1] * (times / problem.horizon)
    else:
        shared = common.at(times)
    own_deviations = noise.deviation(1.0) * times**noise.hurst
    deviations = np.hypot(own_deviations, common.deviation(1.0) * times**common.hurst)
    return noise.drift * times + shared, deviations


@np.errstate(over="ignore")
def _below_zero(starts: Floats, means: Floats, deviations: Floats) -> Floats:
    """The probability that each start plus a normal move is at most 0, in a row for each move."""
    from scipy import special

    return special.ndtr(-(starts + means[:, None]) / deviations[:, None])


def _with_feedback(problem: Problem, times: Floats, losses: Floats) -> Floats:
    """Raises a lower bound on the loss at each time by the feedback that it sets off.

    The loss at a time is at least the mass that lies below the boundary then. That mass moves the
    boundary further, at once or after most of a delay has passed.
    """
    slices, feedback = _slices(problem), feedback_of(problem)
    if not feedback.alpha or common_of(problem).is_random:
        return losses
    instant = feedback.undelayed(1.0 if feedback.delay is None else _ARRIVED)
    felt_from = np.searchsorted(times, times - _wait(problem), side="right")
    means, deviations = _moments(problem, times)
    for _ in range(_ROUNDS):
        boundary = instant.of_count(np.append(0.0, losses)[felt_from], 1)
        below = _below_zero(slices.highest, means - boundary, deviations) @ slices.masses
        earlier, losses = losses, np.maximum.accumulate(np.maximum(losses, below.clip(max=1)))
        if np.allclose(losses, earlier, rtol=_SETTLED, atol=0):
            break
    return losses


def _wait(problem: Problem) -> float:
    """The time after which a bound counts on the feedback of a loss."""
    delay = feedback_of(problem).delay
    return 0.0 if delay is None else float(delay.table.ppf(np.array([_ARRIVED]))[0])


def least_losses(problem: Problem, times: Floats) -> Floats:
    """A lower bound on the loss of the limit at each of some rising, positive times."""
    return _with_feedback(problem, times, least_losses_without_feedback(problem, times))


def least_losses_without_feedback(problem: Problem, times: Floats) -> Floats:
    """A lower bound that also holds for the mean loss of a finite system.

    The loss without feedback has a closed form for a Brownian driver. Any other is at least the
    mass that lies below 0 at any one of the times so far. Under a random common path, this bounds
    the mean loss.
    """
    slices = _slices(problem)
    if noise_of(problem).is_brownian and not common_of(problem).is_present:
        chances = _first_passage(problem, slices.highest, times)
    else:
        chances = _below_zero(slices.highest, *_moments(problem, times))
    return np.maximum.accumulate(chances @ slices.masses)


def least_loss_given(problem: Problem, known: float, time: float) -> float:
    """A lower bound on the final loss, given that the loss is at least `known` by this time."""
    # Each time comes a little more than one wait after the last, so that rounding cannot hide it.
    times = np.unique(time + (1 + _SETTLED) * _wait(problem) * np.arange(_ROUNDS))
    times = times[times <= max(time, problem.horizon)].clip(min=np.finfo(float).tiny)
    return float(_with_feedback(problem, times, np.full(len(times), known))[-1])


def most_loss(problem: Problem, times: Floats) -> float:
    """An upper bound on the final loss, which is 1 unless the driver is Brownian.

    Suppose that the barrier stands from the start at the boundary of some loss, plus the deepest
    fall of the common path. If it takes no more than that loss, the true loss is no more either.
    The fall is looked for in the path's outline and at `times`.
    """
    common = common_of(problem)
    if not noise_of(problem).is_brownian or common.is_random:
        return 1.0
    fall = -min(common.outline()[1].min(), common.at(times).min())
    slices, horizon = _slices(problem), np.array([problem.horizon])

    def taken(loss: float) -> float:
        starts = slices.lowest - feedback_of(problem).level(loss) - fall
        return min(float(_first_passage(problem, starts, horizon)[0] @ slices.masses), 1.0)

    # A loss that qualifies is sought from below, since strong feedback lets 1 take all of itself.
    most = 0.0
    while most < taken(most):
        most = min(_OVERSHOOT * taken(most), 1.0)
    for _ in range(_ROUNDS):
        most = min(most, taken(most))
    return most
