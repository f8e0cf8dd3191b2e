"""What one pass from the time 0 to the horizon found. The arrays have an entry for each type."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._base.types import Floats
from .boundary import Boundary
from .panels import PiecewisePolynomial

# A panel's error is estimated at its end. Inside it, the curve was seen to err by up to a few
# tolerances against exact answers, and this many are allowed.
_CURVE_TOLERANCES = 16
# The laws are fitted to 1e-11, so a smaller mass than this is not told from none.
NO_MASS = 1e-10
_HALVINGS = 2.0 ** -np.arange(1, 50)


class Views(NamedTuple):
    """The sorted times at which to record the surviving mass of X_0 + Z + C under some edges."""

    times: Floats = np.zeros(0)
    edges: Floats = np.zeros((1, 0))  # with a row for each type


class BlowUp(NamedTuple):
    """A jump of the loss. The errors are those of resolving it a little before its time."""

    time: float
    time_error: float
    before: Floats
    before_error: Floats
    after: Floats
    is_shock: bool  # If so, its time is that of the shock, whatever the errors of the loss.

    @property
    def sizes(self) -> Floats:
        return self.after - self.before


@dataclass
class Solution:
    """The loss up to `time`, which falls short of the horizon if the budget ran out."""

    tolerances: Floats  # the absolute error that a panel was allowed
    boundary: Boundary
    curve: PiecewisePolynomial
    losses: Floats
    skipped: Floats  # the error of the final loss from all that the panels did not resolve
    imminent: Floats  # the size of a blow-up that is due just after the horizon
    time: float = 0.0
    is_complete: bool = False
    blow_ups: list[BlowUp] = field(default_factory=list)
    survivors: list[Floats] = field(default_factory=list)  # the mass under each edge, at each view

    @property
    def curve_errors(self) -> Floats:
        return _CURVE_TOLERANCES * self.tolerances

    @property
    def resolved_blow_ups(self) -> list[BlowUp]:
        """The blow-ups that are larger than the errors of the loss, which could imitate one."""
        least = self.curve_errors + NO_MASS
        return [one for one in self.blow_ups if one.time == 0 or (one.sizes > least).any()]

    def time_error(self, time: float, losses: Floats, sizes: Floats) -> float:
        """Estimate how far the errors of the loss move a blow-up that comes after these losses.

        The type that jumps most took some time to gather the last half of its loss. An error in
        that loss moves the blow-up by the same share of that time.
        """
        kind = int(np.argmax(sizes))
        spans = time * _HALVINGS
        covers_half = self.curve(time - spans)[kind] <= losses[kind] / 2
        duration = min(2 * float(spans[covers_half].min(initial=time)), time)
        error = float(self.curve_errors[kind])
        return duration * error / max(float(losses[kind]), error)
