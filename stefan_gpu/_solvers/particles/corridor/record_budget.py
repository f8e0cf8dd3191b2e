"""How many points a corridor may hold, and how to cut it down to that."""

import math

import numpy as np

from ...._backends.job import Job
from ...._backends.paths import Bisection, WholePaths
from ...._backends.sampled import SampledPaths
from ...._base.types import Floats

HELD_BYTES = 17  # a particle: its two ends, its fate and a given position
# A corridor too costly to span a jump is cut to this height, which holds the run-up.
_CAP = 0.12
# The particles' density in a corridor, against a critical one: thin at the boundary, then rising.
_THINNEST = 0.25
_THICKENING = 3.0
_VISITS = 3.0  # A path that is absorbed spends about this many crossing times in the corridor.
# More records than these cost more than another pass, or than users expect of memory.
_RECORDS_A_PARTICLE = 160
_LEAST_RECORDS = 2**21
_RECORD_MEMORY = 2**30  # bytes
# A function is chosen over an array to save memory. Its records may take this share of what the
# array would, but always this many bytes.
_SAMPLED_SHARE, _LEAST_SAMPLED_MEMORY = 1 / 80, 100 * 10**6
_RECORDS_IF_BISECTED = 40  # With bisection a pass is cheap, so fewer records pay.
_USUAL_WIDTHS = 3.0  # A good pilot then also lowers the cap, to so many of the usual widths.
_PASS_RECORDS = 1.0  # A pass costs as much as so many for each pair of a midpoint's neighbours.
_NARROWEST = 0.35  # of a safe corridor
_JUMP_WIDTH = 2 * _CAP  # Only a jump makes a corridor wider.
_RETREAT = 4  # After records did not fit, so many times fewer are allowed.
_JUMP_RECORDS = 4  # a particle: allowed on top of that memory


def _usual_memory(job: Job, paths: WholePaths) -> int:
    """Return the bytes that a user would expect the records of these paths to take at most."""
    if not isinstance(paths, SampledPaths):
        return _RECORD_MEMORY
    as_array = 8 * job.particles * job.replicates * job.steps
    return min(max(int(_SAMPLED_SHARE * as_array), _LEAST_SAMPLED_MEMORY), _RECORD_MEMORY)


def ending_at_a_jump(low: Floats, high: Floats, margin: float) -> tuple[Floats, Floats]:
    """Cut a corridor off at its first jump, with a ceiling that is `margin` over the run-up."""
    around = np.flatnonzero(high - low > _JUMP_WIDTH)
    if not around.size:
        return low, high
    run_up = high[around[0] - 1] if around[0] else low[0]
    # The floor leaps too, at the latest step that the jump may have.
    end = int(np.searchsorted(low, run_up + margin))
    return low[:end], np.minimum(high[:end], run_up + margin)


class RecordBudget:
    """Widths are in loss, and records are counted for each particle."""

    def __init__(self, job: Job, paths: WholePaths, record_bytes: int) -> None:
        self._size = size = job.particles * job.replicates
        self._bisected = paths if isinstance(paths, Bisection) else None
        # Every pass calls the user's function for every point of every path.
        self.has_costly_passes = isinstance(paths, SampledPaths)
        self._feedback = job.feedback.typical()
        wanted = _RECORDS_IF_BISECTED if self._bisected else _RECORDS_A_PARTICLE
        usual_room = _usual_memory(job, paths) + _JUMP_RECORDS * record_bytes * size
        room = min(job.memory - HELD_BYTES * size, usual_room)
        if self._bisected:
            room //= 2  # Their records are harder to foresee.
        self._allowed = min(max(wanted * size, _LEAST_RECORDS), room / record_bytes) / size
        self._a_pass = math.inf  # the records that cost as much as one more pass
        if self._bisected:
            self._a_pass = _PASS_RECORDS * int(self._bisected.filters.half) + _LEAST_RECORDS / size

    def records(self, low: Floats, high: Floats) -> Floats:
        width = high - low
        records = width * np.minimum(_THINNEST + _THICKENING * width, 1)
        if self._bisected is None:
            return records
        # On a fine grid, rough paths cross a corridor in far fewer steps than that suggests.
        height = self._feedback.distance(width) / self._bisected.step
        crossing = (1 + height) ** (1 / self._bisected.hurst)
        return np.minimum(records, _VISITS * crossing * (high[-1] - low[0]) / len(low))

    def narrowing(self, low: Floats, high: Floats) -> float:
        """A factor on a safe corridor's width, which balances its records against another pass."""
        records = float(self.records(low, high).sum())
        if records <= self._a_pass:
            return 1.0
        return max(math.sqrt(self._a_pass / records), _NARROWEST)

    def up_to_a_jump(self, low: Floats, high: Floats, margin: float) -> tuple[Floats, Floats]:
        """End a corridor of bisected paths at a jump, unless the system is small.

        To cross the jump, a pass must refine nearly every path, one at a time. So it only finds the
        jump's step, at which the next pass makes all the paths side by side.
        """
        width = high - low
        if not self._bisected or width[width > _JUMP_WIDTH].sum() * self._size <= _LEAST_RECORDS:
            return low, high
        return ending_at_a_jump(low, high, margin)

    def fits(self, low: Floats, high: Floats) -> bool:
        return bool(self.records(low, high).sum() <= self._allowed)

    def within(self, low: Floats, high: Floats, lift: float) -> tuple[Floats, Floats]:
        """Narrows, then shortens, a corridor. `lift` is a factor on the height that is left."""
        if self.fits(low, high):
            return low, high
        width = high - low
        usual = float(np.median(width))
        cap, end = max(_CAP, usual), len(low)
        if self._bisected:
            cap = max(min(_CAP, lift * _USUAL_WIDTHS * usual), usual)
            if (around_jump := np.flatnonzero(width > 2 * cap)).size:
                end = around_jump[-1] + 1  # What follows would be refined for nothing.
        low, high = low[:end], np.maximum.accumulate(np.minimum(high, low + cap))[:end]
        length = max(1, int(np.searchsorted(np.cumsum(self.records(low, high)), self._allowed)))
        return low[:length], high[:length]

    def lower(self, failed: int) -> None:
        """After so many records did not fit."""
        self._allowed = min(self._allowed, failed / self._size) / _RETREAT
