"""Where and when mass was absorbed, as a quadrature rule for the integral over the past."""

import math
from typing import NamedTuple

import numpy as np

from ..._base.types import Counts, Floats
from . import polynomials
from .arrays import Rows, ragged_ranges
from .budget import Budget
from .panels import DEGREE, DERIVATIVE, INTERPOLATOR, Panel

# The past is cut into pieces, and each gets a Gauss rule of this many points. The kernel
# Φ((x - b_s) / (σ √age)) is then integrated to about 1e-12, provided that over one piece the age
# grows by at most `_AGE_RATIO`, and the barrier b moves by at most `_MOST_DEVIATIONS`.
_POINTS = 10
_AGE_RATIO = 3.0
_MOST_DEVIATIONS = 2.0
# Where the barrier lay this many deviations under x, the kernel is 1 to within 1e-19.
_FAR = 9.0
# A piece is cut into at most this many parts at a time. Most of the parts of a very steep piece
# then lie far under x, and only the last are cut again.
_MOST_PARTS = 16
# Twelve such rounds narrow a piece by 4e-15, which is all that its places can resolve.
_MOST_ROUNDS = 12


class Sinks(NamedTuple):
    """The masses that were absorbed at some positions, and how long ago that was."""

    ages: Floats
    positions: Floats
    masses: Floats


class _Pieces(NamedTuple):
    """Parts of panels. A place is counted back from its panel's end, which keeps young ages exact.

    `panel` counts from the youngest panel, and `places` has each piece's younger and older end.
    """

    panel: Counts
    places: Floats

    def cut(self, parts: Counts) -> "_Pieces":
        piece, part = ragged_ranges(parts)
        lengths = (np.diff(self.places)[:, 0] / parts)[piece]
        places = self.places[piece, :1] + lengths[:, None] * (part[:, None] + [0, 1])
        return _Pieces(self.panel[piece], places)


class Past:
    """The loss and the barrier on the panels since the surviving law was last fitted."""

    def __init__(self, volatility: float, budget: Budget) -> None:
        self._volatility, self._budget = volatility, budget
        self._panels = Rows(2)
        self._polynomials = Rows(DEGREE + 1, 2)  # of the barrier, and of the loss's derivative
        self.duration = 0.0

    def __len__(self) -> int:
        return len(self._panels)

    @property
    def last_duration(self) -> float:
        return Panel(*self._panels.array[-1].tolist()).duration

    def add(self, panel: Panel, gains: Floats, barriers: Floats) -> None:
        """Append a panel. `gains` is the loss since its start. Both arrays are at its nodes."""
        self._panels.append(panel)
        self._polynomials.append(np.column_stack([barriers @ INTERPOLATOR, gains @ DERIVATIVE]))
        self.duration += panel.duration

    def sinks(self, soonest: float, lowest: float) -> Sinks:
        """Return a rule for positions over `lowest`, at times `soonest` or more from now."""
        if not len(self):
            return Sinks(np.zeros(0), np.zeros(0), np.zeros(0))
        panels, both = self._panels.array[::-1], self._polynomials.array[::-1]
        root, width = panels.T
        ends = np.append(0.0, np.cumsum(width * (2 * root + width)))  # as ages

        def ages(panel: Counts, places: Floats) -> Floats:
            back = width[panel, None] * places
            return ends[panel, None] + back * (2 * (root + width)[panel, None] - back)

        pieces = _pieces_by_age(root, width, ends, soonest)
        has_loss = both[pieces.panel, :, 1].any(axis=1)
        pieces = _Pieces(pieces.panel[has_loss], pieces.places[has_loss])
        for _ in range(_MOST_ROUNDS):
            self._budget.spend(2 * len(pieces.panel))
            heights = polynomials.evaluate(both[pieces.panel, :, 0], 1 - pieces.places)
            deviations = self._volatility * np.sqrt(ages(*pieces) + soonest)
            parts = _parts_for_steepness(heights, deviations, lowest)
            if parts.max(initial=1) > 1:
                pieces = pieces.cut(parts)
            if parts.max(initial=1) < _MOST_PARTS:
                break

        self._budget.spend(len(pieces.panel) * _POINTS)
        nodes, weights = polynomials.gauss(_POINTS)
        lengths = np.diff(pieces.places)
        places = pieces.places[:, :1] + lengths * nodes
        values = polynomials.basis(1 - places, DEGREE) @ both[pieces.panel]
        masses = values[..., 1] * lengths * weights
        return Sinks(ages(pieces.panel, places).ravel(), values[..., 0].ravel(), masses.ravel())


def _pieces_by_age(root: Floats, width: Floats, ends: Floats, soonest: float) -> _Pieces:
    """Cut the past at the ends of its panels, and at ages that grow geometrically."""
    count = math.ceil(math.log(1 + ends[-1] / soonest, _AGE_RATIO))
    ages = soonest * (_AGE_RATIO ** np.arange(1, count) - 1)
    panel = np.searchsorted(ends[1:-1], ages, side="right")
    last, within = (root + width)[panel], ages - ends[panel]
    places = within / (last + np.sqrt(np.maximum(last**2 - within, 0))) / width[panel]
    # The cuts are sorted by panel and place, because an old panel may be too short to add to an
    # age.
    cuts = np.union1d(np.arange(len(root) + 1.0), panel + np.minimum(places, 1))
    panel = cuts[:-1].astype(np.int64)
    return _Pieces(panel, np.column_stack([cuts[:-1], cuts[1:]]) - panel[:, None])


def _parts_for_steepness(heights: Floats, deviations: Floats, lowest: float) -> Counts:
    """Count the parts that each piece needs. Both arrays are at its younger and its older end."""
    moves = np.abs(heights[:, 1] - heights[:, 0]) / deviations[:, 0]
    is_near = heights.max(axis=1) > lowest - _FAR * deviations[:, 1]
    parts = np.where(is_near, 1 + moves / _MOST_DEVIATIONS, 1)
    return np.minimum(parts, _MOST_PARTS).astype(np.int64)
