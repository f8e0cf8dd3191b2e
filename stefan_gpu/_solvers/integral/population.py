"""The surviving particles of one type: a fitted law, less what has been absorbed since the fit."""

import math

import numpy as np
from scipy.special import ndtr

from ..._base.types import Floats
from .accuracy import ROUNDING
from .budget import Budget
from .collocation import Equations
from .heat import FINE_GRID, STANDARD_GRID, Heat
from .measure import Measure, fitted, widening_edges
from .panels import NODES, Panel
from .sinks import Past, Sinks

# The standard grid of the heat kernel errs by 1e-12, so finer tolerances take the fine one.
_FINE_GRID_TOLERANCE = 1e-11
# For the survivors of the present moment, the sinks are resolved down to this share of the last
# panel's duration. The younger ones hold that share of its loss, and their kernel is nearly 1/2.
_FINEST_AGE = 1e-8
# Positions are taken this many at a time, which keeps the matrix of the kernel in the cache.
_CHUNK = 256


class Population:
    """The law of the survivors of one type, from one panel to the next.

    Positions are those of Y = X_0 + σB, which is absorbed at the moving `barrier`. No mass above
    `reach` matters. `tolerance` is the absolute error that the loss may have.
    """

    def __init__(
        self, living: Measure, volatility: float, reach: float, tolerance: float, budget: Budget
    ) -> None:
        self.volatility, self._reach, self._budget = volatility, reach, budget
        self._grid = FINE_GRID if tolerance < _FINE_GRID_TOLERANCE else STANDARD_GRID
        self.restart(living, barrier=0.0)

    def restart(self, living: Measure, barrier: float) -> None:
        """Forget the past, and go on from this law."""
        self.barrier = barrier
        self.absorbed_since_fit = 0.0
        self.has_advanced = False  # whether the barrier has risen over any mass since the fit
        self._heat = Heat(living, self._grid, self._budget)
        self._past = Past(self.volatility, self._budget)
        self._present_sinks: Sinks | None = None
        # The barrier's highest point since the fit, and how long ago it stood there.
        self.peak, self.peak_age = barrier, 0.0

    @property
    def panels(self) -> int:
        """The number of panels since the law was fitted."""
        return len(self._past)

    def equations(self, panel: Panel, lowest: float) -> Equations:
        """Return the equations of the next panel, in which the barrier stays over `lowest`."""
        sinks = self._past.sinks(float(panel.elapsed(NODES[1:2])[0]), lowest)
        age = self._past.duration
        return Equations(panel, self.volatility, self._heat, age, sinks, self.barrier, self._budget)

    def advance(self, panel: Panel, gains: Floats, barriers: Floats) -> None:
        """Move to the end of a panel with these gains and barriers at its nodes."""
        self._past.add(panel, gains, barriers)
        self._present_sinks = None
        self.absorbed_since_fit += float(gains[-1])
        self.has_advanced |= bool(gains[-1] and barriers[-1] > barriers[0])
        self.barrier, self.peak_age = float(barriers[-1]), self.peak_age + panel.duration
        if self.barrier >= self.peak:
            self.peak, self.peak_age = self.barrier, 0.0

    def _mass_under(self, x: Floats) -> Floats:
        """Return the mass under x, with the error that the collocation leaves under the barrier."""
        if not self.panels:
            return self._heat.measure.cdf(x)
        if self._present_sinks is None:
            soonest = _FINEST_AGE * self._past.last_duration
            self._present_sinks = self._past.sinks(soonest, self.barrier)
        ages, positions, masses = self._present_sinks
        deviation = self.volatility * math.sqrt(self._past.duration)
        scales, parts = 1 / (self.volatility * np.sqrt(ages)), []
        for some in np.array_split(x, 1 + len(x) // _CHUNK):
            self._budget.spend(len(some) * len(ages) / 2)
            absorbed = ndtr((some[:, None] - positions) * scales) @ masses
            parts.append(self._heat.cdf(some, deviation) - absorbed)
        return np.concatenate(parts)

    def cdf(self, x: Floats) -> Floats:
        """Return the surviving mass at or under each position."""
        masses = self._mass_under(np.append(self.barrier, np.maximum(x, self.barrier)))
        return masses[1:] - masses[0]

    def surviving_law(self, negligible: float) -> Measure:
        """Fit the law of the survivors, to within an absolute error of `negligible`."""
        if not self.panels:
            return self._heat.measure
        deviation = self.volatility * math.sqrt(self._past.duration)
        top = min(self._heat.measure.top + self._grid.deviations * deviation, self._reach)
        layer = self.volatility * math.sqrt(self._past.last_duration)
        negligible += ROUNDING * self.absorbed_since_fit
        return fitted(self.cdf, widening_edges(self.barrier, top, layer), negligible)

    def refit(self, negligible: float) -> None:
        """Replace the past by the fitted law of the survivors."""
        self.restart(self.surviving_law(negligible), self.barrier)
