"""The law of one step of the tree's walk, in nodes."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.errors import ParameterError
from ..._base.types import Floats

# A walk strays this many standard deviations with probability under 3e-18.
_REACH = 9.0
_LONGEST = 10_000  # nodes in one step


def checked_increments(law: Any) -> dict[int, float]:
    """In order, and without the steps of probability 0."""
    example = "as in {-1: 1/6, 0: 2/3, 1: 1/6}"
    if not isinstance(law, Mapping):
        raise ParameterError(
            f"increments must map whole numbers to probabilities, {example}, "
            f"got {checks.shown(law)}"
        )
    moves = [checks.count("an increment", move, -_LONGEST, _LONGEST) for move in law]
    chances = [checks.non_negative(f"the probability of {move}", law[move]) for move in law]
    found = {move: chance for move, chance in sorted(zip(moves, chances, strict=True)) if chance}
    if abs((total := math.fsum(chances)) - 1) > checks.ROUNDING:
        raise ParameterError(
            f"the increments' probabilities must add up to 1, got {total:.9g}: "
            f"write them as fractions, {example}"
        )
    pulls = [move * chance for move, chance in found.items()]
    if not abs(mean := math.fsum(pulls)) < checks.ROUNDING * math.fsum(map(abs, pulls)):
        raise ParameterError(
            f"increments must have mean 0 and some spread, got {checks.shown(found)} with mean "
            f"{mean:.9g}: balance them, {example}, and give a drift to Brownian()"
        )
    return found


class Increments:
    def __init__(self, law: Mapping[int, float]) -> None:
        total = math.fsum(law.values())
        self._law = law = {move: chance / total for move, chance in law.items()}
        self.down, self.up = -min(law), max(law)
        self.longest = max(self.down, self.up)
        self.variance = math.fsum(chance * move**2 for move, chance in law.items())
        # A point mass visits one node in so many.
        self.period = math.gcd(*(move + self.down for move in law))
        rising = sorted(law, key=law.__getitem__)
        self._rarest, self._top_chance = rising[0], law[rising[-1]]
        self._ratios = [(b, law[a] / law[b]) for a, b in pairwise(rising)]

    def reach(self, steps: int) -> int:
        """The nodes past which no walk strays: by Hoeffding's bound, or else Bernstein's."""
        hoeffding = _REACH * math.sqrt(steps) * (self.down + self.up) / 2
        tail = _REACH**2 * self.longest / 6
        bernstein = tail + math.sqrt(tail**2 + _REACH**2 * steps * self.variance)
        return math.ceil(min(hoeffding, bernstein, steps * self.longest)) + 2 * self.longest

    def spread(self, mass: Floats, first: int, end: int, moved: Floats) -> None:
        """One step into entries first..end - 1. By Horner's rule, equal chances cost one sum."""
        total = mass[first - self._rarest : end - self._rarest]
        for move, ratio in self._ratios:
            if ratio != 1:
                total = np.multiply(total, ratio, out=moved)
            total = np.add(total, mass[first - move : end - move], out=moved)
        moved *= self._top_chance

    def leaving(self, mass: Floats) -> float:
        """What one step takes out under the first entry."""
        return math.fsum(p * mass[:-move].sum() for move, p in self._law.items() if move < 0)
