"""The times at which a panel must end, because the barrier bends or jumps there."""

import math

from .boundary import Boundary
from .budget import Budget
from .path import Break, CommonPath

# Two breaks of a function are the same if they lie within this share of a panel from each other.
_SAME_BREAK = 1e-6


class Stops:
    """Knows the kinks of a tabulated path and of a delay, and finds those of a function."""

    def __init__(self, path: CommonPath, boundary: Boundary, budget: Budget) -> None:
        self._path, self._boundary, self._budget = path, boundary, budget
        self._next_break = Break(math.inf, math.inf)
        self._last_break = -math.inf

    def next_kink(self, time: float) -> float:
        known = self._path.next_kink(time), self._boundary.next_kink(time)
        return min(*known, self._next_break.before)

    def finds_break(self, start: float, end: float) -> bool:
        """Look for a new corner or jump of the path between two times, and make it a stop."""
        found = self._path.find_break(start, end, self._budget)
        if found is None:
            return False
        gaps = found.before - self._last_break, self._next_break.before - found.after
        if min(gaps) <= _SAME_BREAK * (end - start):
            return False
        self._next_break = found
        return True

    def pass_break(self, time: float) -> float | None:
        """If a break begins at this time, forget it and return the time at which it ends."""
        if time != self._next_break.before:
            return None
        self._last_break, self._next_break = self._next_break.after, Break(math.inf, math.inf)
        return self._last_break
