"""The errors that one panel may make, in the loss and in the barrier."""

import math
from collections.abc import Callable

import numpy as np

from ..._base.types import Floats
from . import polynomials
from .boundary import NEARLY_ALL
from .inputs import Inputs, feedback_error
from .panels import DEGREE, INTERPOLATOR, Panel

# A gain that is smaller than the tolerance can still grow into a blow-up. So a panel must also get
# its own gain right to this share, down to `NEGLIGIBLE_SHARE` of the tolerance.
_GAIN_SHARE = 1e-3
NEGLIGIBLE_SHARE = 1e-2
# The felt loss is perturbed by that negligible error, and at least by the error of the fitted laws.
_LEAST_PERTURBATION = 1e-11
# The law of the survivors is fitted to this share of the tolerance, since it may be fitted often.
FIT_SHARE = 1e-3
# The equations are differences of sums over about a thousand terms, and round by this share of
# them.
ROUNDING = 2e-13
# A loss near 1, or the height of a barrier, is known only to a few units in the last place.
_LAST_PLACES = 8 * np.finfo(float).eps


class Accuracy:
    """The allowed errors of one solution.

    The tolerance is `relative` to `scales`, which has 1 for each type whose loss is not rare. A
    `direction` of 1 or -1 asks for a `PerturbedBoundary` that feels more or less than the loss, and
    one between them for a smaller perturbation.
    """

    def __init__(self, inputs: Inputs, relative: float, scales: Floats, direction: float) -> None:
        self._system, self.relative, self.tolerances = inputs.system, relative, relative * scales
        self.perturbations = (
            direction * max(NEGLIGIBLE_SHARE * relative, _LEAST_PERTURBATION) * scales
        )
        self._table_ripple = feedback_error(inputs.system)
        self.is_plain = inputs.system.feedback.is_plain
        self.is_unbounded = math.isinf(inputs.system.feedback.highest)

    def of_loss(self, losses: Floats) -> Floats:
        """Return the tolerances after these losses.

        A feedback like the logarithm needs the digits of the surviving fraction, however small.
        """
        if self.is_unbounded:
            return np.minimum(self.tolerances, self.relative * (1 - losses) + _LAST_PLACES)
        return self.tolerances

    def of_fits(self, losses: Floats) -> Floats:
        """Return the errors that are allowed in the fitted laws of the survivors."""
        return FIT_SHARE * self.of_loss(losses)

    def of_gains(
        self, panel: Panel, barriers: Floats, losses: Floats, absorbed_since_fit: Floats
    ) -> Callable[[Floats], Floats]:
        """Return the error that is allowed in a panel, as a function of each type's gain on it."""
        tolerances = self.of_loss(losses)
        rounding = ROUNDING * absorbed_since_fit + self.is_unbounded * _LAST_PLACES
        least, most = NEGLIGIBLE_SHARE * tolerances + rounding, tolerances + rounding
        # The gain comes from a layer of this width, against which the barrier's height is rounded.
        layers = self._system.volatilities * math.sqrt(panel.duration) + np.ptp(barriers, axis=1)
        relative_rounding = ROUNDING + _LAST_PLACES * np.abs(barriers[:, 0]) / layers

        def allowed(gains: Floats) -> Floats:
            sizes = np.abs(gains)
            return np.minimum(most, least + _GAIN_SHARE * sizes) + relative_rounding * sizes

        return allowed

    def of_barriers(self, time: float, heights: Floats) -> Floats:
        """Return the error that is allowed in barriers of these heights, a row for each type.

        By the time t the noise has lowered the density to at most 1 / (σ √t). So this error in a
        barrier moves less mass than the tolerance.
        """
        spreads = self._system.volatilities * math.sqrt(time)
        return self.relative * spreads + ROUNDING * np.abs(heights).max(axis=1)

    def boundary_excess(
        self, time: float, losses: Floats, errors: Floats, barriers: Floats, paths: Floats
    ) -> float:
        """Return how far a nonlinear or delayed boundary is from a polynomial, as an excess.

        The panel ends at `time` with these `losses`, which may be off by `errors`.
        """
        feedback = self._system.feedback
        # The boundary cannot be known better than the loss allows. Of the changes to either side,
        # the smaller one ignores a step of the feedback.
        levels = feedback.level(np.clip(losses + np.outer([-1, 0, 1], errors), 0, NEARLY_ALL))
        allowed = np.diff(levels, axis=0).min(axis=0) + self._table_ripple
        allowed += self.of_barriers(time, np.hstack([barriers, paths]))
        return float((polynomials.tail((barriers - paths) @ INTERPOLATOR) / allowed).max())


def gain_errors(gains: Floats) -> Floats:
    """Estimate each type's error on a panel, from its gains at all the nodes.

    The estimate is the tail of the polynomial, or its fall if that is larger: a loss never falls.
    """
    return np.maximum(polynomials.tail(gains @ INTERPOLATOR), -np.diff(gains).min(axis=1) / DEGREE)
