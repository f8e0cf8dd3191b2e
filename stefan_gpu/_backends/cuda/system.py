"""A job's particles on one GPU."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._base.progress import Meter
from ..._base.types import Counts, Floats, Singles, Sums, Words
from ..contract import System
from ..job import Distribution, Job, Quantiles, single_positions
from ..paths import Bisection, Spectrum, WholePaths, is_given, is_traced
from ..spans import Source, Span, depth
from ..window import NEVER, Outcome, Windows
from . import held_paths
from .bisection import Bisector
from .conditional import Sweeps
from .device import BUSY_WARPS, Device, blocks, pieces
from .search import Fates, Search
from .small_march import march_small, suits_small_march
from .whole_paths import GivenPaths, Transforms

_WALK_BLOCK = 128
_FRAME_BYTES = 32


class Pool(NamedTuple):
    """As kernels/cuda/brownian.cu lays it out. `sizes` is the host's copy of `counts`."""

    ids: Any
    values: Any
    counts: Any
    sizes: Words


def _descent(span: Span) -> int:
    """The points that a path may make on its way down to one step."""
    return 3 * depth(span.end - span.begin) + 1


class CudaSystem(System):
    def __init__(self, job: Job, device: Device, tile_points: int) -> None:
        super().__init__(job)
        self._device, self.tile_points = device, tile_points
        replicates, particles = shape = job.replicates, job.particles
        tables = job.tables(with_peaks=False)
        self._tables = {name: device.upload(table) for name, table in tables.items()}
        if job.moving:
            self._tables["peaks"] = device.empty((replicates, 2 * job.moving.span), np.float32)
        addresses = {name: table.data.ptr for name, table in self._tables.items()}
        self._params = device.upload(np.frombuffer(job.packed(addresses), np.uint8))
        if job.moving:
            peaks = self._tables["peaks"]
            device.launch("find_peaks", (replicates,), params=self._params, peaks=peaks)
        self._fates = Fates(
            gone=device.full(shape, 0, np.uint8),
            hit_steps=device.full(shape, -1, np.int32) if job.keep_steps else None,
            profiles=device.full(job.profiles_shape),
        )
        self._search = Search(device, job, self._params, self._fates)
        self._maker: Transforms | GivenPaths | None = None
        self._ends = device.empty((replicates, 2, particles), np.float32)
        sizes = np.full(replicates, particles, np.uint32)
        self._pools = {-1: Pool(None, self._ends, device.upload(sizes), sizes)}
        self._given, starts = None, dict.fromkeys([*Quantiles._fields, "given"])
        if isinstance(job.start, Quantiles):
            starts |= {name: device.upload(column) for name, column in job.start._asdict().items()}
        else:
            self._given = device.upload(job.start)
            starts["given"] = device.upload(single_positions(job.start))
        grid = blocks(particles, rows=replicates)
        device.launch("draw", grid, params=self._params, **starts, ends=self._ends)

    def past(self) -> Floats | None:
        return self._tables["echoes"].get() if "echoes" in self._tables else None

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

    def refine(self, source: Source, level: int, target: Span, ceilings: Singles) -> None:
        device, replicates = self._device, self.job.replicates
        candidates = int(self._pools[source.level].sizes.max())
        # In a batch the other replicates' paths must stay put, so its pools never grow.
        capacity = self.job.particles if replicates > 1 else candidates // 2 + 1
        inputs = dict(params=self._params, **self._source(source), ceilings=device.upload(ceilings))
        inputs |= dict(target_node=target.node, target_begin=target.begin, target_end=target.end)
        while True:
            if level not in self._pools:
                ids, counts = device.empty((replicates, capacity)), device.empty((replicates,))
                values = device.empty((replicates, 5, capacity), np.float32)
                self._pools[level] = Pool(ids, values, counts, np.zeros(replicates, np.uint32))
            ids, values, counts, sizes = self._pools[level]
            counts.fill(0)
            pool = dict(to_ids=ids, to_values=values, to_counts=counts, to_capacity=ids.shape[1])
            for first, stop in device.slices(candidates, replicates * _descent(source.span)):
                grid = blocks(stop - first, rows=replicates)
                device.launch("refine", grid, **inputs, first=first, stop=stop, **pool)
            sizes[:] = np.where(ceilings < 0, sizes, counts.get())
            if sizes.max() <= ids.shape[1]:
                break
            capacity = min(candidates, int(sizes.max()) * 5 // 4)
            del self._pools[level], ids, values, pool
            device.trim()
        if (ceilings < 0).any():
            counts.set(sizes)

    def release(self) -> None:
        self._pools = {-1: self._pools[-1]}
        self._search.release()

    def sweep(self, source: Source, windows: Windows) -> Outcome:
        device, replicates = self._device, self.job.replicates
        candidates = int(self._pools[source.level].sizes.max())
        points = replicates * (windows.width + _descent(source.span))
        # The finest spans are not stacked, and each stacked one has a step to itself.
        frames = max(min(depth(source.span.end - source.span.begin) - 1, windows.width), 0)
        block = _WALK_BLOCK, frames * _FRAME_BYTES * _WALK_BLOCK

        def record(**target: Any) -> None:
            for first, stop in device.slices(candidates, points):
                grid = blocks(stop - first, 8 * _WALK_BLOCK, replicates)
                part = dict(**self._source(source), first=first, stop=stop)
                device.launch("walk", grid, *block, **part, **target)

        return self._search.resolve(windows, record, has_positions=True)

    def march(self, hits: Counts, meter: Meter) -> int:
        if not suits_small_march(self.job):
            return 1
        self.release()
        try:
            march_small(self._device, self.job, self._params, self._ends, self._fates, hits)
        except MemoryError:
            return 1  # Windows can do with less.
        return self.job.steps + 1

    def _whole(self, paths: WholePaths) -> Transforms | GivenPaths:
        if self._maker is None and isinstance(paths, Spectrum):
            self._maker = Transforms(self._device, self.job, self._params, paths, self.tile_points)
        self._maker = self._maker or GivenPaths(self._device, self.job, paths, self.tile_points)
        return self._maker

    def scan(self, paths: WholePaths, windows: Windows, expected: int, meter: Meter) -> Outcome:
        if isinstance(paths, Bisection):
            bisect = Bisector(self._device, self.job, paths, self._ends).recorder(
                windows, self._fates.gone
            )
            return self._search.resolve(windows, bisect, True, expected)
        device, maker, single = self._device, self._whole(paths), isinstance(paths, Spectrum)
        kernel, given = ("scan_single", {}) if single else ("scan_double", {"given": self._given})
        unfinished = np.flatnonzero(windows.length).astype(np.uint32)
        active = device.upload(unfinished)
        particles = dict(active=active, ends=self._ends, gone=self._fates.gone, **given)
        marks = device.empty((BUSY_WARPS,))

        def record(**target: Any) -> None:
            for tile in maker.tiles(unfinished, active):
                cut = pieces(tile.rows, windows.width)
                grid, sunk_at = blocks(tile.rows * cut["pieces"], 8), None
                scan = partial(
                    device.launch, kernel, grid, **tile._asdict(), **cut, **particles, **target
                )
                if cut["pieces"] > 1:
                    marks.fill(NEVER)
                    scan(marking=True, sunk_at=(sunk_at := marks))
                scan(marking=False, sunk_at=sunk_at)
                meter(tile.first / tile.stride / len(unfinished))

        return self._search.resolve(windows, record, single, expected)

    def tiles(
        self, paths: WholePaths | None, steps: Words, replicate: int = 0
    ) -> Iterator[tuple[int, Any]]:
        device, particles = self._device, self.job.particles
        if replicate == 0:
            self.release()
        if not is_traced(paths):
            chosen = np.array([replicate], np.uint32)
            for tile in self._whole(paths).tiles(chosen, device.upload(chosen)):
                yield tile.first, tile.paths[: min(tile.rows, particles - tile.first)]
            return
        size = min(max(min(self.tile_points, device.spare() // 8) // len(steps), 1), particles)
        out = device.empty((size, len(steps)), np.float32)
        if paths is None:
            trace: Callable[..., None] = partial(
                device.launch,
                "trace",
                blocks(out.size),
                ends=self._ends,
                steps=device.upload(steps),
                replicate=replicate,
                columns=len(steps),
            )
        else:
            tracer = Bisector(device, self.job, paths, self._ends).tracer(steps)
            trace = partial(
                tracer, first_replicate=replicate, path_stride=len(steps), step_stride=1
            )
        for first in range(0, particles, size):
            count = min(size, particles - first)
            trace(params=self._params, first=first, count=count, out=out)
            yield first, out[:count]

    def integrate(self, paths: WholePaths | None, law: Distribution, meter: Meter) -> Sums:
        device, job, params = self._device, self.job, self._params
        if paths is None:
            stretches = held_paths.bridges(device, job, params, self._ends)
        elif isinstance(paths, Bisection):
            bisector = Bisector(device, job, paths, self._ends)
            stretches = held_paths.bisected(device, job, params, bisector)
        else:
            tiles = partial(self.tiles, paths, np.arange(job.steps + 1, dtype=np.uint32))
            stretches = held_paths.whole(device, job, tiles, single=not is_given(paths))
        return Sweeps(device, job, params, law).run(stretches, meter)

    def histogram(self, paths: WholePaths | None, steps: Words, edges: Floats) -> Counts:
        cupy = self._device.cupy  # Like other results, these arrays lie outside the budget.
        counts = cupy.empty((len(steps), len(edges) + 1), np.uint32)
        counts.fill(0)
        bins = dict(
            steps=cupy.asarray(steps),
            times=len(steps),
            edges=cupy.asarray(edges),
            bins=len(edges) - 1,
        )
        bins["common"] = cupy.asarray(self.job.common_at(steps))
        particles = dict(ends=self._ends, given=self._given, hit_steps=self._fates.hit_steps)
        for first, tile in self.tiles(paths, steps):
            rows, columns = tile.shape
            values = dict(
                values=tile, first=first, rows=rows, columns=columns, whole=not is_traced(paths)
            )
            kernel = "bin_single" if tile.dtype == np.float32 else "bin_double"
            self._device.launch(
                kernel, blocks(rows * len(steps)), **values, **particles, **bins, counts=counts
            )
        return counts.get().astype(np.int64)

    def starts(self) -> Singles:
        return self._ends[0, 0].get()

    def hit_steps(self) -> NDArray[np.int32]:
        return self._fates.hit_steps[0].get()

    def profiles(self) -> Words:
        return self._fates.profiles.get()
