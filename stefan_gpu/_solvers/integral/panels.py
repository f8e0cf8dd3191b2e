"""The loss and the barrier as a polynomial on each of a row of panels in time.

After a start, a jump or a kink, the loss is a series in the root of the time since. So a panel's
variable is that root, scaled to run from 0 to 1.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import roots_jacobi

from ..._base.types import Counts, Floats
from . import polynomials

DEGREE = 8
# The panel's start, and Radau's points, whose collocation stays stable where the barrier is steep.
NODES = np.concatenate([[0.0], (roots_jacobi(DEGREE - 1, 1, 0)[0] + 1) / 2, [1.0]])
INTERPOLATOR = polynomials.interpolator(NODES)

_POINTS = 10  # of Gauss's rule on each piece of the past
_AGEING = 3.0  # A piece's oldest point is at most so many times as old as its youngest.
_STEEPEST = 2.0  # deviations by which the barrier may move within a piece
_MOST_PARTS = 256  # into which a piece is cut for that


class Panel(NamedTuple):
    """Its root runs from `root` to `root + width`."""

    root: float
    width: float

    @property
    def duration(self) -> float:
        return self.width * (2 * self.root + self.width)

    def elapsed(self, u: Floats) -> Floats:
        return self.width * u * (2 * self.root + self.width * u)

    def place(self, elapsed: Floats) -> Floats:
        """The inverse of `elapsed`."""
        return elapsed / (self.width * (self.root + np.sqrt(self.root**2 + elapsed)) + 1e-300)


def lasting(root: float, duration: float) -> Panel:
    return Panel(root, duration / (root + math.sqrt(root * root + duration)))


class Sinks(NamedTuple):
    """Points at which mass was absorbed: a quadrature rule for integrals over dL."""

    ages: Floats
    positions: Floats
    masses: Floats


class Past:
    """The panels since the law was last fitted."""

    def __init__(self) -> None:
        self._panels: list[Panel] = []
        self._rates: list[Floats] = []  # the derivative of the loss
        self._barriers: list[Floats] = []
        self.duration = 0.0

    def __len__(self) -> int:
        return len(self._panels)

    @property
    def last_duration(self) -> float:
        return self._panels[-1].duration

    def add(self, panel: Panel, gains: Floats, barriers: Floats) -> None:
        """`gains` is the loss since the panel's start. Both are at its nodes."""
        self._panels.append(panel)
        self._rates.append(gains @ INTERPOLATOR @ polynomials.differentiator(DEGREE))
        self._barriers.append(barriers @ INTERPOLATOR)
        self.duration += panel.duration

    def sinks(self, soonest: float, volatility: float, lowest: float) -> Sinks:
        """Good for any x over `lowest`, and any time from `soonest` after the last panel on."""
        if not self._panels:
            return Sinks(np.zeros(0), np.zeros(0), np.zeros(0))
        root, width = np.array(self._panels[::-1]).T
        rates, barriers = np.array(self._rates[::-1]), np.array(self._barriers[::-1])
        ends = np.append(0.0, np.cumsum(width * (2 * root + width)))  # as ages

        panel, back = _pieces(root, width, ends, soonest)
        last, width = (root + width)[panel, None], width[panel, None]

        heights = polynomials.evaluate(barriers[panel], 1 - back)
        oldest = ends[panel] + (width * back * (2 * last - width * back))[:, 1]
        youngest = volatility * np.sqrt(oldest / _AGEING + soonest)
        moves = np.abs(heights[:, 1] - heights[:, 0]) / youngest
        matters = heights.max(axis=1) > lowest - _AGEING**2 * youngest
        parts = np.where(matters, 1 + moves / _STEEPEST, 1).clip(max=_MOST_PARTS).astype(np.intp)
        piece = np.repeat(np.arange(len(parts)), parts)
        part = np.arange(len(piece)) - (np.cumsum(parts) - parts)[piece]

        nodes, weights = polynomials.gauss(_POINTS)
        length = ((back[:, 1] - back[:, 0]) / parts)[piece, None]
        back = back[piece, :1] + length * (part[:, None] + nodes)
        panel, last, width = panel[piece], last[piece], width[piece]
        ages = ends[panel, None] + width * back * (2 * last - width * back)
        values = polynomials.basis(1 - back, DEGREE) @ np.stack([barriers, rates], axis=2)[panel]
        masses = values[..., 1] * length * weights
        return Sinks(ages.ravel(), values[..., 0].ravel(), masses.ravel())


def _pieces(root: Floats, width: Floats, ends: Floats, soonest: float) -> tuple[Counts, Floats]:
    """Each piece's panel, and its two places in it. The panels come youngest first.

    Places are counted back from a panel's end, which keeps the youngest ages precise.
    """
    count = math.ceil(math.log(1 + ends[-1] / soonest, _AGEING))
    ages = soonest * (_AGEING ** np.arange(1, count) - 1)
    panel = (np.searchsorted(ends, ages, side="right") - 1).clip(max=len(root) - 1)
    last, within = (root + width)[panel], ages - ends[panel]
    back = within / (last + np.sqrt((last**2 - within).clip(0))) / width[panel]
    # Not by age, since an old panel may be too short to change one.
    cuts = np.union1d(np.arange(len(root) + 1.0), panel + back.clip(0, 1))
    panel = cuts[:-1].astype(np.int64)
    return panel, np.column_stack([cuts[:-1], cuts[1:]]) - panel[:, None]


class Curve:
    """The loss from time 0 on. It is continuous from the right."""

    def __init__(self) -> None:
        self._starts: list[float] = []
        self._panels: list[Panel] = []
        self._values: list[Floats] = []
        self._firsts: list[float] = []  # A polynomial would give these back with rounding errors.

    def add(self, start: float, panel: Panel, values: Floats) -> None:
        self._starts.append(start)
        self._panels.append(panel)
        self._values.append(values @ INTERPOLATOR)
        self._firsts.append(float(values[0]))

    def __call__(self, times: Floats) -> Floats:
        starts = np.array(self._starts)
        panel = (np.searchsorted(starts, times, side="right") - 1).clip(0)
        root, width = np.array(self._panels)[panel].T
        u = Panel(root, width).place((times - starts[panel]).clip(0)).clip(0, 1)
        values = polynomials.evaluate(np.array(self._values)[panel], u[:, None])[:, 0]
        values = np.where(times == starts[panel], np.array(self._firsts)[panel], values)
        return np.where(times < 0, 0.0, values)
