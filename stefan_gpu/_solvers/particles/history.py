"""The counts resolved so far, for each replicate of a job."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._backends.contract import System
from ..._backends.window import Outcome, Windows
from ..._base.types import Counts, Mask

_FIRST_GUESS = 1024  # Most runs lose under one particle in so many at step 0.


class History:
    """`hits[r, k]` particles have hit by step k. Creating a history resolves step 0."""

    def __init__(self, system: System) -> None:
        job = system.job
        self._system = system
        self.particles, self.steps = job.particles, job.steps
        self.hits: Counts = np.zeros((job.replicates, job.steps + 1), np.int64)
        self.next: Counts = np.zeros(job.replicates, np.int64)  # the first step not resolved
        self.absorbed: Counts = np.zeros(job.replicates, np.int64)
        self._row_starts = np.arange(job.replicates) * (job.steps + 1)
        ceiling = job.particles // _FIRST_GUESS
        while not self.next.all():
            self.enter(system.resolve_start(self.single_step(self.next == 0, ceiling)))
            ceiling = job.particles

    def single_step(self, chosen: Mask, ceiling: Counts | int) -> Windows:
        """Windows of one step, with no floor to guess."""
        high = np.maximum(ceiling, self.absorbed)[:, None]
        return self.windows(chosen, self.absorbed[:, None], high)

    def windows(self, length: ArrayLike, low: Any, high: Any) -> Windows:
        """From each replicate's next step on, with these bounds on the count."""
        return self._system.place(Windows(self.next, length, self.absorbed, low, high))

    def enter(self, outcome: Outcome) -> None:
        if len(self.next) == 1:  # The same, in a fraction of the time.
            first, done = int(self.next[0]), int(outcome.resolved[0])
            self.hits[0, first : first + done] = outcome.counts[0, :done]
        else:
            rows, i = np.nonzero(np.arange(outcome.windows.width) < outcome.resolved[:, None])
            self.hits[rows, self.next[rows] + i] = outcome.counts[rows, i]
        self.next += outcome.resolved
        self.absorbed = self.at(self.next - 1)
        if self.absorbed.max() == self.particles:
            collapsed = (self.absorbed == self.particles) & (self.next <= self.steps)
            for row in np.flatnonzero(collapsed):
                self.hits[row, self.next[row] :] = self.particles
                self.next[row] = self.steps + 1

    def skip_to(self, step: int) -> None:
        """Takes note that a backend has filled in `hits` before this step."""
        self.next = np.maximum(self.next, step)
        self.absorbed = self.at(self.next - 1)

    def at(self, step: Counts) -> Counts:
        return self.hits.take(self._row_starts + step)

    @property
    def progress(self) -> float:
        return (int(self.next.min()) - 1) / self.steps
