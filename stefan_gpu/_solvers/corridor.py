"""The solver for drivers that come as whole paths, in memory that does not grow with the steps.

A pilot run of fewer particles suggests a corridor for the count. One pass over the paths
keeps the points inside it, and those are solved exactly until the count leaves. The next
pass starts there. After a breach it has no ceiling at its first step, so it gains that one.
"""

import numpy as np

from .._backends.contract import System, WholePaths
from .._backends.window import Status, Windows
from .._base.progress import Meter
from .._base.types import Counts, Floats
from .history import History

PILOT_SHARE = 16
# Standard errors of the pilot that the corridor allows, in the count and in time.
_HEIGHT, _DELAY = 4.0, 3.0
_LEAST_DELAY = 6  # steps
# A corridor too costly to span a jump is cut to this height, which holds the run-up.
_CAP = 0.12
_RECORDS_A_PARTICLE = 160
_RECORD_MEMORY = 2**30


def needs_pilot(particles: int, steps: int) -> bool:
    return particles >= 16 * PILOT_SHARE and particles * steps > 2**18


def _delay(elapsed: Floats | float, gained: Floats | float, pilot: int) -> Floats:
    """How many steps early or late the pilot may be, after gaining this much loss."""
    return _LEAST_DELAY + _DELAY * elapsed / np.sqrt(1 + pilot * gained)


def _alignment(guide: Floats, first: int, passed: float) -> int:
    """How far the pilot lags a run whose loss at step `first` is known to be `passed` or more."""
    return int(np.searchsorted(guide, passed, side="right")) - first if first > 1 else 0


def _band(guide: Floats, pilot: int, centre: Counts, widen: float) -> tuple[Floats, Floats]:
    """Bounds on the loss at the steps that match the pilot's steps `centre`.

    A band of some height cannot cover a jump, so it also has a width in time.
    """
    last = len(guide) - 1
    # A jump is no evidence of how precisely it is timed, so large steps count little.
    gains = np.diff(guide[centre.clip(0, last)], prepend=guide[np.clip(centre[0], 0, last)])
    width = widen * _delay(centre - centre[0], np.cumsum(gains.clip(max=0.01)), pilot)
    width = np.maximum.accumulate(width).astype(np.int64)
    recent = max(last // 8, 1)
    beyond = (centre + width - last).clip(0) * (guide[last] - guide[last - recent]) / recent
    # However unsure the timing, the floor moves on at half the pilot's pace or more.
    behind = np.minimum(width, width[0] + (centre - centre[0]) // 2)
    early = guide[(centre - behind).clip(0, last)]
    late = guide[(centre + width).clip(0, last)] + beyond

    def error(level: Floats) -> Floats:
        return widen * _HEIGHT * (np.sqrt((level * (1 - level)).clip(0) / pilot) + 2 / pilot)

    return early - error(early), late + error(late)


def _records(width: Floats) -> Floats:
    """The share of all particles in a corridor this wide. Few are near the boundary."""
    return width * np.minimum(0.25 + 3 * width, 1)


def _within(low: Floats, high: Floats, allowed: float) -> tuple[Floats, Floats]:
    """Narrows, then shortens, a corridor to about `allowed` records a particle.

    Around a jump this lowers the ceiling: the pass then ends at the jump and finds its step.
    """
    width = high - low
    cap = 1.0 if _records(width).sum() <= allowed else max(_CAP, float(np.median(width)))
    cost = np.cumsum(_records(width.clip(0, cap)))
    length = max(1, int(np.searchsorted(cost, allowed)))
    return low[:length], np.maximum.accumulate(np.minimum(high, low + cap))[:length]


class Corridor:
    def __init__(
        self,
        system: System,
        paths: WholePaths,
        guides: Floats | None,
        pilot: int,
        record_bytes: int,
    ) -> None:
        """`guides` has the pilot's loss for each replicate, from `pilot` particles."""
        self._system, self._paths, self._guides, self._pilot = system, paths, guides, pilot
        self._history = History(system)
        job = system.job
        size = job.particles * job.replicates
        room = min(job.memory - 17 * size, _RECORD_MEMORY + 4 * record_bytes * size)
        self._allowed = min(max(_RECORDS_A_PARTICLE, 2**21 / size), room / record_bytes / size)
        self._widen = np.ones(job.replicates)
        self._breached = np.zeros(job.replicates, bool)
        self._passed = np.zeros(job.replicates)  # a loss that the next step is known to exceed

    def run(self, meter: Meter) -> Counts:
        history, job = self._history, self._system.job
        while history.next.min() <= history.steps:
            windows, expected = self._guess()
            done = history.progress
            share = (1 - done) * (0.5 if done == 0 else 0.9)
            try:
                outcome = self._system.scan(
                    self._paths,
                    windows,
                    expected,
                    lambda part: meter(done + share * part),  # noqa: B023
                )
            except MemoryError:
                if windows.width == 1:
                    raise
                self._allowed = min(self._allowed, expected / job.particles / job.replicates) / 4
                continue
            history.enter(outcome)
            self._breached = outcome.status == Status.ABOVE
            for row in np.flatnonzero(outcome.status != Status.INSIDE):
                at = outcome.resolved[row]
                breach = windows.high[row, at] if outcome.status[row] == Status.ABOVE else 0
                self._passed[row] = breach / history.particles
                # Leaving a corridor that was capped says nothing against the pilot.
                self._widen[row] *= 1.0 if self._capped[row] and breach else 2.0
        return history.hits

    def _guess(self) -> tuple[Windows, int]:
        history = self._history
        n, replicates = history.particles, len(history.next)
        corridors, expected = {}, 0.0
        self._capped = np.zeros(replicates, bool)
        for row in np.flatnonzero(history.next <= history.steps):
            first, loss = int(history.next[row]), history.absorbed[row] / n
            if self._guides is None or self._widen[row] > 32:
                low, high = np.full((2, history.steps + 1 - first), [[loss], [1.0]])
            else:
                guide = self._guides[row]
                lag = _alignment(guide, first, max(loss, self._passed[row]))
                centre = np.arange(first, history.steps + 1) + lag
                low, high = _band(guide, self._pilot, centre, self._widen[row])
                high += max(loss - guide[-1], 0)
                low = np.maximum.accumulate(low.clip(loss, 1))
                high = np.maximum.accumulate(np.maximum(high, low).clip(max=1))
            low, capped = _within(low, high, self._allowed)
            self._capped[row] = (capped < high[: len(low)]).any()
            corridors[row] = np.floor(low * n), np.ceil(capped * n)
            expected += n * (_records(capped - low).sum() + capped[-1] - loss)
        width = max(len(low) for low, _ in corridors.values())
        lengths, bounds = np.zeros(replicates), np.zeros((2, replicates, width))
        for row, corridor in corridors.items():
            lengths[row] = len(corridor[0])
            bounds[:, row, : len(corridor[0])] = corridor
        bounds[1, self._breached, 0] = n
        return Windows(history.next, lengths, history.absorbed, *bounds), int(expected)
