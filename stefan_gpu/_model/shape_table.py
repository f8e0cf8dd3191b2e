"""How a user's feedback function becomes a piecewise linear table.

A chord follows a continuous function to any accuracy, but it cannot follow a step: inside the
step's cell it gives a value that the function never takes. A finite system lands exactly there,
since its loss is k/n and thresholds are numbers such as 1/10. So the table is made in two passes.
`follow_curve` halves cells until their chords fit, and `locate_steps` then narrows each step down
to two neighbouring floats, between which no loss can lie.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from .._base import checks
from .._base.errors import ParameterError
from .._base.functions import values_of
from .._base.types import Counts, Floats

Function = Callable[[Any], Any]

# A chord may err by this, times the function's size, over the root of the surviving mass.
TABLE_ERROR = 2e-9
_FIRST_CELLS = 2**10
_DEPTH = 44  # The first pass makes no cell narrower than 2**-44.
_NARROW = 2.0 ** (1 - _DEPTH)  # It leaves a step in a cell of at most this width.
_MOST_CURVE_KNOTS = 2**17
_MOST_KNOTS = 2**19  # This is enough for 10**5 steps, and takes 12 MB on a device.

# No system has a loss between 0 and this, or as close to 1. A function may be singular there.
_LEAST_LOSS = 1 / checks.MAX_PARTICLES
# Where the first pass saw no step, only one of this share of the function's size is sought.
# Smaller ones are what the rounding of a function that computes in float32 looks like.
_LEAST_STEP = 1e-6
# Where a cell is probed. Evenly spaced steps can line up with the chord at its middle alone.
_PROBES = (0.1459, 0.382, 0.5, 0.7639)
# A step at a fraction with a denominator up to _SIMPLE is moved away from it by _CLEARANCE, which
# is 32 roundings of a loss. Any other k/n is 1 / (_SIMPLE * n) > 4 * _CLEARANCE from the fraction.
_SIMPLE, _CLEARANCE = 2**15, 2.0**-48


class Points(NamedTuple):
    """Losses in rising order, and the function's values there."""

    knots: Floats
    values: Floats

    def joined(self, knots: Floats, values: Floats) -> "Points":
        """Add some points. Where a knot is there already, it keeps its value."""
        merged, first = np.unique(np.append(self.knots, knots), return_index=True)
        return Points(merged, np.append(self.values, values)[first])

    @property
    def size(self) -> float:
        """The largest value up to half of the mass, or 1 if the function is 0 so far."""
        return float(np.abs(self.values[self.knots <= 0.5]).max()) or 1.0


def finite_values(function: Function, losses: Floats) -> Floats:
    """Evaluate the function at losses below 1, where it must be finite."""
    if not len(losses):
        return np.zeros(0)
    values = values_of("feedback", "loss", "a loss", function, losses)
    if not np.isfinite(values).all():
        at = int(np.argmin(np.isfinite(values)))
        raise ParameterError(
            f"feedback must be finite below a loss of 1, got {values[at]} at {losses[at]:.9g}: "
            "cap it there"
        )
    return values


def value_at_one(function: Function) -> float:
    """Evaluate f(1). A function that fails there, as math.log does, is taken as infinite."""
    with np.errstate(all="ignore"):
        try:
            found = float(values_of("feedback", "loss", "a loss", function, np.ones(1))[0])
        except ParameterError:
            return math.inf
    return math.inf if math.isnan(found) else found


def _chord_tolerance(losses: Floats) -> Floats:
    return TABLE_ERROR / np.sqrt(1 - losses)


