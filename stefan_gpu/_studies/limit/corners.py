"""Finds the shocks and sharp turns of a given common path, each of which starts a time scale."""

from typing import NamedTuple

import numpy as np

from ..._base.types import Floats
from ..._model.common.functions import OUTLINE_STEPS
from ..._model.problem import Problem, common_of, noise_of

# A corner is located to this share of its time. That leaves 19 of float64's bits for the steps that
# a grid puts inside it.
WIDTH = 2.0**-34
# A corner leaves its chord by more than this many deviations of the driver over the same time. A
# Brownian common path that is as volatile as the driver seldom does: this is four of its own.
_SHARP = 2.0
# A chord reaches so many samples to either side. The longest spans two steps of the first grid.
_REACHES = (1, 8, 64)
# A path with more corners counts as rough throughout, and its troughs are left to the continuity
# correction. Each corner takes several of the coarsest grid's steps.
_MOST_CORNERS = 12
# Between two corners the path is sampled at these shares of the way too, from both ends. They find
# what is too close to an end for the even outline.
_NEAR_AN_END = 2.0 ** -np.arange(1, 64, 1 / 8)
_ZOOM_SAMPLES = 33  # Each round of the search for a corner's time narrows its window 16 times.
_ROUNDING = 1e-15  # of the path's values, by which a straight line may seem to bend


class Corner(NamedTuple):
    """The ends of a very short time within which the path leaps or turns."""

    before: float
    after: float


def find_corners(problem: Problem) -> list[Corner]:
    """The corners of the problem's common path in order of time, or none if it has too many."""
    common = common_of(problem)
    if not common.is_given:
        return []
    times, values = common.outline()
    if common.is_linear_between:
        times = np.union1d(times, np.linspace(0.0, problem.horizon, OUTLINE_STEPS + 1))
        values = common.at(times)
    corners: list[Corner] = []
    unsearched = [(0.0, problem.horizon)]
    while unsearched and len(corners) <= _MOST_CORNERS:
        start, end = unsearched.pop()
        samples = _samples(problem, times, values, start, end)
        if window := _sharpest_window(problem, *samples):
            corner = _narrowed(problem, samples[0][window])
            corners.append(corner)
            unsearched += [(start, corner.before), (corner.after, end)]
    return sorted(corners) if len(corners) <= _MOST_CORNERS else []


def _samples(
    problem: Problem, times: Floats, values: Floats, start: float, end: float
) -> tuple[Floats, Floats]:
    """The outline's points between two times, and more that crowd towards both of those."""
    offsets = (end - start) * _NEAR_AN_END
    more = np.concatenate([start + offsets, end - offsets, [end]])
    is_clear = (more > start * (1 + WIDTH)) & ((more < end * (1 - WIDTH)) | (more == end))
    inside, more = (times > start) & (times < end), more[is_clear]
    if not len(more):
        return more, more
    merged, first = np.unique(np.append(times[inside], more), return_index=True)
    return merged, np.append(values[inside], common_of(problem).at(more))[first]


def _off_chord(times: Floats, values: Floats, left: slice, middle: slice, right: slice) -> Floats:
    """How far each middle point lies from the chord between its left and its right point."""
    place = (times[middle] - times[left]) / (times[right] - times[left])
    chords = values[left] + place * (values[right] - values[left])
    rounding = _ROUNDING * (np.abs(values[left]) + np.abs(values[right]))
    return np.abs(values[middle] - chords) - rounding


def _sharpest_window(problem: Problem, times: Floats, values: Floats) -> slice | None:
    """The samples around the sharpest corner, if there is one."""
    noise, sharpest, window = noise_of(problem), _SHARP, None
    for reach in (reach for reach in _REACHES if 2 * reach < len(times)):
        left, middle, right = slice(-2 * reach), slice(reach, -reach), slice(2 * reach, None)
        deviations = noise.deviation(1.0) * (times[right] - times[left]) ** noise.hurst
        sharpness = _off_chord(times, values, left, middle, right) / deviations
        if sharpness[first := int(np.argmax(sharpness))] > sharpest:
            sharpest, window = sharpness[first], slice(first, first + 2 * reach + 1)
    return window


def _narrowed(problem: Problem, times: Floats) -> Corner:
    """Closes in on the point of a window that lies furthest from the window's chord."""
    while times[-1] - times[0] > WIDTH * times[-1]:
        values = common_of(problem).at(times)
        distances = _off_chord(times, values, slice(1), slice(1, -1), slice(-1, None))
        furthest = 1 + int(np.argmax(distances))
        around = np.linspace(times[furthest - 1], times[furthest + 1], _ZOOM_SAMPLES)
        # A narrow pulse may show at that one point alone, so the point is kept.
        is_apart = np.abs(around - times[furthest]) > (around[1] - around[0]) / 2
        is_apart[[0, -1]] = True
        times = np.union1d(around[is_apart], times[furthest])
    return Corner(float(times[-1] * (1 - WIDTH)), float(times[-1]))
