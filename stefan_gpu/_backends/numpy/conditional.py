"""The scheme with the initial position integrated out, as in kernels/conditional.h."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base.progress import checkpoint
from ..._base.types import Floats, Sums
from ..._model.feedback import Feedback
from ..boundary import remember
from ..job import Distribution, Job

MOST_TURNS = 4096  # after which a step crawls, and the kernels give its replicate up
GIVEN_UP = 2**64 - 1  # in place of its last sum
_LEAST_LEAP = 8  # backlogs: a shorter leap is not worth its proof
_PAUSE = 256  # turns after a leap that could not be proved, before the next is tried
_MOST_CELLS = 2**23  # that the paths may cross in one leap, all together
_ROUNDING = 4  # parts by which a path's mass may fall short of the straight line


def _cells(law: Distribution, levels: Floats) -> NDArray[np.intp]:
    return np.maximum(np.searchsorted(law.cells["low"], levels, side="right") - 1, 0)


def _masses(law: Distribution, levels: Floats) -> Sums:
    at = law.cells[_cells(law, levels)]
    inside = np.minimum((levels.clip(at["low"], at["high"]) - at["low"]) * at["slope"], at["mass"])
    return at["before"] + np.where(levels >= at["high"], at["mass"], inside.astype(np.uint64))


class _Paths:
    """Each path's level, and the mass at or under it."""

    def __init__(self, job: Job, law: Distribution) -> None:
        self._job, self._law, self.total = job, law, 0
        self._instant = job.grid.instant
        self._levels = np.full(job.particles, np.nextafter(law.cells["low"][0], -np.inf))
        self._masses = np.zeros(job.particles, np.uint64)

    def _barrier(self, total: int, shift: float) -> float:
        return self._instant.of_count(float(total) / self._law.total, self._job.particles) + shift

    def _turn(self, total: int, shift: float, z: Floats) -> int:
        """Raises the levels to the barrier of this total. Gives the backlog that is left."""
        checkpoint()
        reached = self._barrier(total, shift) - z
        raised = np.flatnonzero(reached > self._levels)
        higher = _masses(self._law, reached[raised])
        self.total += int((higher - self._masses[raised]).sum())
        self._levels[raised], self._masses[raised] = reached[raised], higher
        return self.total - total

    def step(self, instant: Feedback, shift: float, z: Floats) -> list[int]:
        """Iterates one step to its smallest fixed point. Gives each turn's backlog."""
        self._instant = instant
        backlog = [self._turn(self.total, shift, z)]
        leap, due = 0, MOST_TURNS
        while backlog[-1] and self._job.params.implicit:
            start, target = self.total - backlog[-1], self.total
            if len(backlog) >= due:
                leap = max(2 * leap, _LEAST_LEAP * backlog[-1])
                while leap >= _LEAST_LEAP * backlog[-1] and not self._is_sure(
                    start, leap, shift, z
                ):
                    leap //= 2
                if leap >= _LEAST_LEAP * backlog[-1]:
                    target = start + leap
                else:
                    leap, due = 0, len(backlog) + _PAUSE
            backlog.append(self._turn(target, shift, z))
        return backlog

    def _is_sure(self, start: int, leap: int, shift: float, z: Floats) -> bool:
        """Whether the backlog stays positive while the total goes from `start` on by `leap`.

        On the way each path owes its share of the leap. Its mass is piecewise linear, so it is
        furthest in arrears at a cell's end. The sum of those arrears must be under the backlog.
        """
        law, n = self._law, self._job.particles
        low, high = self._barrier(start, shift), self._barrier(start + leap, shift)
        if start + leap > n * law.total or not high > low:
            return False
        # The total owes the most where the boundary is flattest.
        instant, losses = self._instant, np.array([start, start + leap]) / law.total / n
        rate = law.total / max(instant.flattest(*losses).distance(1.0), 1e-200)
        first, last = _cells(law, low - z), _cells(law, high - z)
        width = int((last - first).max()) + 1
        if width * n > _MOST_CELLS:
            return False
        crossed = law.cells[np.minimum(first[:, None] + np.arange(width), last[:, None])]
        corners = np.hstack([np.nextafter(crossed["low"], -np.inf), self._levels[:, None]])
        corners = np.hstack([corners, (high - z)[:, None]]).clip(
            (low - z)[:, None], (high - z)[:, None]
        )
        gained = np.maximum(_masses(law, corners), self._masses[:, None]) - self._masses[:, None]
        arrears = (rate * (corners - (low - z)[:, None]) - gained).max(axis=1).clip(0)
        return bool(arrears.sum() + _ROUNDING * n < self.total - start)


def iterate(job: Job, law: Distribution, paths: NDArray[Any], shifts: Floats, out: Sums) -> None:
    """`paths` has a row for each step."""
    state, past = _Paths(job, law), np.zeros(job.steps + 1)
    for step, shift in enumerate(shifts):
        before, grid = state.total, job.grid.at_step(step)
        z = paths[step, : job.particles].astype(np.float64)
        backlog = state.step(grid.instant, shift + past[step], z)
        felt = state.total if job.params.implicit else before
        remember(grid, job.particles, past, step, float(felt) / law.total)
        out[step] = state.total, backlog[0], (backlog - np.minimum.accumulate(backlog)).max()
