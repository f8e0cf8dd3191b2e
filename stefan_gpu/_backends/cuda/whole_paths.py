"""Whole paths on the device, a tile at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import on_device
from ..._base.types import Words
from ..job import Job
from ..paths import Spectrum
from .device import Device, blocks, pieces
from .library import load_cufft


class Tile(NamedTuple):
    """Its rows are numbered through the replicates that a list names, `stride` to each."""

    paths: Any
    first: int
    rows: int
    stride: int


class Transforms:
    """Fractional paths by circulant embedding."""

    def __init__(
        self, device: Device, job: Job, params: Any, spectrum: Spectrum, points: int
    ) -> None:
        self._device, self._job, self._params = device, job, params
        rows = spectrum.tile_rows(points)
        self._cut = pieces(rows, job.steps * job.stride)
        self._weights = device.upload(spectrum.weights)
        self._transforms = device.empty((rows, spectrum.length), np.complex64)
        self._sums = device.empty((rows * self._cut["pieces"],), np.complex64)
        self._paths = device.empty((2 * rows, job.steps + 1), np.float32)
        self._cufft = load_cufft(device.cupy)
        # A plan of our own, since CuPy's cache of them has no limit in bytes.
        self._plan = self._cufft.Plan1d(spectrum.length, self._cufft.CUFFT_C2C, rows)
        device.charge(self._plan.work_area.mem.size)

    def tiles(self, replicates: Words, active: Any) -> Iterator[Tile]:
        """`active` is the device's copy of `replicates`."""
        pairs, size = (self._job.particles + 1) // 2, len(self._transforms)
        for first in range(0, pairs * len(replicates), size):
            used = min(size, pairs * len(replicates) - first)
            yield Tile(self.paths(first, used, active), 2 * first, 2 * used, 2 * pairs)

    def paths(self, first: int, used: int, active: Any) -> Any:
        launch, job, transforms = self._device.launch, self._job, self._transforms
        rows, length = transforms.shape
        law = dict(params=self._params, weights=self._weights, quarter=length // 4)
        pairs = dict(first=first, rows=rows, active=active, replicates=active.size)
        launch("spectrum", blocks(rows * length // 4), **law, **pairs, transforms=transforms)
        self._plan.fft(transforms, transforms, self._cufft.CUFFT_FORWARD)
        noise = dict(transforms=transforms, length=length, rows=used, terms=job.steps * job.stride)
        noise |= dict(**self._cut, sums=self._sums)
        grid = blocks(used * self._cut["pieces"], 8)
        if self._cut["pieces"] > 1:
            launch("sum_pieces", grid, **noise)
        launch("accumulate", grid, **noise, stride=job.stride, paths=self._paths)
        return self._paths


class GivenPaths:
    """The user's own, in float64."""

    def __init__(self, device: Device, job: Job, array: Any, points: int) -> None:
        self._cupy, self._particles, self._array = device.cupy, job.particles, array
        rows = min(max(points // (job.steps + 1), 1), len(array))
        self._staging = device.empty((rows, job.steps + 1), np.float64)

    def tiles(self, replicates: Words, active: Any) -> Iterator[Tile]:
        n, size, listed = self._particles, len(self._staging), 0
        for run in np.split(replicates, np.flatnonzero(np.diff(replicates) > 1) + 1):
            for first in range(0, len(run) * n, size):
                rows = min(size, len(run) * n - first)
                yield Tile(self._read(int(run[0]) * n + first, rows), listed * n + first, rows, n)
            listed += len(run)

    def _read(self, first: int, count: int) -> Any:
        rows, tile = self._array[first : first + count], self._staging[:count]
        if on_device(rows):
            self._cupy.copyto(tile, self._cupy.asarray(rows))
        else:
            tile.set(np.ascontiguousarray(rows, np.float64))
        return self._staging
