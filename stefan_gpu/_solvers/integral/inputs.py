"""A system's laws and path in the form that the panels use, with the errors of that form."""

import math
from dataclasses import dataclass

import numpy as np

from ..._base.types import Floats
from .boundary import Boundary
from .budget import Budget
from .delay import DelayedBoundary
from .heat import FINE_GRID
from .measure import Measure
from .path import CommonPath
from .system import System

# The table of a feedback function errs by `Shape.error` over the root of the surviving fraction.
# This factor covers a loss of up to 99%. Beyond that, the survivors fall faster than the error
# grows.
_TABLE_ERROR_FACTOR = 10.0
# A delay under this share of the time scale is shorter than any panel, so it is left out. That
# moves the loss by about as much as this share.
_SHORTEST_DELAY = 1e-11


@dataclass(frozen=True)
class Inputs:
    """What a `Stepper` starts from. The arrays have an entry for each type."""

    system: System
    path: CommonPath
    dead: Floats  # the mass that starts at or under 0
    living: tuple[Measure, ...]
    reaches: Floats  # No mass that starts higher is ever absorbed or seen.
    lifts: Floats  # are added to the barriers
    delay: Measure | None
    timescale: float  # the least time in which a type's noise covers its median distance

    @property
    def law_error(self) -> float:
        """A CDF may be off by this times the root of a tail's probability."""
        return max(law.error for law in self.system.laws)

    @property
    def has_errors(self) -> bool:
        delay = self.system.delay
        errors = self.law_error, self.path.error, feedback_error(self.system)
        return any(errors) or (delay is not None and bool(delay.error))

    def paths(self, common: Floats, times: Floats) -> Floats:
        """Return the part of each barrier that does not depend on the loss, given C."""
        system = self.system
        moves = np.outer(system.loadings, common) + np.outer(system.drifts, times)
        return self.lifts[:, None] - moves

    def new_boundary(self, negligible: float, budget: Budget) -> Boundary:
        """Return a boundary with no past. `negligible` is as for `DelayedBoundary`."""
        feedback = self.system.feedback
        if self.delay is None or self.system.delay is None:
            return Boundary(self.system.exposures, feedback.undelayed(), budget)
        instant = float(self.delay.cdf(np.zeros(1))[0]) if feedback.instant_share else 0.0
        corners = self.system.delay.corners
        corners = corners[(corners > 0) & (corners < self.system.horizon)]
        return DelayedBoundary(
            feedback, instant, self.delay.above(0.0), corners, negligible, budget
        )


def feedback_error(system: System) -> float:
    """Return how far the table of a feedback function may move the boundary."""
    feedback = system.feedback
    return _TABLE_ERROR_FACTOR * float(feedback.typical().distance(feedback.shape.error))


def inputs_of(system: System, path: CommonPath, seen: Floats, direction: int = 0) -> Inputs:
    """Fit the laws. The density will be asked for up to the positions `seen`.

    A `direction` of 1 or -1 moves each input by its error, towards more loss or towards less.
    """
    feedback, horizon = system.feedback, system.horizon
    moves = np.outer(system.loadings, path.values) + np.outer(system.drifts, path.times)
    highest_paths = (-moves).max(axis=1) + 2 * np.abs(system.loadings) * path.margin
    spreads = system.volatilities * math.sqrt(horizon)
    reaches = np.maximum(system.exposures.sum(axis=1) * feedback.highest, seen)
    reaches += highest_paths + FINE_GRID.deviations * spreads

    distances = np.array([law.median_over_zero for law in system.laws])
    scales = np.minimum(distances, spreads)
    whole = [
        law.as_initial_law(reach, scale, direction)
        for law, reach, scale in zip(system.laws, reaches.tolist(), scales.tolist(), strict=True)
    ]
    timescale = float((scales / system.volatilities).min() ** 2)
    delay = system.delay
    if delay is not None and delay.extremes[-1] < _SHORTEST_DELAY * timescale:
        delay = None
    return Inputs(
        system=system,
        path=path,
        dead=np.array([law.cdf(np.zeros(1))[0] for law in whole]).clip(0, 1),
        living=tuple(law.above(0.0) for law in whole),
        reaches=reaches,
        lifts=direction * (np.abs(system.loadings) * path.error + feedback_error(system)),
        delay=None if delay is None else delay.as_delay(horizon, direction),
        timescale=timescale,
    )
