"""How long the next panel is."""

import math

from .panels import DEGREE, Panel, lasting

_FIRST = 1 / 16  # of the horizon
_AIM = 0.1  # The error that a panel is sized for, against what is allowed.
_MOST_GROWTH = 4.0  # of the width
_LEAST_CUT = 0.7  # after a panel erred by too much
_MOST_CUT = 0.3  # also after one had no solution
_STRETCH = 1.2  # A panel grows so much to reach a stop, and not leave a sliver.
# The shortest panel, against the time so far: this share of the tolerance, within these bounds.
_SHORTEST_SHARE = 1e-3
_SHORTEST_BOUNDS = 1e-14, 1e-8
_EARLIEST = 1e-6  # of the horizon: earlier times count as this one
_IMPATIENCE = 4.0  # Each stall that follows another lets the shortest panel be so much longer.
_LAYER = 1e-3
_RECOVERY = 8  # panels in a row that end such a run of stalls


class Pacing:
    def __init__(self, horizon: float, tolerance: float) -> None:
        self._horizon = horizon
        self._shortest = min(
            max(_SHORTEST_SHARE * tolerance, _SHORTEST_BOUNDS[0]), _SHORTEST_BOUNDS[1]
        )
        self._next = lasting(0.0, _FIRST * horizon)
        self._last: tuple[float, float] | None = None  # the width and the excess of the last panel
        self._stalls = self._accepted = 0

    def shortest(self, time: float) -> float:
        patience = _IMPATIENCE ** max(self._stalls - 1, 0)
        return min(self._shortest * patience, _FIRST) * max(time, _EARLIEST * self._horizon)

    def is_shortest(self, panel: Panel, time: float) -> bool:
        """After a stall, panels must be able to resolve the layer that its leap left."""
        return panel.duration <= self.shortest(time) * (_LAYER if self._stalls else 1.0)

    def panel(self, left: float) -> tuple[Panel, bool]:
        """The panel to try, and whether it takes all the time that is `left` before a stop."""
        if _STRETCH * self._next.duration >= left:
            return lasting(self._next.root, left), True
        return self._next, False

    def accept(self, panel: Panel, excess: float, was_cut_short: bool) -> None:
        excess = max(excess, _AIM / _MOST_GROWTH**DEGREE)
        growth = (_AIM / excess) ** (1 / DEGREE)
        if self._last and not was_cut_short:
            # Towards a blow-up each panel must be shorter than the last (Gustafsson's rule).
            width, before = self._last
            growth *= min(panel.width / width * (before / excess) ** (1 / DEGREE), 1.0)
        width = panel.width * max(growth, _MOST_CUT)
        if was_cut_short and growth > 1:
            width = max(width, self._next.width)
        self._next = Panel(panel.root + panel.width, width)
        self._last = None if was_cut_short else (panel.width, excess)
        self._accepted += 1
        if self._accepted == _RECOVERY:
            self._stalls = 0

    def reject(self, panel: Panel, excess: float) -> None:
        cut = min(max((_AIM / excess) ** (1 / DEGREE), _MOST_CUT), _LEAST_CUT)
        self._next = Panel(panel.root, panel.width * cut)

    def stall(self) -> None:
        """After a leap, the last panel's length says nothing."""
        self._stalls, self._accepted = self._stalls + 1, 0
        self._next = Panel(0.0, math.sqrt(_FIRST * self._horizon))

    def new_origin(self) -> None:
        self._next, self._last = lasting(0.0, self._next.duration), None
