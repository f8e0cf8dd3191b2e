"""A guess low <= count <= high over some steps, and what came of it. Mirrors kernels/window.h."""

from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.types import Counts, Singles, Words
from .job import Job

NEVER = 0xFFFFFFFF


class Status(IntEnum):
    INSIDE = 0
    ABOVE = 1
    BELOW = 2
    CROWDED = 3
    OVERFLOW = 4


class Windows:
    """One window for each replicate. `low` and `high` have a column for each step.

    For `sweep`, neither may fall from one step to the next. A length of 0 leaves a replicate idle.
    """

    def __init__(
        self, first: ArrayLike, length: ArrayLike, absorbed: ArrayLike, low: Any, high: Any
    ) -> None:
        replicates, self.width = high.shape
        self.rows: Words = np.empty((replicates, 3 + 4 * self.width), np.uint32)
        self.first, self.length, self.absorbed = self.rows[:, 0], self.rows[:, 1], self.rows[:, 2]
        self.low, self.high, floor, ceiling = (
            self.rows[:, 3 + i * self.width : 3 + (i + 1) * self.width] for i in range(4)
        )
        # Bounds on the boundary, which `System.place` fills in.
        self.floor, self.ceiling = floor.view(np.float32), ceiling.view(np.float32)
        self.first[:], self.length[:], self.absorbed[:] = first, length, absorbed
        self.low[:], self.high[:] = low, high

    def corridor(self, job: Job) -> tuple[Singles, Singles]:
        """The floors and ceilings, as positions."""
        down, up = job.params.shift_down, job.params.shift_up
        if job.moving:
            down, up = job.moving.bounds(self.first, self.width)
        return self.floor + down, self.ceiling + up


class Outcome:
    """For each replicate: how many steps were resolved, why no more, and their counts."""

    def __init__(self, windows: Windows) -> None:
        self.windows = windows
        self.rows: Words = np.zeros((len(windows.rows), 3 + windows.width), np.uint32)
        self.resolved, self.status, self.detail = self.rows[:, 0], self.rows[:, 1], self.rows[:, 2]
        self.counts = self.rows[:, 3:]

    def absorbed(self, replicate: int) -> int:
        done = self.resolved[replicate]
        return int(self.counts[replicate, done - 1] if done else self.windows.absorbed[replicate])

    def passed(self) -> Counts:
        """The ceiling that each replicate's next step passes, or 0."""
        at = np.minimum(self.resolved, self.windows.width - 1)
        ceilings = self.windows.high[np.arange(len(at)), at].astype(np.int64)
        return np.where(self.status == Status.ABOVE, ceilings, 0)

    def settle(self, replicate: int, level: int, hits: int) -> bool:
        """Enters the next step, whose barrier stands at count `level`, if the guess allows."""
        i = self.resolved[replicate]
        if level > self.windows.high[replicate, i]:
            self.status[replicate] = Status.ABOVE
            return False
        self.counts[replicate, i] = self.absorbed(replicate) + hits
        self.resolved[replicate] += 1
        below = level < self.windows.low[replicate, i]
        self.status[replicate] = Status.BELOW if below else Status.INSIDE
        return True
