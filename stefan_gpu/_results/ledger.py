"""The finished replicates of a study, in whatever order they arrive."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.types import Absorbed, Counts, Floats
from .._model.problem import Model, Problem
from .._model.settings import Settings
from . import notes
from .jumps import Verdict, largest
from .node_failures import REPLICATE, Events
from .samples import sample_of
from .studies import Study


@dataclass(frozen=True)
class Batch:
    """Consecutive replicates from `first` on: all that is kept of their particles."""

    first: int
    absorbed: Absorbed
    verdicts: Floats  # as `verdict_rows` makes them
    seconds: float
    backend: str
    jumps: Floats = field(default_factory=lambda: np.zeros((0, 3)))  # as `jump_rows` makes them
    node_failures: Events | None = None  # of a network
    weights: Floats | None = None  # of a study with `tail`


def verdict_rows(verdicts: Iterable[Verdict]) -> Floats:
    """The time and size of each largest jump, or NaN, and the steps needed to be sure."""
    listed = list(verdicts)
    rows = np.full((len(listed), 3), math.nan)
    rows[:, 2] = [verdict.steps_needed for verdict in listed]
    for row, (jumps, _) in enumerate(listed):
        if jumps and (jump := largest(jumps)):
            rows[row, :2] = jump.time, jump.size
    return rows


def jump_rows(first: int, verdicts: Iterable[Verdict]) -> Floats:
    """The replicate, step and size of every jump. Batches before format 3 have none."""
    numbered = enumerate(verdicts, start=first)
    rows = [(replicate, j.step, j.size) for replicate, found in numbered for j in found.jumps]
    return np.array(rows, np.float64).reshape(-1, 3)


def joined(backends: Iterable[str]) -> str:
    """One name for the backends that shared some work, such as "cpu+cuda"."""
    return "+".join(sorted({name for names in backends for name in names.split("+")}))


class Ledger:
    def __init__(self, problem: Model, settings: Settings) -> None:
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

    def _pieces(self, replicates: Sequence[int]) -> Iterator[tuple[Batch, slice]]:
        """Cut replicates that are in rising order into consecutive rows of one batch each."""
        place = 0
        while place < len(replicates):
            first = replicates[place]
            batch = self._batches[first]
            count = min(batch.first + len(batch.absorbed) - first, len(replicates) - place)
            if replicates[place + count - 1] != first + count - 1:  # Some are left out.
                count = 1
            yield batch, slice(first - batch.first, first - batch.first + count)
            place += count

    def _rows(self, column: str, replicates: Sequence[int]) -> NDArray[Any]:
        pieces = self._pieces(replicates)
        return np.concatenate([getattr(batch, column)[rows] for batch, rows in pieces])

    def _node_failures(self, replicates: Sequence[int]) -> Events | None:
        """Join a network's failures, with the replicates numbered by their place in the study."""
        joined_events, place = [], 0
        for batch, rows in self._pieces(replicates):
            if (events := batch.node_failures) is None:
                return None
            row = events[:, REPLICATE] - batch.first
            chosen = events[(rows.start <= row) & (row < rows.stop)]
            chosen[:, REPLICATE] += place - (batch.first + rows.start)
            joined_events.append(chosen)
            place += rows.stop - rows.start
        return np.concatenate(joined_events)

    def jumps(self, replicates: int) -> Floats:
        """Those of the first so many replicates."""
        rows = [b.jumps[b.jumps[:, 0] == r] for r in range(replicates) if (b := self._batches[r])]
        return np.concatenate(rows)

    def steps_needed(self, replicates: Sequence[int]) -> Counts:
        """To tell whether each blows up, or 0 where that is known."""
        times, _, needed = self._rows("verdicts", replicates).T
        return np.where(np.isnan(times), needed, 0).astype(np.int64)

    def study(self, replicates: Sequence[int], confidence: float) -> Study:
        times, sizes, _ = self._rows("verdicts", replicates).T.copy()
        needed = self.steps_needed(replicates)
        undecided = int(np.count_nonzero(needed))
        share = f"{undecided:,} of {len(needed):,} replicates"
        what = f"whether {share} blow up"
        if isinstance(self.problem, Problem):
            what += f" at alpha={self.problem.alpha:g}"
        tail = self.settings.tail
        weights = None if tail is None else self._rows("weights", replicates)
        sample, jump_time = sample_of(weights, len(times), confidence), math.nan
        if (times > 0).any():
            jump_time = sample.median(np.where(times > 0, times, math.nan))
        study = Study(
            problem=self.problem,
            notes=notes.coarse_mesh(self.settings.steps, notes.most_needed(needed), what)
            + notes.of_grid(self.problem, self.settings, jump_time),
            _settings=replace(self.settings, backend=self.backends()),
            absorbed=self._rows("absorbed", replicates),
            _node_failures=self._node_failures(replicates),
            jump_times=times,
            jump_sizes=sizes,
            _weights=weights,
            _undecided=undecided,
            _is_undecided=None if tail is None else needed != 0,
            confidence=confidence,
            seconds=sum(
                batch.seconds * (rows.stop - rows.start) / len(batch.absorbed)
                for batch, rows in self._pieces(replicates)
            ),
        )
        if tail is None:
            return study
        thin = notes.thin_tail(study.effective_sample_size(), tail, tail)
        return replace(study, notes=(notes.SHIFTED_STUDY, *thin, *study.notes))
