"""The threshold search on the device: from recorded points to each step's count."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..job import Job
from ..window import NEVER, Outcome, Status, Windows
from .device import Device, blocks

# A step with more records than this is shared among many blocks.
CROWD = 2**17
RECORD_BYTES = 24  # three words as recorded, two sorted, one tallied
FIRST_CAPACITY = 2**16
_TILE = 2**12  # values whose running sums one block makes
_THREADS = 256
_LOOSE_BYTES = 2**15  # are left for small arrays, such as the sums of tiles
_WIDE_FROM_PARTICLES, _WIDE_FROM_STEPS = 2**22, 2**12  # `resolve` then has its widest block


class Fates(NamedTuple):
    """Who is absorbed, when (or None), and the profiles of the large steps."""

    gone: Any
    hit_steps: Any
    profiles: Any


class Search:
    def __init__(self, device: Device, job: Job, params: Any, fates: Fates) -> None:
        self._device, self._job, self._params = device, job, params
        self._fates = fates
        self._count = device.empty((1,), np.uint64)  # of the records, which may pass the capacity
        self.release()

    def release(self) -> None:
        self._capacity = 0
        self._records: Any = None
        self._sorted: Any = None
        self._tally: Any = None
        self._device.trim()

    def _reserve(self, needed: int, wanted: int) -> None:
        """Makes room for `wanted` records if it can, and otherwise for `needed`."""
        device = self._device
        if wanted <= self._capacity:
            return
        self.release()
        capacity = min(wanted, (device.spare() - _LOOSE_BYTES) // RECORD_BYTES, NEVER - 1)
        if capacity < needed:
            raise MemoryError
        self._records, self._sorted = device.empty((3, capacity)), device.empty((2, capacity))
        self._tally, self._capacity = device.empty((capacity + 1,)), capacity

    def resolve(
        self, windows: Windows, record: Callable[..., None], has_positions: bool, expected: int = 0
    ) -> Outcome:
        """One download, plus one if the records overflow and two for a crowded step.

        `record` launches the kernels that record points, given the arguments for doing so.
        """
        device, outcome = self._device, Outcome(windows)
        window = dict(params=self._params, windows=device.upload(windows.rows), width=windows.width)
        offsets = device.empty((len(windows.rows) * windows.width,))
        outcomes = device.empty(outcome.rows.shape)
        self._reserve(1, max(expected, FIRST_CAPACITY))
        while True:
            self._record_and_sort(record, window, offsets, has_positions)
            outcomes.fill(0)
            self._resolve_steps(window, offsets, outcomes, outcome)
            if outcome.status.item(0) != Status.OVERFLOW:
                break
            needed = int(outcome.detail[0])
            self._reserve(needed, needed + needed // 2)
        while (outcome.resolved < windows.length).any():
            for replicate in np.flatnonzero(outcome.status == Status.CROWDED).tolist():
                self._resolve_crowd(outcome, replicate, offsets)
            if not ((outcome.status == Status.INSIDE) & (outcome.resolved < windows.length)).any():
                break
            outcomes.set(outcome.rows)
            self._resolve_steps(window, offsets, outcomes, outcome)
        return outcome

    def _record_and_sort(
        self, record: Callable[..., None], window: dict[str, Any], offsets: Any, has_positions: bool
    ) -> None:
        """Record the points of the windows, and sort them by replicate and step."""
        launch, grid = self._device.launch, blocks(self._capacity, 1024)
        offsets.fill(0)
        self._count.fill(0)
        records = dict(
            record_columns=self._records, record_capacity=self._capacity, record_count=self._count
        )
        record(**window, **records)
        launch("count_keys", grid, **records, offsets=offsets)
        self._running_sums(offsets)
        order = dict(has_positions=has_positions, offsets=offsets, sorted=self._sorted)
        launch("sort_records", grid, **window, **records, **order)

    def _resolve_steps(
        self, window: dict[str, Any], offsets: Any, outcomes: Any, outcome: Outcome
    ) -> None:
        """Go on from the device's `outcomes` for one launch, and copy them to `outcome`."""
        device, job = self._device, self._job
        is_wide = job.particles > _WIDE_FROM_PARTICLES or window["width"] > _WIDE_FROM_STEPS
        device.launch(
            "resolve",
            (job.replicates,),
            512 if is_wide or device.limits.always_wide else 128,
            **window,
            **self._buckets(offsets),
            **self._fates._asdict(),
            count=self._count,
            crowd=job.crowd or CROWD,
            turns=device.turns(job.replicates),
            outcomes=outcomes,
        )
        outcome.rows[:] = outcomes.get()

    def _buckets(self, offsets: Any) -> dict[str, Any]:
        return dict(sorted=self._sorted, capacity=self._capacity, offsets=offsets)

    def _running_sums(self, values: Any) -> None:
        each, tiles = dict(values=values, length=values.size, size=_TILE), None
        grid = (-(-values.size // _TILE),)
        if values.size > _TILE:
            self._device.launch(
                "sum_tiles", grid, **each, tiles=(tiles := self._device.empty(grid))
            )
            self._running_sums(tiles)
        self._device.launch("running_sums", grid, **each, tiles=tiles)

    def _resolve_crowd(self, outcome: Outcome, replicate: int, offsets: Any) -> None:
        launch, windows = self._device.launch, outcome.windows
        size, i = int(outcome.detail[replicate]), int(outcome.resolved[replicate])
        absorbed, tally = outcome.absorbed(replicate), self._tally[: size + 1]
        bucket = dict(
            **self._buckets(offsets), key=replicate * windows.width + i, absorbed=absorbed
        )
        step = dict(params=self._params, replicate=replicate, step=windows.first[replicate] + i)
        tally.fill(0)
        launch("tally_crowd", blocks(size), **bucket, **step, gone=self._fates.gone, tally=tally)
        # The unsorted records are spent, so their array holds the tiles' sums and the answer.
        tiles, result = self._records[0, : size // _THREADS + 1], self._records[1, :2]
        result.set(np.array([NEVER, 0], np.uint32))
        launch(
            "sum_tiles", (tiles.size,), values=tally, length=size + 1, size=_THREADS, tiles=tiles
        )
        self._running_sums(tiles)
        launch("find_stop", (tiles.size,), tally=tally, length=size + 1, tiles=tiles, result=result)
        cascade, direct = result.get().tolist()
        level, hits = (
            (absorbed + cascade, cascade) if self._job.params.implicit else (absorbed, direct)
        )
        if outcome.settle(replicate, level, hits):
            fates = self._fates._asdict()
            launch("absorb_crowd", blocks(size), **bucket, **step, level=level, **fates)
            if self._job.grid.weights is not None:
                launch("remember_crowd", blocks(self._job.steps), **step, level=level)
