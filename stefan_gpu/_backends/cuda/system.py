"""A job's particles on one GPU."""

import importlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base.errors import BackendError, one_line
from ..._base.progress import Meter
from ..._base.types import Singles, Words
from ..contract import Spectrum, System, WholePaths
from ..job import Job, Quantiles, single_positions
from ..spans import Source, Span, depth
from ..window import NEVER, Outcome, Windows
from .device import HOW_TO_INSTALL, Device, blocks
from .search import Search

_WALK_BLOCK = 128
_FRAME_BYTES = 32


class CudaSystem(System):
    def __init__(self, job: Job, device: Device, tile_points: int) -> None:
        super().__init__(job)
        self._device, self._tile_points = device, tile_points
        self._search = Search(device, job)
        self._plan: Any = None
        replicates, particles = shape = job.replicates, job.particles
        # How many paths each pool holds, for each replicate.
        self._counts: dict[int, Words] = {-1: np.full(replicates, particles, np.uint32)}
        device.upload("counts-1", self._counts[-1])
        device.upload("params", np.frombuffer(job.params.tobytes(), np.uint8))
        device.zeros("gone", shape, np.uint8)
        device.empty("hit_steps", shape if job.keep_steps else (1,), np.int32).fill(-1)
        ends = device.empty("ends", (replicates, 2, particles), np.float32)
        if isinstance(job.start, Quantiles):
            self._has_given, table = False, job.start
            device.empty("given", (1,), np.float64)
        else:
            self._has_given = True
            table = Quantiles(*(np.zeros(1, kind) for kind in "IffI"))
            device.upload("given", job.start)
            rounded = single_positions(job.start)
            for replicate in range(replicates):
                ends[replicate, 0].set(rounded)
        device.launch(
            "draw",
            blocks(particles, rows=replicates),
            device["params"],
            *map(device.upload, table._fields, table),
            *(self._has_given, ends),
        )

    def resolve_start(self, windows: Windows) -> Outcome:
        device = self._device

        def record(target: tuple[Any, ...]) -> None:
            grid = blocks(self.job.particles, rows=self.job.replicates)
            inputs = (device["params"], device["ends"], device["given"], self._has_given)
            device.launch("record_start", grid, *inputs, *target)

        return self._search.resolve(windows, record, has_positions=False)

    def _source_arguments(self, source: Source) -> tuple[Any, ...]:
        device, level = self._device, source.level
        counts = device[f"counts{level}"]
        ids = counts if level < 0 else device[f"ids{level}"]  # `ends` has no ids to read
        values = device["ends" if level < 0 else f"values{level}"]
        _, columns, capacity = values.shape
        pool = (ids, values, counts, np.uint64(capacity), columns, source.child)
        return (device["params"], *pool, *source.span, device["gone"])

    def refine(self, source: Source, level: int, target: Span, ceilings: Words) -> None:
        device, replicates = self._device, self.job.replicates
        candidates = int(self._counts[source.level].max())
        # In a batch the other replicates' paths must stay put, so its pools never grow.
        capacity = self.job.particles if replicates > 1 else candidates // 2 + 1
        if f"values{level}" in device:
            capacity = device[f"values{level}"].shape[2]
        device.upload("ceilings", ceilings)
        while True:
            ids = device.empty(f"ids{level}", (replicates, capacity), np.uint32)
            values = device.empty(f"values{level}", (replicates, 5, capacity), np.float32)
            counter = device.zeros(f"counts{level}", (replicates,))
            device.launch(
                "refine",
                blocks(candidates, rows=replicates),
                *self._source_arguments(source),
                *(target.node, target.end, device["ceilings"]),
                *(ids, values, counter, np.uint64(capacity)),
            )
            counts = counter.get()
            if counts.max() <= capacity:
                break
            capacity = min(candidates, int(counts.max()) * 5 // 4)
            del ids, values
            device.free(f"ids{level}", f"values{level}")
        if level in self._counts and (ceilings == NEVER).any():
            counts = np.where(ceilings == NEVER, self._counts[level], counts)
            counter.set(counts)
        self._counts[level] = counts

    def release(self) -> None:
        for level in range(depth(self.job.steps)):
            self._device.free(f"ids{level}", f"values{level}")
            self._counts.pop(level, None)
        self._search.release()

    def sweep(self, source: Source, windows: Windows) -> Outcome:
        grid = blocks(int(self._counts[source.level].max()), 8 * _WALK_BLOCK, self.job.replicates)
        # The finest spans are not stacked, and each stacked one has a step to itself.
        frames = max(min(depth(source.span.end - source.span.begin) - 1, windows.width), 0)

        def record(target: tuple[Any, ...]) -> None:
            self._device.launch(
                "walk",
                grid,
                *self._source_arguments(source),
                *target,
                block=_WALK_BLOCK,
                shared=frames * _FRAME_BYTES * _WALK_BLOCK,
            )

        return self._search.resolve(windows, record, has_positions=True)

    def scan(self, paths: WholePaths, windows: Windows, expected: int, meter: Meter) -> Outcome:
        device, job = self._device, self.job
        if isinstance(paths, Spectrum):
            slots, size = job.particles + job.particles % 2, 2 * paths.tile_rows(self._tile_points)
            self._prepare_transforms(paths)
        else:
            slots, size = job.particles, max(1, self._tile_points // (job.steps + 1))
            device.empty("paths", (min(size, paths.shape[0]), job.steps + 1), np.float64)
        total = slots * job.replicates

        def record(target: tuple[Any, ...]) -> None:
            given: tuple[Any, ...]
            for first in range(0, total, size):
                rows = min(size, total - first)
                if isinstance(paths, Spectrum):
                    kernel, given = "scan_single", ()
                    tile = self._fractional_tile(paths, first // size)
                else:
                    kernel, given = "scan_double", (device["given"], self._has_given)
                    tile = self._user_tile(paths[first : first + rows])
                device.launch(
                    kernel,
                    blocks(rows, 8),
                    *(device["params"], tile, np.uint64(first), rows, slots, device["ends"]),
                    *(*given, device["gone"], *target),
                )
                meter(first / total)

        return self._search.resolve(windows, record, isinstance(paths, Spectrum), expected)

    def _user_tile(self, rows: Any) -> Any:
        if hasattr(rows, "__cuda_array_interface__"):
            cupy = self._device.cupy
            return cupy.ascontiguousarray(cupy.asarray(rows), np.float64)
        tile = self._device["paths"][: len(rows)]
        tile.set(np.ascontiguousarray(rows, np.float64))
        return tile

    def _prepare_transforms(self, spectrum: Spectrum) -> None:
        if self._plan is not None:
            return
        device, rows = self._device, spectrum.tile_rows(self._tile_points)
        device.upload("weights", spectrum.weights)
        device.empty("transforms", (rows, spectrum.length), np.complex64)
        device.empty("paths", (2 * rows, self.job.steps + 1), np.float32)
        try:
            self._cufft = importlib.import_module("cupy.cuda.cufft")
        except ImportError as error:
            raise BackendError(
                f"fractional paths on cuda need cuFFT ({one_line(error)}): {HOW_TO_INSTALL}"
            ) from None
        # A plan of our own, since CuPy's cache of them has no limit in bytes.
        self._plan = self._cufft.Plan1d(spectrum.length, self._cufft.CUFFT_C2C, rows)

    def _fractional_tile(self, spectrum: Spectrum, tile: int) -> Any:
        device = self._device
        transforms, paths = device["transforms"], device["paths"]
        rows, quarter = transforms.shape[0], spectrum.length // 4
        device.launch(
            "spectrum",
            blocks(rows * quarter),
            *(device["params"], device["weights"], quarter),
            *(tile * rows, rows, self.job.replicates, transforms),
        )
        self._plan.fft(transforms, transforms, self._cufft.CUFFT_FORWARD)
        used = min(rows, (self.job.particles + 1) // 2 * self.job.replicates - tile * rows)
        sizes = (spectrum.length, used, self.job.steps, self.job.stride)
        device.launch("accumulate", blocks(used, 8), transforms, *sizes, paths)
        return paths

    def fractional_paths(self, spectrum: Spectrum, tile: int) -> Singles:
        self._prepare_transforms(spectrum)
        paths = self._fractional_tile(spectrum, tile)
        return paths[: self.job.particles - tile * paths.shape[0]].get()

    def trace(self, first: int, count: int, steps: Words) -> Singles:
        device = self._device
        out = device.empty("traced", (count, len(steps)), np.float32)
        device.launch(
            "trace",
            blocks(count * len(steps)),
            *(device["params"], device["ends"], first, count),
            *(device.upload("steps", steps), len(steps), out),
        )
        return out.get()

    def starts(self) -> Singles:
        return self._device["ends"][0, 0].get()

    def hit_steps(self) -> NDArray[np.int32]:
        return self._device["hit_steps"][0].get()
