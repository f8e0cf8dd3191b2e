"""The pools of a march: for each span above a leaf, the paths that may touch a guessed ceiling."""

import math
from itertools import pairwise

import numpy as np

from ...._backends.contract import System
from ...._backends.spans import Source, Span
from ...._backends.window import Windows
from ...._base.types import Counts, Floats, Mask
from ..history import History

# Past this many particles, the widest pool is not worth its memory.
_LARGE = 2**25
Chain = list[Span]  # a leaf, with its ancestors before it


def _source(chain: Chain, level: int) -> Source:
    span = chain[level + 1]
    return Source(level, span.node % 4 if level >= 0 else 0, span)


class Pools:
    """Level -1 stands for the whole grid, which holds every path."""

    def __init__(self, system: System, history: History, leaf_level: int) -> None:
        self._system, self._history, self._job = system, history, system.job
        self._large = system.job.particles * system.job.replicates > _LARGE
        widest = 1 if self._large else 0
        self.levels = list(range(widest, leaf_level))  # those that have a pool
        # The node that each pool holds, and its ceilings: -1 where it holds nothing.
        self.held: dict[int, tuple[int, Counts]] = {}

    def _ceilings(self, chain: Chain, level: int) -> Counts:
        if level < 0:
            return np.full(self._job.replicates, self._job.particles)
        if level not in self.held or self.held[level][0] != chain[level].node:
            self.held[level] = (chain[level].node, np.full(self._job.replicates, -1))
        return self.held[level][1]

    def fill(self, chain: Chain, windows: Windows, rate: Floats) -> Source:
        """Refills the pools that the windows' ceilings pass, and returns the narrowest."""
        needed = np.where(windows.length > 0, windows.high[:, -1].astype(np.int64), -1)
        for parent, level in pairwise([-1, *self.levels]):
            held = self._ceilings(chain, level)
            if (stale := held < needed).any():
                guess = self._guess(chain[level], needed, rate)
                ceiling = np.minimum(guess, self._ceilings(chain, parent))
                held[stale] = ceiling[stale]
                heights = self._system.highest(held.clip(0), self._history.next, chain[level].end)
                heights[~stale] = -1  # Those pools stay as they are.
                self._system.refine(_source(chain, parent), level, chain[level], heights)
        return _source(chain, max(self.levels, default=-1))

    def _guess(self, span: Span, needed: Counts, rate: Floats) -> Floats | float:
        """Twice the count's trend, but a pool costs more once that passes the paths' own reach."""
        reach = self._job.noise_count * math.sqrt(span.end - span.begin)
        trend = np.minimum(2 * rate * (span.end + 1 - self._history.next), 2 * reach)
        guess = needed + (needed - self._history.absorbed) + trend + reach / 2
        return guess if self._job.prunes else math.inf

    def wider(self, chain: Chain, stuck: Mask, passed: Counts) -> tuple[Source, Mask, Counts]:
        """The narrowest pool that reaches over `passed`: for which replicates, and how far."""
        for level in reversed(self.levels):
            ceilings = self._ceilings(chain, level) if level in self.held else passed
            if (chosen := stuck & (ceilings > passed)).any():
                return _source(chain, level), chosen, ceilings
        if self._large:
            self.release()
        return _source(chain, -1), stuck, self._ceilings(chain, -1)

    def release(self) -> None:
        self._system.release()
        self.held.clear()
