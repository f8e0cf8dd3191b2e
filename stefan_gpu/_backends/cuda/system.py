"""A job's particles on one GPU."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._base.progress import Meter
from ..._base.types import Singles, Words
from ..contract import Spectrum, System, tile_size
from ..job import Job, Quantiles, single_positions
from ..spans import Source, Span, depth
from ..window import NEVER, Outcome, Windows
from .device import Device, blocks
from .search import Fates, Search
from .transforms import Transforms

_WALK_BLOCK = 128
_FRAME_BYTES = 32


class Pool(NamedTuple):
    """As kernels/cuda/brownian.cu lays it out. `sizes` is the host's copy of `counts`."""

    ids: Any
    values: Any
    counts: Any
    sizes: Words


class CudaSystem(System):
    def __init__(self, job: Job, device: Device, tile_points: int) -> None:
        super().__init__(job)
        self._device, self._tile_points = device, tile_points
        replicates, particles = shape = job.replicates, job.particles
        self._params = device.upload(np.frombuffer(job.params.tobytes(), np.uint8))
        self._fates = Fates(
            gone=device.full(shape, 0, np.uint8),
            hit_steps=device.full(shape, -1, np.int32) if job.keep_steps else None,
            profiles=device.full(job.profiles_shape),
        )
        self._search = Search(device, job, self._params, self._fates)
        self._transforms: Transforms | None = None
        self._ends = device.empty((replicates, 2, particles), np.float32)
        sizes = np.full(replicates, particles, np.uint32)
        self._pools = {-1: Pool(None, self._ends, device.upload(sizes), sizes)}
        self._given, table = None, dict.fromkeys(Quantiles._fields)
        if isinstance(job.start, Quantiles):
            table = {name: device.upload(column) for name, column in job.start._asdict().items()}
        else:
            self._given, rounded = device.upload(job.start), single_positions(job.start)
            for replicate in range(replicates):
                self._ends[replicate, 0].set(rounded)
        grid = blocks(particles, rows=replicates)
        device.launch("draw", grid, params=self._params, **table, ends=self._ends)

    def resolve_start(self, windows: Windows) -> Outcome:
        grid = blocks(self.job.particles, rows=self.job.replicates)
        record = partial(
            self._device.launch, "record_start", grid, ends=self._ends, given=self._given
        )
        return self._search.resolve(windows, record, has_positions=False)

    def _source(self, source: Source) -> dict[str, Any]:
        """The arguments that the kernels call SG_SOURCE."""
        ids, values, counts, _ = self._pools[source.level]
        _, columns, capacity = values.shape
        pool = dict(ids=ids, values=values, counts=counts, capacity=capacity, columns=columns)
        return dict(**pool, which=source.child, **source.span._asdict(), gone=self._fates.gone)

    def refine(self, source: Source, level: int, target: Span, ceilings: Words) -> None:
        device, replicates = self._device, self.job.replicates
        candidates = int(self._pools[source.level].sizes.max())
        # In a batch the other replicates' paths must stay put, so its pools never grow.
        capacity = self.job.particles if replicates > 1 else candidates // 2 + 1
        inputs = dict(params=self._params, **self._source(source), ceilings=device.upload(ceilings))
        inputs |= dict(target_node=target.node, target_end=target.end)
        while True:
            if level not in self._pools:
                ids, counts = device.empty((replicates, capacity)), device.empty((replicates,))
                values = device.empty((replicates, 5, capacity), np.float32)
                self._pools[level] = Pool(ids, values, counts, np.zeros_like(ceilings))
            ids, values, counts, sizes = self._pools[level]
            counts.fill(0)
            pool = dict(to_ids=ids, to_values=values, to_counts=counts, to_capacity=ids.shape[1])
            device.launch("refine", blocks(candidates, rows=replicates), **inputs, **pool)
            sizes[:] = np.where(ceilings == NEVER, sizes, counts.get())
            if sizes.max() <= ids.shape[1]:
                break
            capacity = min(candidates, int(sizes.max()) * 5 // 4)
            del self._pools[level], ids, values, pool
        if (ceilings == NEVER).any():
            counts.set(sizes)

    def release(self) -> None:
        self._pools = {-1: self._pools[-1]}
        self._search.release()

    def sweep(self, source: Source, windows: Windows) -> Outcome:
        grid = blocks(
            int(self._pools[source.level].sizes.max()), 8 * _WALK_BLOCK, self.job.replicates
        )
        # The finest spans are not stacked, and each stacked one has a step to itself.
        frames = max(min(depth(source.span.end - source.span.begin) - 1, windows.width), 0)
        shape = grid, _WALK_BLOCK, frames * _FRAME_BYTES * _WALK_BLOCK
        record = partial(self._device.launch, "walk", *shape, **self._source(source))
        return self._search.resolve(windows, record, has_positions=True)

    def scan(self, paths: Any, windows: Windows, expected: int, meter: Meter) -> Outcome:
        job, fractional = self.job, isinstance(paths, Spectrum)
        slots = job.particles + fractional * job.particles % 2  # A transform makes a pair.
        total, size = slots * job.replicates, tile_size(paths, job.steps, self._tile_points)
        kernel, given = (
            ("scan_single", {}) if fractional else ("scan_double", {"given": self._given})
        )
        particles = dict(stride=slots, ends=self._ends, gone=self._fates.gone, **given)
        read = self._prepared(paths).paths if fractional else self._reader(paths, size)

        def record(**target: Any) -> None:
            for first in range(0, total, size):
                rows = min(size, total - first)
                tile = dict(paths=read(first // size), first=first, rows=rows)
                self._device.launch(kernel, blocks(rows, 8), **tile, **particles, **target)
                meter(first / total)

        return self._search.resolve(windows, record, fractional, expected)

    def _reader(self, paths: Any, size: int) -> Callable[[int], Any]:
        """Brings a tile of the user's paths to the device."""
        staging = self._device.empty((min(size, len(paths)), self.job.steps + 1), np.float64)

        def read(tile: int) -> Any:
            rows, cupy = paths[tile * size : (tile + 1) * size], self._device.cupy
            if hasattr(rows, "__cuda_array_interface__"):
                return cupy.ascontiguousarray(cupy.asarray(rows), np.float64)
            staging[: len(rows)].set(np.ascontiguousarray(rows, np.float64))
            return staging

        return read

    def _prepared(self, spectrum: Spectrum) -> Transforms:
        if self._transforms is None:
            rows = spectrum.tile_rows(self._tile_points)
            self._transforms = Transforms(self._device, self.job, self._params, spectrum, rows)
        return self._transforms

    def fractional_paths(self, spectrum: Spectrum, tile: int) -> Singles:
        paths = self._prepared(spectrum).paths(tile)
        return paths[: self.job.particles - tile * paths.shape[0]].get()

    def trace(self, first: int, count: int, steps: Words) -> Singles:
        device = self._device
        out = device.empty((count, len(steps)), np.float32)
        points = dict(first=first, count=count, steps=device.upload(steps), columns=len(steps))
        device.launch(
            "trace", blocks(out.size), params=self._params, ends=self._ends, **points, out=out
        )
        return out.get()

    def starts(self) -> Singles:
        return self._ends[0, 0].get()

    def hit_steps(self) -> NDArray[np.int32]:
        return self._fates.hit_steps[0].get()

    def profiles(self) -> Words:
        return self._fates.profiles.get()
