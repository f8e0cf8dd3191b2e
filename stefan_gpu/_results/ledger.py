"""The finished replicates of a study, in whatever order they arrive."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._base.types import Counts
from .._model.problem import Problem
from .._model.settings import Settings
from .jumps import find_jumps, largest
from .studies import Study


@dataclass(frozen=True)
class Batch:
    """Consecutive replicates from `first` on: all that is kept of their particles."""

    first: int
    absorbed: Counts
    seconds: float
    backend: str


def joined(backends: Iterable[str]) -> str:
    """One name for the backends that shared some work, such as "cpu+cuda"."""
    return "+".join(sorted({name for names in backends for name in names.split("+")}))


class Ledger:
    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self._batches: dict[int, Batch] = {}  # the batch that holds each replicate

    def __len__(self) -> int:
        return len(self._batches)

    def enter(self, batch: Batch) -> None:
        self._batches |= dict.fromkeys(range(batch.first, batch.first + len(batch.absorbed)), batch)

    def missing(self, replicates: Iterable[int]) -> list[int]:
        return [replicate for replicate in replicates if replicate not in self._batches]

    def backends(self) -> str:
        return joined({batch.backend for batch in self._batches.values()})

    def study(self, replicates: Sequence[int], confidence: float) -> Study:
        particles = self.settings.particles
        absorbed = np.empty((len(replicates), self.settings.steps + 1), np.int64)
        times, sizes = np.full((2, len(replicates)), np.nan)
        seconds = 0.0
        for row, replicate in enumerate(replicates):
            batch = self._batches[replicate]
            absorbed[row] = batch.absorbed[replicate - batch.first]
            seconds += batch.seconds / len(batch.absorbed)
            if jump := largest(find_jumps(self.problem, absorbed[row] / particles, particles)):
                times[row], sizes[row] = jump.time, jump.size
        return Study(
            problem=self.problem,
            _settings=replace(self.settings, backend=self.backends()),
            absorbed=absorbed,
            jump_times=times,
            jump_sizes=sizes,
            confidence=confidence,
            seconds=seconds,
        )
