"""The Brownian solver: marches through time, refining only paths near the boundary.

The grid is cut four ways, again and again, down to leaves. Each span above a leaf has a
pool: the paths that may touch a ceiling which the count is guessed to stay under. A leaf
is resolved in windows, each with a guessed corridor for the count. A backend stops where
a guess fails, so every guess here changes the cost and none changes the answer.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._backends.contract import System
from .._backends.spans import Source, Span, children, depth
from .._backends.window import NEVER, Outcome, Status, Windows
from .._base.progress import Meter
from .._base.types import Counts, Mask
from .history import History

_MAX_WINDOW = 1024
# The count is guessed to go on at its recent rate, give or take this share of it ...
_DOUBT = 0.25
# ... and this many of one step's standard deviations. A window ends once the doubt has
# grown to _OPENING of them: points in a wider corridor would cost more than a new window.
_MARGIN, _OPENING = 0.125, 1.0
# Past this many particles, the widest pool is not worth its memory.
_LARGE = 2**25


def _leaves(steps: int, chain: list[Span], levels: int) -> Iterator[list[Span]]:
    """Each leaf in order of time, with its ancestors before it."""
    if levels == 0:
        yield chain
        return
    for span in children(steps, chain[-1]):
        yield from _leaves(steps, [*chain, span], levels - 1)


def _leaf_level(particles: int, steps: int) -> int:
    """More leaves mean less repeated work, and more calls to pay for."""
    wanted = 3 if particles >= 2**21 else 2 if particles >= 2**12 else 1
    return max(min(wanted, depth(steps + 1) - 3), depth(steps) - depth(_MAX_WINDOW), 0)


class March:
    def __init__(self, system: System, meter: Meter) -> None:
        self._system, self._meter = system, meter
        self._job = job = system.job
        self._history = History(system)
        self._leaf_level = _leaf_level(job.particles, job.steps)
        self._large = job.particles * job.replicates > _LARGE
        self._levels = list(range(int(self._large), self._leaf_level))  # those with a pool
        # The node that each pool holds, and its ceilings: -1 where it holds nothing.
        self._pools: dict[int, tuple[int, Counts]] = {}
        self._rate = np.zeros(job.replicates)  # absorptions a step
        # One step's standard deviation, as the count that moves the barrier so far.
        self._noise = min(
            math.sqrt(job.params.step_variance) * job.params.per_length, job.particles
        )
        self._prune = bool(np.isfinite(job.params.reach))
        # Unpruned windows are kept short enough for a display's two-second watchdog.
        unpruned = max(4, 2**32 // (job.particles * job.replicates))
        self._max_window = _MAX_WINDOW if self._prune else min(_MAX_WINDOW, unpruned)

    def run(self) -> Counts:
        history, steps = self._history, self._job.steps
        for chain in _leaves(steps, [Span(1, 0, steps)], self._leaf_level):
            while history.next.min() <= chain[-1].end:
                self._advance(chain)
                self._meter(history.progress)
        return history.hits

    def _advance(self, chain: list[Span]) -> None:
        windows = self._guess(chain[-1].end)
        try:
            source = self._fill_pools(chain, windows)
        except MemoryError:
            self._release()
            del self._levels[0]
            return
        try:
            outcome = self._system.sweep(source, windows)
        except MemoryError:
            if windows.width == 1 and not self._levels:
                # A tight ceiling and no floor leave at most one record a particle.
                self._release()
                return self._climb(chain, windows.length > 0, np.full(len(windows.rows), -1))
            self._release()
            if windows.width == 1:
                del self._levels[0]
            self._max_window = max(1, windows.width // 4)
            return
        self._enter(outcome)
        # The explicit scheme knows its next barrier, so a new guess will hold.
        breached = outcome.status == Status.ABOVE
        if self._job.params.implicit and breached.any():
            at = np.minimum(outcome.resolved, windows.width - 1)
            self._climb(chain, breached, windows.high[np.arange(len(at)), at].astype(np.int64))

    def _guess(self, last: int) -> Windows:
        history, rate = self._history, self._rate
        opening = max(_OPENING * self._noise, 32.0)
        length = np.minimum(last + 1 - history.next, self._max_window)
        length = np.minimum(length, 1 + opening / (_DOUBT * rate + 1e-9)).clip(0).astype(np.int64)
        expected = rate[:, None] * np.minimum(np.arange(1, length.max() + 1), length[:, None])
        doubt = _DOUBT * expected + 4 * np.sqrt(expected) + max(_MARGIN * self._noise, 8.0)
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

    def _ceilings(self, chain: list[Span], level: int) -> Counts:
        if level < 0:
            return np.full(self._job.replicates, self._job.particles)
        if level not in self._pools or self._pools[level][0] != chain[level].node:
            self._pools[level] = (chain[level].node, np.full(self._job.replicates, -1))
        return self._pools[level][1]

    @staticmethod
    def _source(chain: list[Span], level: int) -> Source:
        span = chain[level + 1]
        return Source(level, span.node % 4 if level >= 0 else 0, span)

    def _fill_pools(self, chain: list[Span], windows: Windows) -> Source:
        """Refills the pools that the windows' ceilings pass, and returns the last pool."""
        history, parent = self._history, -1
        needed = np.where(windows.length > 0, windows.high[:, -1].astype(np.int64), -1)
        for level in self._levels:
            held = self._ceilings(chain, level)
            stale = held < needed
            if stale.any():
                span = chain[level]
                reach = self._noise * math.sqrt(span.end - span.begin)
                trend = np.minimum(2 * self._rate * (span.end + 1 - history.next), 2 * reach)
                guess = needed + (needed - history.absorbed) + trend + reach / 2
                ceiling = np.minimum(
                    guess if self._prune else math.inf, self._ceilings(chain, parent)
                )
                ceilings = np.where(stale, ceiling, NEVER).astype(np.uint32)
                self._system.refine(self._source(chain, parent), level, span, ceilings)
                held[stale] = ceilings[stale]
            parent = level
        return self._source(chain, parent)

    def _climb(self, chain: list[Span], stuck: Mask, passed: Counts) -> None:
        """Resolves one step whose count passed its ceiling, from ever wider pools.

        A blow-up ends at the whole grid, where every living path is brought to that step.
        """
        history, step = self._history, self._history.next.copy()
        for level in reversed(self._levels):
            ceilings = self._ceilings(chain, level)
            chosen = stuck & (history.next == step) & (ceilings > passed)
            if chosen.any():
                windows = history.single_step(chosen, ceilings)
                try:
                    self._enter(self._system.sweep(self._source(chain, level), windows))
                except MemoryError:
                    break
                passed = np.maximum(passed, ceilings)
        while (chosen := stuck & (history.next == step)).any():
            if self._large:
                self._release()
            windows = history.single_step(chosen, history.particles)
            try:
                self._enter(self._system.sweep(self._source(chain, -1), windows))
            except MemoryError:
                if not self._pools:
                    raise
                self._release()

    def _release(self) -> None:
        self._system.release()
        self._pools.clear()
