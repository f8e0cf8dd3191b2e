"""The convolution of a delay's continuous law with the loss that has been felt so far.

It is taken as the integral of K(t - s) dF(s), where K is the CDF of the delay and F the felt loss.
A CDF is bounded, so this form is as accurate for a very narrow law as for a wide one.

Summing every panel for every time would cost the square of their number. So consecutive panels are
gathered into a tree of blocks, and each block replaces its dF by a few point masses with the same
moments. A block is summed as a whole wherever K is a polynomial over it. Otherwise its children are
tried, and a single panel is cut at the edges of the law's cells.
"""

import numpy as np

from ..._base.types import Counts, Floats
from . import measure, polynomials
from .arrays import Rows, ragged_ranges
from .budget import Budget
from .measure import Measure
from .panels import DEGREE, DERIVATIVE, Panel

# A block has this many children. Fewer would add levels, each with its own calls to NumPy.
_CHILDREN = 8
# In a panel's variable K has the degree 24 and dF the degree 7, so this Gauss rule is exact.
_POINTS = 16
# K counts as a polynomial over a block if it is one to this error, ten times that of its own fit.
_SMOOTH = 1e-10


class _Blocks:
    """One level of the tree: each block's start and duration, and the masses at its nodes."""

    def __init__(self) -> None:
        self.spans, self.masses = Rows(2), Rows(measure.DEGREE + 1)

    def __len__(self) -> int:
        return len(self.spans)

    def add(self, start: float, duration: float, elapsed: Floats, masses: Floats) -> None:
        """Append the block that has the same moments as these masses, at these times within it."""
        basis = polynomials.basis((elapsed / duration).clip(0, 1), measure.DEGREE)
        self.spans.append((start, duration))
        self.masses.append(measure.INTERPOLATOR @ (masses @ basis))


class Convolution:
    """Convolves the continuous part of `law` with a function that grows by a panel at a time."""

    def __init__(self, law: Measure, budget: Budget) -> None:
        self._law, self._budget = law, budget
        self._panels, self._values = Rows(2), Rows(DEGREE + 1)
        self._levels = [_Blocks()]

    def add(self, start: float, panel: Panel, values: Floats) -> None:
        """Append a panel, with the values of F at its nodes."""
        self._panels.append(panel)
        self._values.append(values - values[0])
        nodes, weights = polynomials.gauss(_POINTS)
        masses = polynomials.basis(nodes, DEGREE) @ ((values - values[0]) @ DERIVATIVE) * weights
        self._levels[0].add(start, panel.duration, panel.elapsed(nodes), masses)
        depth = 0
        while len(self._levels[depth]) % _CHILDREN == 0:
            self._gather(depth)
            depth += 1

    def _gather(self, depth: int) -> None:
        """Make the last blocks of one level the children of a new block on the next."""
        if depth + 1 == len(self._levels):
            self._levels.append(_Blocks())
        children = self._levels[depth]
        starts, durations = children.spans.array[-_CHILDREN:].T
        elapsed = (starts - starts[0])[:, None] + durations[:, None] * measure.NODES
        masses = children.masses.array[-_CHILDREN:]
        self._levels[depth + 1].add(starts[0], elapsed[-1, -1], elapsed.ravel(), masses.ravel())

    def weights(self, roots: Floats, widths: Floats, lags: Floats) -> Floats:
        """Return the weights of F's values at the nodes of some panels, a row for each panel.

        Each panel has its root and its width, and started `lags` before the time of the result.
        """
        edges = self._law.edges
        firsts = np.searchsorted(edges, lags - widths * (2 * roots + widths), side="right")
        counts = np.maximum(np.searchsorted(edges, lags) - firsts, 0) + 1
        row, piece = ragged_ranges(counts)
        self._budget.spend(3 * len(row) * _POINTS, routines=2)
        panel, lag = Panel(roots[row, None], widths[row, None]), lags[row, None]  # type: ignore[arg-type]
        # Piece i of a panel lies between the edges firsts + i and firsts + i - 1, in order of time.
        padded = np.concatenate([[-np.inf], edges, [np.inf]])
        bounds = padded[(firsts[row] + piece)[:, None] + [1, 0]]
        places = panel.place(np.clip(lag - bounds, 0, panel.duration))
        nodes, weights = polynomials.gauss(_POINTS)
        u = places[:, :1] + np.diff(places) * nodes
        kernel = self._law.continuous_cdf(lag - panel.elapsed(u)) * np.diff(places) * weights
        moments = (kernel[:, None, :] @ polynomials.basis(u, DEGREE))[:, 0]
        return np.add.reduceat(moments, np.cumsum(counts) - counts) @ DERIVATIVE.T

    def __call__(self, start: float, elapsed: Floats) -> Floats:
        """Return the convolution at the times `start + elapsed`, over the panels so far."""
        count = len(elapsed)
        total = np.zeros(count)
        # These are pairs of a time and a block over which K was found not to be a polynomial.
        time: Counts = np.zeros(0, np.int64)
        block: Counts = np.zeros(0, np.int64)
        for level in reversed(self._levels):
            orphans = np.arange(len(level) - len(level) % _CHILDREN, len(level))
            children = _CHILDREN * block[:, None] + np.arange(_CHILDREN)
            time = np.append(np.repeat(time, _CHILDREN), np.repeat(np.arange(count), len(orphans)))
            block = np.append(children, np.tile(orphans, count))
            self._budget.spend(2 * len(time) * (measure.DEGREE + 1))
            starts, durations = level.spans.array[block].T
            lags = (start - starts) + elapsed[time]
            kernel = self._law.continuous_cdf(lags[:, None] - durations[:, None] * measure.NODES)
            is_smooth = polynomials.tail(kernel @ measure.INTERPOLATOR) <= _SMOOTH
            sums = (kernel * level.masses.array[block]).sum(axis=1)
            total += np.bincount(time[is_smooth], sums[is_smooth], count)
            time, block, lags = time[~is_smooth], block[~is_smooth], lags[~is_smooth]
        if len(time):
            roots, widths = self._panels.array[block].T
            sums = (self.weights(roots, widths, lags) * self._values.array[block]).sum(axis=1)
            total += np.bincount(time, sums, count)
        return total
