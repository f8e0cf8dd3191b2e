"""The solver for drivers that come as whole paths, in memory that does not grow with the steps.

A pilot run suggests a corridor for the count. One pass over the paths keeps the points inside
it, and those are solved exactly until the count leaves. The next pass starts there. After a
breach it has no ceiling at its first step, so it gains that one.
"""

from typing import NamedTuple

import numpy as np

from ...._backends.contract import Backend, System
from ...._backends.job import Job
from ...._backends.paths import WholePaths, is_traced
from ...._backends.window import Outcome, Status, Windows
from ...._base.progress import Meter, silent
from ...._base.types import Counts, Floats
from ...._model.problem import Problem
from ..history import History
from . import pilots
from .pilot_curve import PilotCurve
from .record_budget import RecordBudget, ending_at_a_jump

# A corridor that fails is doubled in width, and past this factor the pilot is ignored.
_MAX_WIDENING = 32
# The share of what is left that the meter gives to the first pass, and to each later one.
_FIRST_SHARE, _LATER_SHARE = 0.5, 0.9
# The factors on its width that are tried in turn, where passes are costly. The usual width times a
# jump only to about two of the pilot's standard errors.
_COSTLY_WIDENINGS = 2.0, 1.5, 1.0, 0.5


class _Bounds(NamedTuple):
    """A corridor for the loss, from a replicate's next step on."""

    low: Floats
    capped: Floats  # the ceiling of the pass
    high: Floats  # what the ceiling would be if memory were no object


def solve_in_corridor(
    problem: Problem, backend: Backend, system: System, paths: WholePaths, meter: Meter
) -> Counts:
    """How many have hit by each step. A pilot is solved likewise, with a pilot of its own."""

    def solve_pilot(its_problem: Problem, job: Job, its_paths: WholePaths) -> Counts:
        with backend.open(job) as pilot:
            return job.counted(solve_in_corridor(its_problem, backend, pilot, its_paths, silent))

    curves = pilots.curves(problem, system.job, paths, backend, solve_pilot)
    return Corridor(system, paths, curves, backend.record_bytes).run(meter)


