"""The boundary of one type of particle whose loss is felt after a delay.

The felt loss F = α f(L) is split into its leaps and its gradual part, and the law of the delay into
its atoms and its continuous part. A leap that passes through an atom makes the boundary jump later
on. Those times are kept as they were computed, so that rounding cannot move a jump across the end
of a panel or across the horizon.
"""

import bisect
import math

import numpy as np

from ..._base.types import Floats
from ..._model.feedback import Feedback
from . import polynomials
from .boundary import NEARLY_ALL, Boundary
from .budget import Budget
from .collocation import Response
from .convolution import Convolution
from .measure import Measure
from .panels import DEGREE, INTERPOLATOR, NODES, Panel, PiecewisePolynomial

# Times that differ by this share are the same time: a sum of delays rounds once for each term.
_SAME_TIME = 2.0**-48
# Each passage through a fixed or a uniform delay makes a kink of the loss smoother by half an order
# or more. Panels end at this many repetitions of a kink, and the step control finds the later ones.
_REPETITIONS = 4


class DelayedBoundary(Boundary):
    """The boundary Λ_t, which is the integral of α f(L_(t - s)) dK(s).

    `instant` is the mass of K at 0, `later` is the rest of K, and `corners` are the delays at which
    K is known not to be smooth. A jump of the boundary under `negligible` does not end a panel.
    """

    def __init__(
        self,
        feedback: Feedback,
        instant: float,
        later: Measure,
        corners: Floats,
        negligible: float,
        budget: Budget,
    ) -> None:
        super().__init__(np.ones((1, 1)), feedback.undelayed(instant), budget)
        self._whole, self._later, self._corners = feedback, later, corners
        self._negligible = negligible
        self._convolution = Convolution(later, budget) if later.cells.any() else None
        self._gradual = PiecewisePolynomial(1)
        self._gradual.hold(0.0, np.zeros(1))
        self._leap_times, self._leap_sizes = np.zeros(0), np.zeros(0)
        self._kinks, self._jumps = [math.inf], [math.inf]
        self._collapse = math.inf  # the time from which F is infinite
        self._add_kinks(0.0)

    def _felt(self, losses: Floats) -> Floats:
        return self._whole.level(np.minimum(losses, NEARLY_ALL))

    def _add_kinks(self, time: float) -> None:
        repetitions = _REPETITIONS if len(self._corners) <= 2 else 1
        kinks = time + np.outer(self._corners, np.arange(1, repetitions + 1))
        self._kinks = sorted([*self._kinks, *kinks.ravel().tolist()])

    def add_panel(self, start: float, panel: Panel, losses: Floats) -> None:
        felt = self._felt(losses)
        self._gradual.add(start, panel, felt - self._leap_sizes.sum())
        if self._convolution is not None:
            self._convolution.add(start, panel, felt[0])

    def add_leap(self, time: float, before: Floats, after: Floats) -> None:
        size = float((self._whole.level(after) - self._whole.level(before))[0])
        if math.isinf(size):
            self._collapse = time
        elif size > 0:
            self._leap_times = np.append(self._leap_times, time)
            self._leap_sizes = np.append(self._leap_sizes, size)
        if size > self._negligible:
            self._add_kinks(time)
            jumps = time + self._later.atoms[size * self._later.masses > self._negligible]
            self._jumps = sorted([*self._jumps, *jumps.tolist()])

    def next_kink(self, time: float) -> float:
        later = time * (1 + _SAME_TIME)
        return min(times[bisect.bisect_right(times, later)] for times in (self._kinks, self._jumps))

    def jumps_at(self, time: float) -> bool:
        first = bisect.bisect_left(self._jumps, time * (1 - _SAME_TIME))
        return self._jumps[first] <= time * (1 + _SAME_TIME)

    def _arrived(self, leap_times: Floats, now: Floats) -> Floats:
        """Return the mass of the atoms through which each leap has come, a row for each time."""
        lags = now[:, None] * (1 + _SAME_TIME) - leap_times
        return self._later.cdf(lags) - self._later.continuous_cdf(lags)

    def _from_past(self, start: float, elapsed: Floats, counted_at: Floats) -> Floats:
        """Return what the panels and leaps so far add to the boundary at `start + elapsed`.

        A jump of the boundary is counted if it has come by the time `counted_at`.
        """
        later, total = self._later, np.zeros(len(elapsed))
        self._budget.spend(
            len(elapsed) * (len(later.atoms) + 3 * len(self._leap_times)), routines=2
        )
        if len(later.atoms):
            times = (start - later.atoms) + elapsed[:, None]
            total += self._gradual(times.ravel()).reshape(times.shape) @ later.masses
        if self._convolution is not None:
            total += self._convolution(start, elapsed)
        if len(self._leap_times):
            shares = later.continuous_cdf((start - self._leap_times) + elapsed[:, None])
            total += (shares + self._arrived(self._leap_times, counted_at)) @ self._leap_sizes
        return total

    def _delayed(self, time: float) -> float:
        return float(self._from_past(time, np.zeros(1), np.array([time]))[0])

    def _own_weights(self, panel: Panel) -> Floats:
        """Return the matrix from F's rise at the nodes of a panel to the boundary's rise there."""
        elapsed, weights = panel.elapsed(NODES[1:]), np.zeros((DEGREE, DEGREE + 1))
        if (short := self._later.atoms < panel.duration).any():
            places = panel.place(np.maximum(elapsed[:, None] - self._later.atoms[short], 0))
            basis = polynomials.basis(places, DEGREE) @ INTERPOLATOR.T
            weights += self._later.masses[short] @ basis
        if self._convolution is not None:
            roots, widths = np.full(DEGREE, panel.root), np.full(DEGREE, panel.width)
            weights += self._convolution.weights(roots, widths, elapsed)
        return weights[:, 1:]

    def response(self, start: float, panel: Panel, losses: Floats) -> Response:
        # A jump at the end of the panel belongs to the cascade that follows it.
        past = self._from_past(start, panel.elapsed(NODES[1:]), np.array([start]))
        weights, felt_at_start = self._own_weights(panel), self._felt(losses)

        def respond(gains: Floats) -> tuple[Floats, Floats]:
            self._budget.spend(routines=2 * self._routines)
            totals = np.minimum(losses + gains[0], NEARLY_ALL)
            delayed = past + weights @ (self._whole.level(totals) - felt_at_start)
            slopes = weights * self._whole.slope(totals) + np.diag(self._feedback.slope(totals))
            return (delayed + self._feedback.level(totals))[None], slopes

        return respond

    def curve(self, times: Floats, losses: Floats) -> Floats:
        self._budget.waive()  # The solution is complete, and its boundary is always reported.
        boundary = super().curve(times, losses) + self._from_past(0.0, times, times)
        lags = times * (1 + _SAME_TIME) - self._collapse
        # The fitted CDF is 0 only to within its rounding.
        return np.where((lags > 0) & (self._later.cdf(lags) > 1e-15), math.inf, boundary)
