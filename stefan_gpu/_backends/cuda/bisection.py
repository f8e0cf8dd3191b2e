"""Launches the kernels of kernels/cuda/bisection.cu."""

from collections.abc import Callable
from functools import partial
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


class Bisector:
    def __init__(self, device: Device, job: Job, paths: Bisection, ends: Any) -> None:
        self._device, self._job, self._paths = device, job, paths
        filters = device.upload(np.frombuffer(paths.filters.tobytes(), np.uint8))
        self._law = dict(filters=filters, factor=device.upload(paths.factor), ends=ends)
        level_size = 2 * _RUN + 4 * int(paths.filters.half) + 1
        self._shared = 4 * _WARPS * (_NORMALS + (int(paths.filters.levels) + 1) * level_size)

    def recorder(self, windows: Windows, gone: Any) -> Callable[..., None]:
        device, job = self._device, self._job
        limits, tops = map(device.upload, self._paths.corridor(windows, job))
        corridor = dict(limits=limits, tops=tops, gone=gone)

        def record(**target: Any) -> None:
            for begin, end in device.slices(job.particles, job.replicates * windows.width):
                # A warp takes fewer particles at a time when that is needed to fill the card.
                share = min(max((end - begin) * job.replicates // BUSY_WARPS, 1), _WARP)
                shape = blocks(end - begin, share * _WARPS, job.replicates), _THREADS, self._shared
                part = dict(share=share, begin=begin, end=end)
                device.launch("bisect", *shape, **self._law, **corridor, **part, **target)

        return record

    def tracer(self, steps: Words, rows: int, replicates: int = 1) -> Callable[..., None]:
        limits, places = map(self._device.upload, self._paths.wanting(steps))
        shape = blocks(rows, _WARPS, replicates), _THREADS, self._shared
        return partial(
            self._device.launch, "trace_bisected", *shape, **self._law, limits=limits, places=places
        )
