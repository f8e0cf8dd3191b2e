"""Fits a user's law as a `Measure`, from the most precise CDF that the law allows."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._base.types import Floats
from ..._model.laws import Law
from ..._model.surrogates import Unusable
from ..._model.tabulation import (
    classic_family,
    evaluate,
    has_quick_density,
    is_kde,
    without_location,
)
from . import polynomials
from .budget import Budget
from .heat import FINE_GRID, Heat
from .measure import Measure, fitted, of_atoms, widening_edges

Cdf = Callable[[Floats], Floats]

# An initial law is fitted to this absolute error, far under the rarest loss that is reported. The
# boundary is an average over the delay, so the law of a delay needs no digits of a small mass.
_NEGLIGIBLE_MASS, _NEGLIGIBLE_DELAY_MASS = 1e-22, 1e-13
# The first cell of a fit is this share of the law's own scale. The fit cuts it as it needs to.
_FIRST_CELL_SHARE = 1 / 8
_POWERS_OF_TWO = np.ldexp(np.ones(2000), np.arange(-1000, 1000))
# The cells of a fit start at a density's known kinks if it has no more than this many. With more,
# each is slight, and the fit finds those that matter.
_MOST_KINKS = 2**11
# A law lies between its quantiles at these levels, but for a mass that is too small to matter.
_EXTREME_LEVELS = np.array([1e-9, 1 - 1e-9])
# A quantile table resolves masses of 2**-32, so its CDF may lack twice that at any position.
_TABLE_GRAIN = 2.0**-31
# A discrete law with more atoms than this is taken from its table.
_MOST_ATOMS = 2**20
# A density is integrated by a Gauss rule of this many points on each cell of its quantile table.
# The result is trusted if its total mass is 1 to this error, which a pole or a hidden kink would
# spoil.
_POINTS, _MASS_ERROR = 12, 2e-12


class PreciseLaw:
    """A law with its best CDF, which may be off by `error` times the root of a tail's mass."""

    def __init__(self, law: Law) -> None:
        self._law = law
        self._atoms = None if is_kde(law.initial) else law.atoms()
        better = _better_cdf(law) if law.error and self._atoms is None else None
        self._cdf, self.error = (better, 0.0) if better else (law.cdf, law.error)
        self._kinks = np.zeros(0) if better else law.kinks()
        self._lattice = _lattice_of(law) if self._atoms is not None else None
        if self._atoms is not None and hasattr(law.initial, "pmf"):
            self.error = 0.0 if self._lattice else law.table_error

    @property
    def median_over_zero(self) -> float:
        """The median of the mass that lies over 0, or infinity if there is none."""
        median = float(self._law.ppf((1 + self._law.cdf(np.zeros(1))) / 2)[0])
        return median if median > 0 else math.inf

    @property
    def extremes(self) -> Floats:
        """Two positions between which all but a negligible mass lies."""
        return self._law.ppf(_EXTREME_LEVELS)

    @property
    def corners(self) -> Floats:
        """The positions at which the mass begins or ends abruptly."""
        if self._atoms is not None:
            return self._atoms[0]
        first, last = extremes = self.extremes
        is_nearly_an_atom = last - first < first / 10
        return extremes if is_nearly_an_atom else _ends_of_support(self._law.initial)

    def as_initial_law(self, reach: float, scale: float, direction: int) -> Measure:
        """Fit the law from 0 to `reach`. `scale` is a length over which it is expected to change.

        A `direction` of 1 or -1 moves the CDF up or down by its error.
        """
        bias = direction * self.error
        if self._atoms is not None:
            return self._atomic_measure(reach, bias)
        # A table is linear between its kinks, so with all of them it is fitted exactly.
        kinks = self._kinks if self.error or len(self._kinks) <= _MOST_KINKS else np.zeros(0)
        edges = self._first_edges(reach, scale, kinks)
        return fitted(
            lambda x: _biased(self._cdf(x), bias), edges, _NEGLIGIBLE_MASS + self.error**2
        )

    def as_delay(self, horizon: float, direction: int) -> Measure:
        """Fit the law of a delay. Each cell costs time at every panel, so a table is smoothed."""
        bias = 2 * direction * self.error  # for the table's error, and for that of its smoothing
        if self._atoms is not None:
            return self._atomic_measure(2 * horizon, bias)
        edges = self._first_edges(horizon, min(self.median_over_zero, horizon), np.zeros(0))
        negligible = _NEGLIGIBLE_DELAY_MASS + self.error**2
        return fitted(lambda x: _biased(self._cdf(x), bias), edges, negligible, self.error)

    def _atomic_measure(self, reach: float, bias: float) -> Measure:
        assert self._atoms is not None
        places, levels = self._lattice or self._atoms
        near = places <= reach
        places, levels = places[near], levels[near]
        if bias > 0 and not (places <= 0).any():  # The mass that a table lacks matters most at 0.
            places, levels = np.append(0.0, places), np.append(0.0, levels)
        return of_atoms(places, np.diff(_biased(levels, bias), prepend=0.0))

    def _first_edges(self, reach: float, scale: float, kinks: Floats) -> Floats:
        """Return edges from 0 to `reach`, or to the end of the mass if that comes first."""
        first = _FIRST_CELL_SHARE * scale
        powers = _POWERS_OF_TWO[(first <= _POWERS_OF_TWO) & (reach > _POWERS_OF_TWO)]
        beyond = powers[self._cdf(powers) >= 1] if len(powers) else powers
        top = min(reach, beyond.min(initial=_POWERS_OF_TWO[-1]))
        if hasattr(self._law.initial, "support") and (end := self._law.initial.support()[1]) > 0:
            top = min(top, end * (1 + 2.0**-50))  # By rounding, the CDF may be under 1 at the end.
        edges = widening_edges(0.0, top, min(first, top))
        kinks = np.append(kinks, _ends_of_support(self._law.initial))
        return np.union1d(edges, kinks[(kinks > 0) & (kinks < edges[-1])])