class Corridor:
    def __init__(
        self, system: System, paths: WholePaths, curves: list[PilotCurve], record_bytes: int
    ) -> None:
        """`curves` has one for each replicate, or none."""
        self._system, self._paths, self._pilots = system, paths, curves
        self._history = History(system)
        job = system.job
        self._budget = RecordBudget(job, paths, record_bytes)
        self._widen = np.ones(job.replicates)  # factors on a corridor's width,
        self._lift = np.ones(job.replicates)  # and on the height to which it is capped
        self._uncapped = np.zeros(job.replicates, np.int64)  # steps of a window before its cap
        self._wants_all = np.zeros(job.replicates, bool)  # The next step gets no ceiling.
        self._passed = np.zeros(job.replicates)  # a loss that the next step is known to exceed
        for row in range(len(curves)):
            safe = self._before_a_jump(row, *self._bounds(row, 1.0))
            self._widen[row] = self._budget.narrowing(*safe)

    def run(self, meter: Meter) -> Counts:
        history = self._history
        while history.next.min() <= history.steps:
            outcome = self._scan(meter)
            history.enter(outcome)
            self._learn(outcome)
        return history.hits

    def _learn(self, outcome: Outcome) -> None:
        left, breached = outcome.status != Status.INSIDE, outcome.status == Status.ABOVE
        self._passed[left] = outcome.passed()[left] / self._history.particles
        # Leaving a corridor that was capped says nothing against the pilot.
        at_cap = breached & (outcome.resolved >= self._uncapped)
        self._lift[at_cap] *= 2
        self._widen[left & ~at_cap] *= 2
        self._wants_all = breached
        if is_traced(self._paths):  # Making every path costs more than a new guess that may fail.
            self._wants_all = at_cap | (breached & (outcome.resolved == 0))

    def _scan(self, meter: Meter) -> Outcome:
        """One pass, in a corridor that is cut down until its records fit in memory."""
        done = self._history.progress
        share = (1 - done) * (_FIRST_SHARE if done == 0 else _LATER_SHARE)
        while True:
            windows, expected = self._guess()
            try:
                return self._system.scan(
                    self._paths, windows, expected, lambda part: meter(done + share * part)
                )
            except MemoryError:
                if windows.width == 1:
                    raise
                self._budget.lower(expected)

    def _guess(self) -> tuple[Windows, int]:
        """Each replicate's corridor, and how many records they will hold."""
        history, n = self._history, self._history.particles
        corridors, expected = {}, 0.0
        for row in np.flatnonzero(history.next <= history.steps).tolist():
            low, capped, high = self._corridor(row)
            self._uncapped[row] = np.argmax(np.append(capped < high[: len(low)], True))
            corridors[row] = np.floor(low * n), np.ceil(capped * n)
            # A path leaves records while it is in the corridor, and one more when it sinks.
            records = self._budget.records(low, capped).sum() + capped[-1]
            expected += n * records - history.absorbed[row]
        lengths = np.zeros(len(history.next))
        bounds = np.zeros((2, len(lengths), max(len(low) for low, _ in corridors.values())))
        for row, corridor in corridors.items():
            lengths[row] = len(corridor[0])
            bounds[:, row, : len(corridor[0])] = corridor
        bounds[1, self._wants_all, 0] = n
        return history.windows(lengths, bounds[0], bounds[1]), int(expected)

    def _corridor(self, row: int) -> _Bounds:
        """Choose one replicate's corridor for the next pass."""
        if self._budget.has_costly_passes and (safest := self._safest_that_fits(row)):
            return safest
        low, high = self._bounds(row, self._widen[row])
        if self._wants_all[row] and is_traced(self._paths):
            low, high = low[:1], high[:1]  # Most paths may not outlive this step.
        low, capped = self._budget.within(*self._before_a_jump(row, low, high), self._lift[row])
        return _Bounds(low, capped, high)

    def _safest_that_fits(self, row: int) -> _Bounds | None:
        """Spend the memory on a wide corridor, because a failure costs far more than its records.

        If no corridor across a jump fits, one that ends at the jump finds its step. The pass after
        that starts from a known step, and so needs little width to cross the jump.
        """
        if not self._pilots:
            return None
        widths = (max(factor * self._widen[row], 1.0) for factor in _COSTLY_WIDENINGS)
        bands = [self._bounds(row, widen) for widen in widths]
        choices = [_Bounds(low, high, high) for low, high in bands]
        if not self._wants_all[row]:
            margin = self._lift[row] * self._pilots[row].avalanche
            choices += [_Bounds(*ending_at_a_jump(low, high, margin), high) for low, high in bands]
        return next((one for one in choices if self._budget.fits(one.low, one.capped)), None)

    def _before_a_jump(self, row: int, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        if not self._pilots:
            return low, high
        return self._budget.up_to_a_jump(low, high, self._lift[row] * self._pilots[row].avalanche)

    def _bounds(self, row: int, widen: float) -> tuple[Floats, Floats]:
        """On one replicate's loss, at each step that is left."""
        history = self._history
        first, loss = int(history.next[row]), history.absorbed[row] / history.particles
        if not self._pilots or widen > _MAX_WIDENING:
            return np.full(history.steps + 1 - first, loss), np.ones(history.steps + 1 - first)
        pilot = self._pilots[row]
        if self._system.job.common is None:
            matching = pilot.matching(first, max(loss, self._passed[row]))
            low, high = pilot.band(first, matching, widen)
            high += max(loss - pilot.loss[-1], 0)
        else:  # Bursts come at the pilot's steps, whatever its level.
            offset = loss - pilot.loss[first - 1]
            low, high = np.add(pilot.band(first, first, widen), offset)
        low = np.maximum.accumulate(low.clip(loss, 1))
        high = np.maximum(high, low)
        return low, np.maximum.accumulate(high.clip(max=1))
