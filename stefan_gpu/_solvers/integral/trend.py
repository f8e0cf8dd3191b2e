"""Extrapolates the loss from the end of one panel into the next.

The time is taken as a parabola in the loss, through the panel's last three nodes. That is exact for
a steady rate, for the growth like √t after a jump, and for the square-root singularity before a
blow-up, whose time is then the parabola's vertex.
"""

import math

import numpy as np

from ..._base.types import Floats
from .panels import NODES, Panel

# A smaller gain between two nodes is rounding, or too small to matter, and predicts no further
# loss.
_LEAST_GAIN = 1e-60


class Trend:
    """For each type, a further gain g takes the time `slowness * g + bend * g**2`."""

    def __init__(self, panel: Panel, gains: Floats) -> None:
        """`gains` has a row for each type, and a column for each node of the panel."""
        self.last_gains = gains[:, -1]
        steps = np.diff(gains[:, -3:])
        self._is_rising = steps.min(axis=1) > _LEAST_GAIN
        steps = np.where(self._is_rising[:, None], steps, 1.0)
        earlier, later = (np.diff(panel.elapsed(NODES[-3:])) / steps).T
        self._bend = (later - earlier) / steps.sum(axis=1)
        # The rate at the end is taken as no more than twice that of the last chord.
        self._slowness = np.maximum(later + self._bend * steps[:, 1], later / 2)

    def gains(self, elapsed: Floats) -> Floats:
        """Predict each type's gain after these further times. Past the vertex it is linear."""
        slowness = self._slowness[:, None]
        root = np.sqrt(
            np.maximum(1 + 4 * (self._bend / self._slowness)[:, None] * elapsed / slowness, 0)
        )
        return self._is_rising[:, None] * 2 * elapsed / (slowness * (1 + root))

    @property
    def time_to_blow_up(self) -> float:
        """The time to the vertex for the type that lost most, or infinity if it is not ahead."""
        kind = int(np.argmax(self.last_gains))
        slowness, bend = float(self._slowness[kind]), float(self._bend[kind])
        return (
            slowness * (slowness / (-4 * bend)) if self._is_rising[kind] and bend < 0 else math.inf
        )


def standstill(types: int) -> Trend:
    """Return the trend of a loss that has not moved, as after a leap."""
    return Trend(Panel(0.0, 1.0), np.zeros((types, len(NODES))))