def follow_curve(function: Function) -> Points:
    """Halve each cell until its chord follows the function at the cell's middle.

    The folders of format 3 are recognised by this table, so it must not change.
    """
    ends = np.ldexp(1.0, -np.arange(1, _DEPTH + 1))
    knots = np.union1d(np.arange(_FIRST_CELLS) / _FIRST_CELLS, np.append(ends, 1 - ends))
    values = finite_values(function, knots)
    size = Points(knots, values).size
    unsettled = np.arange(len(knots) - 1)
    while len(unsettled) and len(knots) < _MOST_CURVE_KNOTS:
        middles = (knots[unsettled] + knots[unsettled + 1]) / 2
        found = finite_values(function, middles)
        error = np.abs(found - (values[unsettled] + values[unsettled + 1]) / 2)
        bent = error > TABLE_ERROR * size / np.sqrt(1 - middles)
        bent &= middles - knots[unsettled] >= 2.0**-_DEPTH
        places = unsettled[bent] + 1
        knots = np.insert(knots, places, middles[bent])
        values = np.insert(values, places, found[bent])
        added = places + np.arange(len(places))
        unsettled = np.union1d(added - 1, added)
    return Points(knots, values)


def locate_steps(function: Function, points: Points) -> tuple[Points, float]:
    """Add knots on both sides of each step. The table of a smooth function stays as it is.

    Returns the table, and the size of the largest step that was left out for want of room.
    """
    size = min(points.size, float(np.abs(points.values).max()))
    cells = np.flatnonzero((points.knots[1:] > _LEAST_LOSS) & (points.knots[:-1] < 1 - _LEAST_LOSS))
    least_step = np.where(np.diff(points.knots)[cells] > _NARROW, _LEAST_STEP, 0.0)
    cells = _misfits(function, points, cells, size, least_step)
    steps = np.zeros(0)  # the last loss before each step
    while len(cells):
        below, rises = _steepest_float(function, points, cells)
        is_step = rises > _chord_tolerance(below) * np.maximum(points.values[cells], size)
        cells, below = cells[is_step], below[is_step]
        if len(points.knots) + 3 * len(cells) > _MOST_KNOTS:
            return _clear_of_fractions(points, steps), float(rises.max())
        # A cell may hold many steps. Halving it as well finds them all in a few rounds.
        middles = (points.knots[cells] + points.knots[cells + 1]) / 2
        added = np.concatenate([below, np.nextafter(below, 1), middles])
        points = points.joined(added, finite_values(function, added))
        steps = np.union1d(steps, below)
        places = np.searchsorted(points.knots, added)
        beside = np.union1d(places - 1, places).clip(0, len(points.knots) - 2)
        cells = _misfits(function, points, beside, size, 0.0)
    return _clear_of_fractions(points, steps), 0.0


def _misfits(
    function: Function, points: Points, cells: Counts, size: float, least_step: Floats | float
) -> Counts:
    """Select the cells whose chords miss the function by more than a smooth one would."""
    knots, values = points
    # A convex piece errs by at most twice its error at the middle, and this allows twice that.
    allowed = 4 * _chord_tolerance(knots[cells]) + least_step
    allowed *= np.maximum(values[cells], size)
    has_inside = np.nextafter(knots[cells], 1) < knots[cells + 1]
    is_open = has_inside & (values[cells + 1] - values[cells] > allowed)
    cells, allowed = cells[is_open], allowed[is_open]
    low, width = knots[cells], knots[cells + 1] - knots[cells]
    is_missed = np.zeros(len(cells), bool)
    for share in _PROBES:
        losses = low + share * width
        chord = values[cells] + (losses - low) / width * (values[cells + 1] - values[cells])
        is_missed |= np.abs(finite_values(function, losses) - chord) > allowed
    return cells[is_missed]


def _steepest_float(function: Function, points: Points, cells: Counts) -> tuple[Floats, Floats]:
    """Bisect each cell towards its larger rise, until its ends are neighbouring floats.

    Returns the lower of those floats, and how far the function rises to the other.
    """
    low, high = points.knots[cells], points.knots[cells + 1]
    at_low, at_high = points.values[cells], points.values[cells + 1]
    while (np.nextafter(low, 1) < high).any():
        middle = (low + high) / 2
        found = finite_values(function, middle)
        is_left = found - at_low > at_high - found
        low, at_low = np.where(is_left, low, middle), np.where(is_left, at_low, found)
        high, at_high = np.where(is_left, middle, high), np.where(is_left, found, at_high)
    return low, at_high - at_low


