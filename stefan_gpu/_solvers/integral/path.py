"""A given common path, as the panels see it: its values, its kinks and its jumps."""

import bisect
import math
from typing import NamedTuple

import numpy as np

from ..._base.types import Floats
from ..._model.common.kinds import Common
from ..._model.common.outlines import early_outline
from . import polynomials
from .budget import ROUTINES_PER_CALL, Budget
from .panels import DEGREE, INTERPOLATOR, NODES, Panel

# A thinned path is solved three more times, so it keeps this many times fewer kinks than the most.
_THINNING = 3

# The search for a break samples an interval, and narrows it to the four cells with the largest
# fourth difference. That is an eighth of the interval, so 20 rounds reach double precision.
_SEARCH_PLACES, _SEARCH_ROUNDS = np.linspace(0, 1, 33), 20
# In a round the difference falls by 8**4 for a smooth function, by about 8 at a corner, and not at
# all at a jump. This factor lies between the first two.
_SMOOTH_FALL = 8**2.5
# A fourth difference adds up 16 rounding errors, each of a few units in the last place.
_DIFFERENCE_NOISE = 64 * np.finfo(float).eps


class Break(NamedTuple):
    """Two very close times between which a function has a corner or a jump."""

    before: float
    after: float


class CommonPath:
    """A given common path, with what the panels need to know of its shape.

    A tabulated path is linear between its points, and its `kinks` are the points that stand out
    from the chord between their neighbours by more than `roughness * sqrt(t)`. If it has more than
    `most_kinks`, it is thinned to an even grid, and is then off by at most `error`.
    """

    def __init__(self, common: Common, roughness: float, most_kinks: float) -> None:
        self.at, self._is_function = common.at, not common.is_linear_between
        self.times, self.values = times, values = common.outline()
        self.error = 0.0
        self.kinks = [] if self._is_function else _kinks(times, values, roughness)
        if self._is_function:
            self.times, self.values = early_outline(common)
        elif len(self.kinks) > most_kinks:
            self.times = np.linspace(0.0, common.horizon, int(most_kinks) // _THINNING + 2)
            self.values = np.interp(self.times, times, values)
            self.at = lambda times: np.interp(times, self.times, self.values)
            self.error = float(np.abs(self.at(times) - values).max())
            self.kinks = self.times[1:-1].tolist()

    @property
    def margin(self) -> float:
        """How far the true path may lie beyond the range of `values`."""
        return float(np.abs(np.diff(self.values)).max()) if self._is_function else self.error

    def next_kink(self, time: float) -> float:
        index = bisect.bisect_right(self.kinks, time)
        return self.kinks[index] if index < len(self.kinks) else math.inf

    def on_panel(self, start: float, panel: Panel, end: float, budget: Budget) -> Floats:
        """Return the path at the nodes of a panel."""
        budget.spend(routines=ROUTINES_PER_CALL if self._is_function else 1)
        elapsed = panel.elapsed(NODES)
        times = np.append(start + elapsed[:-1], end)
        values = self.at(times)
        # On a short, steep panel the rounding of the times would show as noise. The slope of the
        # chord moves each value to the time that was meant.
        return values + (values[-1] - values[0]) / panel.duration * (elapsed - (times - start))

    def misfit(
        self, start: float, panel: Panel, end: float, at_nodes: Floats, budget: Budget
    ) -> float:
        """Return how far the path strays from its polynomial on a panel, also between the nodes."""
        coefficients = (at_nodes - at_nodes[0]) @ INTERPOLATOR
        misfit = float(polynomials.tail(coefficients))
        inside = slice(
            np.searchsorted(self.times, start, "right"), np.searchsorted(self.times, end)
        )
        if len(times := self.times[inside]):
            budget.spend(len(times))
            found = polynomials.basis(panel.place(times - start), DEGREE) @ coefficients
            misfit = max(misfit, float(np.abs(at_nodes[0] + found - self.values[inside]).max()))
        return misfit

    def find_break(self, start: float, end: float, budget: Budget) -> Break | None:
        """Look for a corner or a jump of a function between two times."""
        if not self._is_function:
            return None
        previous = 0.0
        for round_number in range(_SEARCH_ROUNDS):
            budget.spend(routines=ROUTINES_PER_CALL)
            times = np.minimum(start + (end - start) * _SEARCH_PLACES, end)
            values = self.at(times)
            if (np.diff(times) == 0).any():
                cell = int(np.argmax(np.abs(np.diff(values))))
                return Break(*times[cell : cell + 2].tolist())
            differences = np.abs(np.diff(values, 4))
            cell = int(np.argmax(differences))
            size = float(differences[cell])
            if size * _SMOOTH_FALL < previous:
                return None
            if size <= _DIFFERENCE_NOISE * np.abs(values).max():
                # The corner now lies within rounding of any point of the interval.
                is_sharp = round_number > 1 and end - start < 1e-6 * end
                return Break(*[float(times[len(times) // 2])] * 2) if is_sharp else None
            start, end, previous = float(times[cell]), float(times[cell + 4]), size
        return Break(start, end)


def _kinks(times: Floats, values: Floats, roughness: float) -> list[float]:
    share = (times[1:-1] - times[:-2]) / (times[2:] - times[:-2])
    chords = values[:-2] + share * (values[2:] - values[:-2])
    return times[1:-1][np.abs(values[1:-1] - chords) > roughness * np.sqrt(times[1:-1])].tolist()
