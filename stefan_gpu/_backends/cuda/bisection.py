"""Launches the kernels of kernels/cuda/bisection.cu."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._base.types import Words
from ..job import Job
from ..paths import Bisection
from ..window import Windows
from .device import BUSY_WARPS, Device, blocks

_THREADS, _RUN, _NORMALS = 64, 64, 160
_WARP = 32
_WARPS = _THREADS // _WARP
_POINTS_A_ROW = 16  # of the coarse grid, which use the same number of normal variables
# A midpoint takes a normal variable and more multiply-adds than this, so the count errs safely.
_MULTIPLY_ADDS_A_POINT = 4


class Bisector:
    def __init__(self, device: Device, job: Job, paths: Bisection, ends: Any) -> None:
        self._device, self._job, self._paths = device, job, paths
        filters = device.upload(np.frombuffer(paths.filters.tobytes(), np.uint8))
        self._law = dict(filters=filters, factor=device.upload(paths.factor), ends=ends)
        level_size = 2 * _RUN + 4 * int(paths.filters.half) + 1
        self._shared = 4 * _WARPS * (_NORMALS + (int(paths.filters.levels) + 1) * level_size)

    def _path_points(self, stretches: int, steps: int) -> int:
        """Return the most work for one path, as points, if so many stretches of steps are wanted.

        However few the steps are, a path needs its whole coarse grid, and a run of points on each
        level above each stretch.
        """
        filters = self._paths.filters
        multiply_adds = _POINTS_A_ROW * int(filters.used.sum())
        descents = stretches * int(filters.levels) * _RUN
        whole_grid = int(filters.spans) << int(filters.levels)
        return multiply_adds // _MULTIPLY_ADDS_A_POINT + min(descents, whole_grid) + steps

    def recorder(self, windows: Windows, gone: Any) -> Callable[..., None]:
        device, job = self._device, self._job
        limits, tops = map(device.upload, self._paths.corridor(windows, job))
        corridor = dict(limits=limits, tops=tops, gone=gone)
        points = job.replicates * self._path_points(1, windows.width)

        def record(**target: Any) -> None:
            for begin, end in device.slices(job.particles, points):
                # A warp takes fewer particles at a time when that is needed to fill the card.
                share = min(max((end - begin) * job.replicates // BUSY_WARPS, 1), _WARP)
                shape = blocks(end - begin, share * _WARPS, job.replicates), _THREADS, self._shared
                part = dict(share=share, begin=begin, end=end)
                device.launch("bisect", *shape, **self._law, **corridor, **part, **target)

        return record

    def tracer(self, steps: Words, replicates: int = 1) -> Callable[..., None]:
        """Return a function that writes the positions of `count` paths at these sorted steps."""
        device = self._device
        limits, places = map(device.upload, self._paths.wanting(steps))
        wanted = dict(limits=limits, places=places)
        stretches = 1 + int(np.count_nonzero(np.diff(steps) > 1))
        points = replicates * self._path_points(stretches, len(steps))

        def trace(count: int, **target: Any) -> None:
            for begin, end in device.slices(count, points):
                shape = blocks(end - begin, _WARPS, replicates), _THREADS, self._shared
                rows = dict(count=count, begin=begin, end=end)
                device.launch("trace_bisected", *shape, **self._law, **wanted, **rows, **target)

        return trace
