"""The Brownian solver: marches through time, refining only paths near the boundary.

The grid is cut four ways, again and again, down to leaves. A leaf is resolved in windows,
each with a guessed corridor for the count. A backend stops where a guess fails, so every
guess here changes the cost and none changes the answer.
"""

from collections.abc import Iterator

import numpy as np

from ...._backends.contract import System
from ...._backends.spans import Span, children, depth
from ...._backends.window import Outcome, Status
from ...._base.progress import Meter
from ...._base.types import Counts
from ..history import History
from .forecast import forecast_for
from .pools import Chain, Pools
from .sweeper import Sweeper

_MAX_WINDOW = 1024  # steps, whose records should stay in cache
# From so many particles on, the grid is cut into leaves once more.
_DEEPER_FROM = (1, 2**12, 2**21)
_LEAST_LEAF_DEPTH = 3  # splits within a leaf, or 64 steps


def march(system: System, meter: Meter) -> Counts:
    """How many have hit by each step."""
    history = History(system)
    first_left = system.march(history.hits, meter)
    if first_left <= history.steps:
        history.skip_to(first_left)
        March(system, history, meter).run()
    return history.hits


class March:
    def __init__(self, system: System, history: History, meter: Meter) -> None:
        self._meter, self._job = meter, system.job
        job = system.job
        self._history = history
        self._leaf_level = _leaf_level(job.particles, job.steps)
        self._pools = Pools(system, self._history, self._leaf_level)
        self._sweeper = Sweeper(system, self._pools, _MAX_WINDOW)
        self._forecast = forecast_for(job, self._history)

    def run(self) -> None:
        history, steps = self._history, self._job.steps
        for chain in _leaves(steps, [Span(1, 0, steps)], self._leaf_level):
            while history.next.min() <= chain[-1].end:
                windows = self._forecast.windows(chain[-1].end, self._sweeper.max_window)
                outcome = self._sweeper.sweep_window(chain, windows, self._forecast.rate)
                self._enter(outcome)
                # The explicit scheme knows its next barrier, so a new guess will hold.
                if self._job.params.implicit and (outcome.status == Status.ABOVE).any():
                    self._climb(chain, outcome)
                self._meter(history.progress)

    def _enter(self, outcome: Outcome) -> None:
        self._history.enter(outcome)
        self._forecast.learn(outcome)

    def _climb(self, chain: Chain, breach: Outcome) -> None:
        """Resolves one step whose count passed its ceiling, from ever wider pools.

        A blow-up ends at the whole grid, where every living path is brought to that step.
        """
        history, step, passed = self._history, self._history.next.copy(), breach.passed()
        while (stuck := (breach.status == Status.ABOVE) & (history.next == step)).any():
            source, chosen, ceilings = self._pools.wider(chain, stuck, passed)
            self._enter(self._sweeper.sweep_step(source, history.single_step(chosen, ceilings)))
            passed = np.maximum(passed, ceilings)


def _leaves(steps: int, chain: Chain, levels: int) -> Iterator[Chain]:
    if levels == 0:
        yield chain
        return
    for span in children(steps, chain[-1]):
        yield from _leaves(steps, [*chain, span], levels - 1)


def _leaf_level(particles: int, steps: int) -> int:
    """More leaves mean less repeated work, and more calls to pay for."""
    wanted = sum(particles >= size for size in _DEEPER_FROM)
    deepest = depth(steps + 1) - _LEAST_LEAF_DEPTH
    shallowest = depth(steps) - depth(_MAX_WINDOW)
    return max(min(wanted, deepest), shallowest, 0)
