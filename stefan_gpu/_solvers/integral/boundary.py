"""The boundary Λ as a function of the loss, when the loss is felt at once."""

import math

import numpy as np

from ..._base.types import Floats
from ..._model.feedback import Feedback
from .budget import ROUTINES_PER_CALL, Budget
from .cascade import Coupling
from .collocation import Response
from .panels import DEGREE, Panel

# The largest loss under 1. The logarithmic feedback is still finite there.
NEARLY_ALL = 1 - 2.0**-53


class Boundary:
    """The boundaries `exposures @ feedback.level(losses)`, with an entry for each type.

    A `Problem` has one type, whose exposure is 1. The methods that do nothing here are for a
    boundary with a delay, which depends on the whole past.
    """

    def __init__(self, exposures: Floats, feedback: Feedback, budget: Budget) -> None:
        self._exposures, self._feedback, self._budget = exposures, feedback, budget
        self._routines = ROUTINES_PER_CALL if callable(feedback.shape.value) else 0.5
        self._at_each_node = np.kron(exposures, np.eye(DEGREE))

    def add_panel(self, start: float, panel: Panel, losses: Floats) -> None:
        """Take note of the losses at the nodes of a panel."""

    def add_leap(self, time: float, before: Floats, after: Floats) -> None:
        """Take note of a loss in one instant."""

    def next_kink(self, time: float) -> float:
        """Return the first later time at which the past makes the boundary bend or jump."""
        return math.inf

    def jumps_at(self, time: float) -> bool:
        """Tell whether the past makes the boundary jump at this time."""
        return False

    def _delayed(self, time: float) -> float:
        return 0.0

    def response(self, start: float, panel: Panel, losses: Floats) -> Response:
        """Return the boundary's response to the gains on a panel that begins with these losses."""

        def respond(gains: Floats) -> tuple[Floats, Floats]:
            self._budget.spend(self._at_each_node.size / 2, self._routines)
            totals = losses[:, None] + gains
            slopes = self._at_each_node * self._feedback.slope(totals).ravel()
            return self._exposures @ self._feedback.level(totals), slopes

        return respond

    def coupling(self, time: float, losses: Floats, paths: Floats) -> Coupling:
        """Return the barriers' response to a cascade that begins with these losses."""
        return Coupling(
            paths + self._delayed(time),
            self._exposures,
            lambda gains: self._feedback.level(losses[:, None] + gains),
        )

    def curve(self, times: Floats, losses: Floats) -> Floats:
        """Return the boundaries at some times, given the losses at those times."""
        return self._exposures @ self._feedback.level(losses)
