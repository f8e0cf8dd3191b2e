"""The piecewise linear inverse CDF from which the kernels draw initial positions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.types import Counts, Floats, Words

WORDS = 2**32
# The table's CDF errs by about this times sqrt(tail probability), which is one
# standard error of a sample of 2.5e11 particles.
TOLERANCE = 2e-6
# Off-centre, so that the steps of a discrete law cannot line up with the chord.
_PROBES = np.array([[0.3571], [0.6813]])
_MAX_EXACT_KNOTS = 2**18
# The difference of two integrals of the CDF keeps half of its digits if their ends differ by this
# share. Over a shorter interval the CDF is read in the middle.
_SHORTEST_AVERAGE = 1e-8


@dataclass(frozen=True, eq=False, repr=False)
class QuantileTable:
    """Cell i maps the random words from knots[i] up to the next knot onto low[i]..high[i]."""

    knots: Words
    low: Floats
    high: Floats
    name: str = "QuantileTable"  # the law that it stands for, when that could not be saved

    def __repr__(self) -> str:
        return self.name

    def __reduce__(self) -> tuple[Any, ...]:
        return QuantileTable, (*self.arrays(), self.name)

    def arrays(self) -> tuple[Words, Floats, Floats]:
        return self.knots, self.low, self.high

    @cached_property
    def widths(self) -> Counts:
        return np.diff(np.append(self.knots, WORDS))

    def ppf(self, probability: Floats) -> Floats:
        word = np.clip(np.asarray(probability) * WORDS - 0.5, 0, WORDS - 1)
        cell = np.searchsorted(self.knots, word, side="right") - 1
        share = (word - self.knots[cell]) / self.widths[cell]
        return self.low[cell] + share * (self.high - self.low)[cell]

    def cdf(self, x: Floats) -> Floats:
        cell = np.searchsorted(self.low, x, side="right") - 1
        rise = (self.high - self.low)[cell]
        share = np.minimum(x - self.low[cell], rise) / np.where(rise > 0, rise, 1)
        words = self.knots[cell] + np.where(rise > 0, share, 1) * self.widths[cell]
        return np.where(cell < 0, 0.0, words / WORDS)

    def mean_cdf(self, starts: Floats, length: float) -> Floats:
        """The mean of the CDF over the interval of this length from each start."""
        means = self.cdf(starts + length / 2)
        long = length > _SHORTEST_AVERAGE * np.abs(starts)
        ends = self._integrated_cdf(starts[long] + length)
        means[long] = (ends - self._integrated_cdf(starts[long])) / (length or 1.0)
        return means

    def _integrated_cdf(self, x: Floats) -> Floats:
        corners, integrals = self._integrals_to_corners
        last = (np.searchsorted(corners, x, side="right") - 1).clip(0)
        return integrals[last] + (x - corners[last]) * self.cdf((x + corners[last]) / 2)

    @cached_property
    def _integrals_to_corners(self) -> tuple[Floats, Floats]:
        """The points between which the CDF is linear, and its integral up to each of them."""
        corners = np.union1d(self.low, self.high)
        pieces = np.diff(corners) * self.cdf((corners[:-1] + corners[1:]) / 2)
        return corners, np.append(0.0, np.cumsum(pieces))

    @cached_property
    def _densities(self) -> tuple[Floats, Floats]:
        """The cells' densities in rising order, and the mass of those from each on."""
        with np.errstate(divide="ignore", over="ignore"):
            densities = self.widths / WORDS / (self.high - self.low)
        order = np.argsort(densities)
        return densities[order], np.append(np.cumsum(self.widths[order][::-1])[::-1] / WORDS, 0)

    def peak_density(self, mass: float) -> float:
        """The most that any density reaches, but for this much mass."""
        densities, masses = self._densities
        return float(densities[np.count_nonzero(masses > mass) - 1])

    def most_mass(self, length: float) -> float:
        """In any one interval of this length."""
        return max(float((self.cdf(self.low + length) - self.knots / WORDS).max()), 1 / WORDS)


def invert(
    increasing: Callable[[Floats], Floats], target: ArrayLike, low: float, high: float
) -> Floats:
    """Bisects on the bits of a float, so that roots near 0 keep their relative accuracy."""

    def rank(x: float) -> Counts:
        return np.full(np.shape(target), abs(x)).view(np.int64) * (-1 if x < 0 else 1)

    def value(ranks: Counts) -> Floats:
        return np.copysign(np.asarray(np.abs(ranks)).view(np.float64), ranks)

    under, over = rank(low), rank(high)
    for _ in range(64):
        middle = (under & over) + ((under ^ over) >> 1)  # their mean, without overflow
        reached = increasing(value(middle)) >= np.asarray(target)
        under, over = np.where(reached, under, middle), np.where(reached, middle, over)
    return value(over)


def table_of_samples(positions: Floats) -> QuantileTable:
    """The empirical law: each position with the same weight."""
    values, first = np.unique(np.sort(positions), return_index=True)
    return QuantileTable((first * WORDS // len(positions)).astype(np.uint32), values, values)


def table_of_law(ppf: Callable[[Floats], Floats], mass_to_zero: float) -> QuantileTable:
    """Splits cells until their chords follow `ppf`. Atoms' edges are found to the word."""

    def quantile(words: Counts) -> Floats:
        return np.clip(ppf((words.ravel() + 0.5) / WORDS), -1e300, 1e300).reshape(words.shape)

    tail = (2 ** np.arange(0, 31, 1 / 8)).astype(np.int64) - 1
    # No cell may straddle 0, where a particle's fate at step 0 changes.
    zero = np.clip(round(mass_to_zero * WORDS) + np.arange(-1, 2), 0, WORDS - 1)
    knots = np.unique(np.concatenate([tail, WORDS - 1 - tail, [WORDS // 2], zero]))
    values = quantile(knots)
    unsettled = np.diff(knots) > 1
    while unsettled.any():
        cell = np.flatnonzero(unsettled)
        left, width = knots[cell], knots[cell + 1] - knots[cell]
        low, high = values[cell], values[cell + 1]
        probes = left + np.clip((_PROBES * width).astype(np.int64), 1, width - 1)
        found = quantile(probes)
        error = np.abs(found - low - (high - low) * ((probes - left) / width)).max(axis=0)
        allowed = TOLERANCE * np.sqrt(WORDS * np.minimum(left + 1.0, WORDS - left))
        bent = error > (high - low) * np.minimum(allowed / width, 1)
        if len(knots) < _MAX_EXACT_KNOTS:
            bent |= (found[0] == low) | (found[1] == high)
        bent &= error > 2.0**-25 * np.maximum(np.abs(low), np.abs(high))

        added = probes[:, bent].ravel()
        knots, order = np.unique(np.concatenate([knots, added]), return_index=True)
        values = np.concatenate([values, found[:, bent].ravel()])[order]
        is_new = np.isin(knots, added)
        unsettled = (is_new[:-1] | is_new[1:]) & (np.diff(knots) > 1)

    values = np.maximum.accumulate(values)
    high = np.where(np.diff(knots, append=WORDS) > 1, np.append(values[1:], values[-1]), values)
    needed = np.append(True, (values[1:] != values[:-1]) | (high[1:] != values[1:]))
    return QuantileTable(knots[needed].astype(np.uint32), values[needed], high[needed])
