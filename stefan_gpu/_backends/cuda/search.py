"""The threshold search on the device: from recorded points to each step's count."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..job import Job
from ..window import NEVER, Outcome, Status, Windows
from .device import Device, blocks

# A step with more records than this is shared among many blocks.
CROWD = 2**17
RECORD_BYTES = 24  # three words as recorded, two sorted, one tallied
FIRST_CAPACITY = 2**16

# Launches the kernels that record points, given their last five arguments.
Recorder = Callable[[tuple[Any, ...]], None]


class Search:
    def __init__(self, device: Device, job: Job) -> None:
        self._device, self._job = device, job
        self._capacity = 0
        self._block = 1024 if job.particles > 2**22 else 128

    def _reserve(self, needed: int, wanted: int) -> None:
        """Makes room for `wanted` records if it can, and otherwise for `needed`."""
        device = self._device
        if wanted <= self._capacity:
            return
        self.release()
        capacity = min(wanted, (device.spare() - 4096) // RECORD_BYTES, NEVER - 1)
        if capacity < needed:
            raise MemoryError
        device.empty("records", (3, capacity), np.uint32)
        device.empty("sorted", (2, capacity), np.uint32)
        device.empty("tally", (capacity + 1,), np.uint32)
        self._capacity = capacity

    def release(self) -> None:
        self._device.free("records", "sorted", "tally")
        self._capacity = 0

    def resolve(
        self, windows: Windows, record: Recorder, has_positions: bool, expected: int = 0
    ) -> Outcome:
        """One download, plus one if the records overflow and two for a crowded step."""
        device, outcome = self._device, Outcome(windows)
        device.upload("windows", windows.rows)
        self._reserve(1, max(expected, FIRST_CAPACITY))
        while True:
            offsets = device.zeros("offsets", (len(windows.rows) * windows.width,))
            device.zeros("outcomes", outcome.rows.shape)
            device.zeros("record_count", (1,), np.uint64)
            record((device["windows"], windows.width, *self._records()))
            grid = blocks(self._capacity, 1024)
            device.launch("count_keys", grid, *self._records(), offsets)
            self._running_sums(offsets)
            device.launch(
                "sort_records",
                grid,
                *(device["params"], *self._records(), has_positions, offsets, device["sorted"]),
            )
            self._resolve_steps(outcome)
            if outcome.status[0] != Status.OVERFLOW:
                break
            needed = int(outcome.detail[0])
            self._reserve(needed, needed + needed // 2)
        while (crowded := np.flatnonzero(outcome.status == Status.CROWDED)).size:
            for replicate in crowded.tolist():
                self._resolve_crowd(outcome, replicate)
            if not ((outcome.status == Status.INSIDE) & (outcome.resolved < windows.length)).any():
                break
            device.upload("outcomes", outcome.rows)
            self._resolve_steps(outcome)
        return outcome

    def _records(self) -> tuple[Any, ...]:
        return self._device["records"], np.uint64(self._capacity), self._device["record_count"]

    def _fates(self) -> tuple[Any, ...]:
        return self._device["gone"], self._device["hit_steps"], self._job.keep_steps

    def _running_sums(self, values: Any) -> None:
        block = 1024 if values.size > 1024 else 128
        self._device.launch("running_sums", (1,), values, values.size, block=block)

    def _resolve_steps(self, outcome: Outcome) -> None:
        device = self._device
        device.launch(
            "resolve",
            (self._job.replicates,),
            *(device["params"], device["windows"], outcome.windows.width, device["sorted"]),
            *(*self._records()[1:], device["offsets"], CROWD, *self._fates(), device["outcomes"]),
            block=self._block,
        )
        outcome.rows[:] = device["outcomes"].get()

    def _resolve_crowd(self, outcome: Outcome, replicate: int) -> None:
        device, windows = self._device, outcome.windows
        size, i = int(outcome.detail[replicate]), int(outcome.resolved[replicate])
        absorbed, key = outcome.absorbed(replicate), replicate * windows.width + i
        bucket = (device["sorted"], np.uint64(self._capacity), device["offsets"], key)
        tally = device["tally"][: size + 1]
        tally.fill(0)
        device.launch("tally_crowd", blocks(size), *bucket, absorbed, device["gone"], tally)
        # The unsorted records are spent, so their array holds the tiles' sums and the answer.
        tiles, result = device["records"][0, : size // 256 + 1], device["records"][1, :2]
        result.set(np.array([NEVER, 0], np.uint32))
        device.launch("sum_tiles", (tiles.size,), tally, size + 1, tiles)
        self._running_sums(tiles)
        device.launch("find_stop", (tiles.size,), tally, size + 1, tiles, result)
        cascade, direct = result.get().tolist()
        level, hits = (
            (absorbed + cascade, cascade) if self._job.params.implicit else (absorbed, direct)
        )
        if outcome.settle(replicate, level, hits):
            step = int(windows.first[replicate]) + i
            device.launch("absorb_crowd", blocks(size), *bucket, level, step, *self._fates())
