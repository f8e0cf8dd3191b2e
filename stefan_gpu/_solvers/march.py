"""The Brownian solver: marches through time, refining only paths near the boundary.

The grid is cut four ways, again and again, down to leaves. A leaf is resolved in windows,
each with a guessed corridor for the count. A backend stops where a guess fails, so every
guess here changes the cost and none changes the answer.
"""

from collections.abc import Iterator

import numpy as np

from .._backends.contract import System
from .._backends.spans import Span, children, depth
from .._backends.window import Outcome, Status, Windows
from .._base.progress import Meter
from .._base.types import Counts
from .history import History
from .pools import Chain, Pools
from .thrift import Thrift

_MAX_WINDOW = 1024  # steps, whose records should stay in cache
_UNPRUNED_POINTS = 2**32  # in a window: few enough for a display's two-second watchdog
# The count is guessed to go on at its recent rate, give or take this share of it, these
# standard deviations of a Poisson count, and a margin.
_DOUBT, _SIGMAS = 0.25, 4.0
# In units of one step's noise: the margin, and the doubt at which a window ends, since points
# in a wider corridor would cost more than a new window. Small systems get these counts at least.
_MARGIN, _OPENING = 0.125, 1.0
_LEAST_MARGIN, _LEAST_OPENING = 8.0, 32.0


class March:
    def __init__(self, system: System, meter: Meter) -> None:
        self._meter, self._job = meter, system.job
        job = system.job
        self._history = History(system)
        self._leaf_level = _leaf_level(job.particles, job.steps)
        self._pools = Pools(system, self._history, self._leaf_level)
        longest = (
            _MAX_WINDOW if job.prunes else _UNPRUNED_POINTS // (job.particles * job.replicates)
        )
        self._thrift = Thrift(system, self._pools, min(max(longest, 4), _MAX_WINDOW))
        self._rate = np.zeros(job.replicates)  # absorptions a step

    def run(self) -> Counts:
        history, steps = self._history, self._job.steps
        for chain in _leaves(steps, [Span(1, 0, steps)], self._leaf_level):
            while history.next.min() <= chain[-1].end:
                outcome = self._thrift.sweep_window(chain, self._guess(chain[-1].end), self._rate)
                self._enter(outcome)
                # The explicit scheme knows its next barrier, so a new guess will hold.
                if self._job.params.implicit and (outcome.status == Status.ABOVE).any():
                    self._climb(chain, outcome)
                self._meter(history.progress)
        return history.hits

    def _guess(self, last: int) -> Windows:
        history, rate, noise = self._history, self._rate, self._job.noise_count
        opening = max(_OPENING * noise, _LEAST_OPENING)
        length = np.minimum(last + 1 - history.next, self._thrift.max_window)
        length = np.minimum(length, 1 + opening / (_DOUBT * rate + 1e-9)).clip(0).astype(np.int64)
        expected = rate[:, None] * np.minimum(np.arange(1, length.max() + 1), length[:, None])
        doubt = (
            _DOUBT * expected + _SIGMAS * np.sqrt(expected) + max(_MARGIN * noise, _LEAST_MARGIN)
        )
        absorbed = history.absorbed[:, None]
        # The floor lags a step, as the explicit scheme's barrier does.
        low = absorbed + np.maximum(expected - doubt - rate[:, None], 0)
        high = np.minimum(absorbed + expected + doubt, history.particles)
        return Windows(history.next, length, history.absorbed, np.minimum(low, high), high)

    def _enter(self, outcome: Outcome) -> None:
        history = self._history
        history.enter(outcome)
        recent = (outcome.resolved.astype(np.int64) + 1) // 2
        gained = history.absorbed - history.at(history.next - 1 - recent)
        np.divide(gained, recent, out=self._rate, where=recent > 0)

    def _climb(self, chain: Chain, breach: Outcome) -> None:
        """Resolves one step whose count passed its ceiling, from ever wider pools.

        A blow-up ends at the whole grid, where every living path is brought to that step.
        """
        history, step, passed = self._history, self._history.next.copy(), breach.passed()
        while (stuck := (breach.status == Status.ABOVE) & (history.next == step)).any():
            source, chosen, ceilings = self._pools.wider(chain, stuck, passed)
            self._enter(self._thrift.sweep_step(source, history.single_step(chosen, ceilings)))
            passed = np.maximum(passed, ceilings)


def _leaves(steps: int, chain: Chain, levels: int) -> Iterator[Chain]:
    if levels == 0:
        yield chain
        return
    for span in children(steps, chain[-1]):
        yield from _leaves(steps, [*chain, span], levels - 1)


def _leaf_level(particles: int, steps: int) -> int:
    """More leaves mean less repeated work, and more calls to pay for."""
    wanted = 3 if particles >= 2**21 else 2 if particles >= 2**12 else 1
    return max(min(wanted, depth(steps + 1) - 3), depth(steps) - depth(_MAX_WINDOW), 0)
