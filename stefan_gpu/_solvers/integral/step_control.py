"""Chooses the length of the next panel from the errors of the last ones.

A panel's *excess* is its estimated error divided by the error that is allowed. The excess grows
like the power `DEGREE` of the panel's width, so the rules are those of an adaptive solver of
differential equations (Hairer and Wanner, Solving Ordinary Differential Equations II, IV.8).
"""

import math

from .panels import DEGREE, Panel, panel_lasting

# The next panel is sized for this excess, which is a safety factor of 0.75 on its width.
_TARGET_EXCESS = 0.1
# From one panel to the next the width changes by a factor between these two.
_LEAST_FACTOR, _MOST_FACTOR = 0.3, 4.0
# After a rejection it changes by at most this factor, so that few panels are rejected twice.
_REJECTION_FACTOR = 0.7
# After this many rejections in a row, the width is cut as far as is allowed.
_PATIENCE = 3
# A panel may be stretched by this factor to reach a stop, so that it leaves no sliver before it.
_STRETCH = 1.2
# The first panel, and the first after a stall, lasts this share of the problem's time scale.
_FIRST_SHARE = 1 / 16

# The loss has a square-root singularity at a blow-up, so the panels get geometrically shorter as
# they approach one. There the step control acts on the logarithm of the time that is left. One
# panel lowers it by at most this much, or 85% of that time, as the prediction errs by about 10%.
_MOST_APPROACH = 1.9
# The panels *stall* when they reach the shortest length, which is the time so far times this share
# of the tolerance. Skipping so short a time changes the loss by about that share of the tolerance.
_SHORTEST_SHARE = 1e-3
# Before this share of the problem's time scale, the shortest length no longer falls with the time.
# Without it, the panels could shrink for ever at the time 0.
_EARLIEST_SHARE = 1e-6
# No panel spans fewer than this many floating-point numbers, nor is so short that it underflows.
_FEWEST_FLOATS, _LEAST_DURATION = 8, 1e-280
# A stall leaves a thin layer at the barrier, which takes panels this much shorter to resolve.
_LAYER_SHARE = 1e-3
# If rounding keeps the panels from growing again, each further stall skips this many times more.
# The count starts afresh once `_RECOVERY` panels in a row have been accepted.
_ESCALATION = 4.0
_RECOVERY = 8


def resolution(time: float) -> float:
    """Return the shortest duration that can be told from none at this time."""
    return max(_FEWEST_FLOATS * math.ulp(time), _LEAST_DURATION)


class StepControl:
    """Proposes panels. `timescale` is the time in which the loss is expected to change."""

    def __init__(self, timescale: float, tolerance: float) -> None:
        self._timescale, self._share = timescale, _SHORTEST_SHARE * tolerance
        self._next = panel_lasting(0.0, _FIRST_SHARE * timescale)
        self._time_to_blow_up = math.inf  # as predicted at the end of the last panel
        self._is_approaching = False
        self._stalls = self._accepted = self._rejections = 0
        # The last time at which a short scale was met, and that scale.
        self._scale_time, self._scale = 0.0, _EARLIEST_SHARE * timescale

    @property
    def next_duration(self) -> float:
        return self._next.duration

    def local_scale(self, time: float) -> float:
        """Return the time so far, or the time since a fast fall of the barrier if that is less."""
        return self._scale + (time - self._scale_time)

    def shortest(self, time: float) -> float:
        """Return the duration that a stall at this time skips."""
        share = min(self._share * _ESCALATION ** max(self._stalls - 1, 0), _FIRST_SHARE)
        return max(share * self.local_scale(time), resolution(time))

    def is_shortest(self, panel: Panel, time: float) -> bool:
        shortest = self.shortest(time) * (_LAYER_SHARE if self._stalls else 1.0)
        return panel.duration <= max(shortest, 2 * resolution(time))

    def has_reached_blow_up(self, time: float) -> bool:
        """Tell whether a blow-up is predicted within the time that a stall would skip."""
        return self._is_approaching and 2 * self._time_to_blow_up < self.shortest(time)

    def propose(self, time: float, stop: float) -> tuple[Panel, float]:
        """Return the panel to try, and the time of its end, which is no later than `stop`."""
        duration = max(self._next.duration, resolution(time))
        end = stop if _STRETCH * duration >= stop - time else time + duration
        return panel_lasting(self._next.root, end - time), end

    def accept(
        self, panel: Panel, excess: float, was_cut_short: bool, time_to_blow_up: float
    ) -> None:
        """Size the next panel. `time_to_blow_up` is what the trend at this one's end predicts."""
        factor = (_TARGET_EXCESS / max(excess, _TARGET_EXCESS / _MOST_FACTOR**DEGREE)) ** (
            1 / DEGREE
        )
        root, width = panel.root + panel.width, panel.width * factor
        if was_cut_short and factor > 1:
            width = max(width, self._next.width)
        self._next = Panel(root, width)
        # A loss that only accelerates also has a vertex, but that recedes as fast as time passes.
        self._is_approaching = (
            time_to_blow_up < self._time_to_blow_up - panel.duration / 2 < math.inf
        )
        if self._is_approaching:
            approach = math.log1p(panel.duration / time_to_blow_up) * factor
            approach = _MOST_APPROACH if was_cut_short else min(approach, _MOST_APPROACH)
            duration = -time_to_blow_up * math.expm1(-approach)
            self._next = panel_lasting(root, min(duration, self._next.duration))
        self._time_to_blow_up = time_to_blow_up
        self._accepted, self._rejections = self._accepted + 1, 0
        if self._accepted == _RECOVERY:
            self._stalls = 0

    def reject(self, panel: Panel, excess: float) -> None:
        # Repeated rejections show a singularity, near which the excess falls far more slowly.
        self._rejections += 1
        is_singular = self._rejections > _PATIENCE
        self._shorten(panel, 0.0 if is_singular else (_TARGET_EXCESS / excess) ** (1 / DEGREE))

    def reject_for_fall(self, panel: Panel, time: float, excess_fall: float) -> None:
        """Shorten a panel whose barrier falls `excess_fall` times as far as it may."""
        self._shorten(panel, _REJECTION_FACTOR / excess_fall**2)
        if panel.duration < self.local_scale(time):
            self._scale_time, self._scale = time, panel.duration

    def _shorten(self, panel: Panel, factor: float) -> None:
        factor = min(max(factor, _LEAST_FACTOR), _REJECTION_FACTOR)
        self._next = Panel(panel.root, panel.width * factor)

    def stall(self, time: float) -> None:
        """Start afresh after a stall, since the last panel's length says nothing about the next."""
        self._stalls, self._accepted, self._rejections = self._stalls + 1, 0, 0
        self._next = panel_lasting(0.0, _FIRST_SHARE * max(time, self._timescale))

    def new_origin(self) -> None:
        """Count the root of time from the present moment."""
        self._next = panel_lasting(0.0, self._next.duration)