def _ends_of_support(initial: Any) -> Floats:
    ends = np.array(initial.support() if hasattr(initial, "support") else [], np.float64)
    return ends[np.isfinite(ends)]


def _biased(levels: Floats, bias: float) -> Floats:
    """Move the values of a table's CDF by its error, which is `bias` times the root of a tail."""
    levels = levels.clip(0, 1)
    if not bias:
        return levels
    moves = bias * np.sqrt(2 * levels * (1 - levels)) + math.copysign(_TABLE_GRAIN, bias)
    return (levels + moves).clip(0, 1)


def _lattice_of(law: Law) -> tuple[Floats, Floats] | None:
    """Return the atoms of one of SciPy's discrete laws and the CDF at each, if they are few enough.

    The law's table leaves out the atoms that are too light for a particle to draw.
    """
    if not hasattr(law.initial, "pmf"):
        return None
    standard, shift = without_location(law.initial)
    if hasattr(family := classic_family(standard), "xk"):
        return family.xk + shift, np.cumsum(family.pk)
    lowest, median, highest = law.ppf(np.array([_TABLE_GRAIN, 0.5, 1 - _TABLE_GRAIN])) - shift
    # A tail that is geometric or lighter has less than 1e-22 beyond three times the table's range.
    bottom, top = np.clip(
        [4 * lowest - 3 * median - 100, 4 * highest - 3 * median + 100], *standard.support()
    )
    points = np.arange(round(bottom), min(round(top), round(bottom) + _MOST_ATOMS) + 1.0)
    try:
        levels = np.cumsum(evaluate(standard, "pmf", points))
    except Unusable:
        return None
    is_whole = points[-1] >= top and abs(levels[-1] - 1) <= 1e-10
    return (points + shift, levels) if is_whole else None


def _better_cdf(law: Law) -> Cdf | None:
    """Try to find a precise CDF for a law that the particles know by its table alone."""
    if is_kde(law.initial):
        return _kde_cdf(law.initial)
    try:
        return _integrated_density(law) if has_quick_density(law.initial) else None
    except Unusable:
        return None


def _kde_cdf(kde: Any) -> Cdf:
    """Return the CDF of a Gaussian kernel density, which is its data spread by the heat kernel."""
    order, bandwidth = np.argsort(kde.dataset[0]), math.sqrt(kde.covariance[0, 0])
    heat = Heat(of_atoms(kde.dataset[0][order], kde.weights[order]), FINE_GRID, Budget(math.inf))
    top = heat.measure.top + 2 * FINE_GRID.deviations * bandwidth
    total = heat.measure.cdf(np.array([top]))
    return lambda x: heat.cdf(np.minimum(x, top), bandwidth) / total


def _integrated_density(law: Law) -> Cdf | None:
    """Integrate a density over the cells of its table, which already follow its features."""
    density, knots = partial(evaluate, law.initial, "pdf"), np.unique(law.table.low)
    # The table leaves out a mass of 1e-10 in either tail, which these widening cells take in.
    beyond = (knots[-1] - knots[0]) * np.geomspace(1e-3, 1e2, 100)
    edges = np.concatenate([knots[0] - beyond, knots, knots[-1] + beyond])
    edges = np.unique(edges.clip(*law.initial.support()))
    nodes, weights = polynomials.gauss(_POINTS)

    def masses(left: Floats, right: Floats) -> Floats:
        return density(left[:, None] + np.outer(right - left, nodes)) @ weights * (right - left)

    sums = np.append(0.0, np.cumsum(masses(edges[:-1], edges[1:])))

    def cdf(x: Floats) -> Floats:
        cell = np.searchsorted(edges[1:], x, side="right")
        return (sums[cell] + masses(edges[cell], x.clip(edges[0], edges[-1]))) / sums[-1]

    return cdf if abs(sums[-1] - 1) <= _MASS_ERROR else None
