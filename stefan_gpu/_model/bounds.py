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


def _below_barrier(problem: Problem, starts: Floats, times: Floats) -> Floats:
    """The probability that start + Z + C is at most 0, in a row for each time."""
    from scipy import special

    noise, common = noise_of(problem), common_of(problem)
    if common.is_random:
        shared = common.on_grid(1)[-1] * (times / problem.horizon)
    else:
        shared = common.at(times)
    own_deviations = noise.deviation(1.0) * times**noise.hurst
    deviations = np.hypot(own_deviations, common.deviation(1.0) * times**common.hurst)
    return special.ndtr(-(starts + (noise.drift * times + shared)[:, None]) / deviations[:, None])


def least_losses(problem: Problem, times: Floats) -> Floats:
    """A lower bound on the loss at each of some rising, positive times.

    Feedback can only add to the loss. Without it, the loss of a Brownian driver has a closed form.
    Any other is at least the mass that lies below 0 at any one of the times so far. Under a random
    common path, this bounds the mean loss.
    """
    slices = _slices(problem)
    has_closed_form = noise_of(problem).is_brownian and not common_of(problem).is_present
    chance = _first_passage if has_closed_form else _below_barrier
    with np.errstate(over="ignore"):
        return np.maximum.accumulate(chance(problem, slices.highest, times) @ slices.masses)


def least_loss_given(problem: Problem, known: float, time: float) -> float:
    """A lower bound on the final loss, given that the loss is at least `known` by this time.

    The loss at a time is at least the mass that lies below the boundary then. That mass moves the
    boundary further, at once or after waiting for most of a delay to pass.
    """
    slices, feedback = _slices(problem), feedback_of(problem)
    wait, arrived = 0.0, 1.0
    if feedback.delay is not None:
        wait, arrived = float(feedback.delay.table.ppf(np.array([_ARRIVED]))[0]), _ARRIVED
    level = feedback.undelayed(arrived).finite_level()
    times = time + wait * np.arange(1, _ROUNDS + 1)
    for later in times[times <= problem.horizon]:
        with np.errstate(over="ignore"):
            below = _below_barrier(problem, slices.highest - level(known), np.array([later]))[0]
        known = max(known, min(float(below @ slices.masses), 1.0))
    return known


def most_loss(problem: Problem, times: Floats) -> float:
    """An upper bound on the final loss, which is 1 unless the driver is Brownian.

    The barrier never passes the boundary of the bound itself, plus the deepest fall of the common
    path. That fall is looked for in the path's outline and at `times`.
    """
    common, most = common_of(problem), 1.0
    if not noise_of(problem).is_brownian or common.is_random:
        return most
    fall = -min(common.outline()[1].min(), common.at(times).min())
    slices, horizon = _slices(problem), np.array([problem.horizon])
    for _ in range(_ROUNDS):
        starts = slices.lowest - feedback_of(problem).level(most) - fall
        with np.errstate(over="ignore"):
            most = min(most, float(_first_passage(problem, starts, horizon)[0] @ slices.masses))
    return most