def _simple_fractions(losses: Floats) -> Floats:
    """Find the nearest fraction with a small denominator to each loss."""
    return np.array([float(Fraction(x).limit_denominator(_SIMPLE)) for x in losses.tolist()])


def _clear_of_fractions(points: Points, steps: Floats) -> Points:
    """Move each step that lies at a simple fraction a little away from it, on the same side.

    Conditional sampling and the tree compute a loss such as 3/10 with a few roundings, and these
    must not decide whether it has passed a threshold of 0.3. No value at any k/n changes.
    """
    fractions = _simple_fractions(steps)
    is_near = np.abs(fractions - steps) < _CLEARANCE / 2
    steps, fractions = steps[is_near], fractions[is_near]
    moved = np.where(fractions <= steps, fractions + _CLEARANCE, fractions - _CLEARANCE)
    added = np.append(moved, np.nextafter(moved, 1))
    knots, values = points.joined(added, np.interp(added, *points))
    for old, new in np.searchsorted(knots, [steps, moved]).T.tolist():
        if old < new:
            values[old + 1 : new + 1] = values[old]
        else:
            values[new + 1 : old + 1] = values[old + 1]
    return Points(knots, values)


def rounded_beside_steps(points: Points, parts: Counts, total: int) -> Counts:
    """Round again those masses `parts / total` that stand for a fraction at which f has a step.

    An atom of 1/10 is no whole number of parts. It must be rounded down if the step comes just
    after 1/10, and up if it comes just before.
    """
    knots, values = points
    steps = knots[:-1][(np.nextafter(knots[:-1], 1) == knots[1:]) & (np.diff(values) > 0)]
    nearest = np.rint(steps * total)
    steps = steps[np.isin(nearest, np.concatenate([parts - 1, parts, parts + 1]))]
    parts = parts.copy()
    for step, fraction in zip(steps.tolist(), _simple_fractions(steps).tolist(), strict=True):
        if abs(step - fraction) < 2 * _CLEARANCE:
            rounded = math.floor if fraction <= step else math.ceil
            parts[np.abs(parts - fraction * total) < 1] = rounded(fraction * total)
    return parts


def blurred_step(points: Points, particles: int) -> float | None:
    """Find a loss k/n at which the table interpolates across a step that was not located."""
    knots, values = points
    is_step = np.diff(values) > _LEAST_STEP * min(points.size, values[-1])
    cells = np.flatnonzero(is_step & (np.diff(knots) <= _NARROW))
    losses = np.rint(knots[cells] * particles) / particles
    inside = losses[(knots[cells] < losses) & (losses < knots[cells + 1])]
    return float(inside[0]) if len(inside) else None


def closed(points: Points, at_one: float) -> Points:
    """End the table at a loss of 1, check that it rises from 0, and even out its rounding."""
    knots = np.append(points.knots, 1.0)
    values = np.append(points.values, points.values[-1] if at_one == math.inf else at_one)
    _check_rises(knots, values, checks.ROUNDING * points.size)
    return Points(knots, np.maximum.accumulate(np.append(0.0, values[1:])))


def _check_rises(knots: Floats, values: Floats, rounding: float) -> None:
    if abs(values[0]) > rounding:
        raise ParameterError(
            f"feedback must start at f(0) = 0, got {values[0]:g}: subtract that from it"
        )
    highest = np.maximum.accumulate(values)
    if (highest - values > rounding).any():
        at = int(np.argmax(highest - values))
        raise ParameterError(
            f"feedback must never fall, got {values[at]:g} at a loss of {knots[at]:g} after "
            f"{highest[at]:g}: use its running maximum"
        )
