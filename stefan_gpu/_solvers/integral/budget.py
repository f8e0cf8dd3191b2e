"""Counts the work of the integral method, so that `budget` bounds its time.

The work is counted and not timed, so a result is the same on any machine. Its unit is one
evaluation of the heat kernel, or of a polynomial, inside a NumPy array.
"""

import math

from ..._base.progress import checkpoint

# Both figures come from a fit to the times of the problems in `scripts/benchmarks/limit.py`, and
# leave room for a core that is half as fast as the one on which they were measured.
_VALUES_PER_SECOND = 2e7
# A routine takes some dozens of calls to NumPy, which cost as much as this many values.
_VALUES_PER_ROUTINE = 3000
# A user's function is called some twenty times for each evaluation, to check that it takes arrays.
ROUTINES_PER_CALL = 4


class OutOfBudget(Exception):
    """The work that the user allowed has been done."""


class Budget:
    """The work that is left. All the solutions of one call draw on the same budget."""

    def __init__(self, seconds: float) -> None:
        self._left = seconds * _VALUES_PER_SECOND

    @property
    def is_spent(self) -> bool:
        return self._left <= 0

    def waive(self) -> None:
        """Allow any amount of further work."""
        self._left = math.inf

    def spend(self, values: float = 0, routines: float = 1) -> None:
        """Pay for work that is about to be done, or raise `OutOfBudget` if nothing is left."""
        checkpoint()
        if self.is_spent:
            raise OutOfBudget
        self._left -= values + routines * _VALUES_PER_ROUTINE
