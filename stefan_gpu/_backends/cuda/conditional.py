"""Launches the kernels of kernels/cuda/conditional.cu."""

from typing import Any

import numpy as np

from ..._base.progress import Meter
from ..._base.types import Sums
from ..job import Distribution, Job
from ..numpy.conditional import GIVEN_UP
from .device import Device, blocks
from .held_paths import Stretches

# These mirror the kernels.
WINDOW_STEPS = 256
_SOLVED, _GIVEN_UP = 2, 3
_PROGRESS_WORDS, _SLOT_WORDS = 6, 26
_LAW = np.dtype(
    [("cells", "u8"), ("guides", "u8"), ("size", "u4"), ("guide_count", "u4")]
    + [(name, "f8") for name in ("total", "guide_low", "guide_scale")]
)
_SWEEPS_A_LOOK = 8  # A sweep of a solved window does nothing, and a look waits for the card.


class Sweeps:
    def __init__(self, device: Device, job: Job, params: Any, law: Distribution) -> None:
        self._device, self._job = device, job
        self._tables = device.upload(law.cells.view(np.uint8)), device.upload(law.guides)
        addresses = [table.data.ptr for table in self._tables]
        sizes = len(law.cells), len(law.guides) - 2
        packed = np.array([(*addresses, *sizes, law.total, law.guide_low, law.guide_scale)], _LAW)
        self._progresses = device.full((job.replicates, _PROGRESS_WORDS))
        self._state = dict(
            params=params,
            law=device.upload(packed.view(np.uint8)),
            shifts=device.upload(job.shifts()),
            progresses=self._progresses,
            slots=device.full((job.replicates, WINDOW_STEPS, _SLOT_WORDS)),
        )
        self._levels = [device.empty((job.replicates, job.particles), np.float64) for _ in range(2)]
        self._out = device.full((job.replicates, job.steps + 1, 3), 0, np.uint64)

    def run(self, stretches: Stretches, meter: Meter) -> Sums:
        for start, held in stretches:
            for first in range(0, len(held), WINDOW_STEPS):
                phases = self._solve_window(start + first, held[first : first + WINDOW_STEPS])
            meter((start + len(held)) / (self._job.steps + 1))
        sums = self._out.get()
        sums[phases == _GIVEN_UP, -1, 0] = GIVEN_UP
        return sums

    def _solve_window(self, first: int, paths: Any) -> Any:
        """Returns each replicate's phase."""
        job, launch = self._job, self._device.launch
        window = dict(**self._state, first=first, count=len(paths))
        kernel = "sweep_single" if paths.dtype == np.float32 else "sweep_double"
        grid = -(-job.particles // WINDOW_STEPS), job.replicates
        self._levels.reverse()
        levels = dict(levels=self._levels[0] if first else None, next_levels=self._levels[1])
        launch("begin_window", (1, job.replicates), **window)
        while True:
            for _ in range(_SWEEPS_A_LOOK):
                launch(kernel, grid, **window, paths=paths, **levels, out=self._out)
            if (phases := self._progresses.get()[:, 0]).min() >= _SOLVED:
                break
        if job.grid.weights is not None:
            launch("remember_window", blocks(job.steps, rows=job.replicates), **window)
        return phases
