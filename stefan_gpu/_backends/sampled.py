"""The paths of a `Sampler`, which the backends read as if they were one array."""

from dataclasses import dataclass, field, replace

import numpy as np

from .._base.progress import checkpoint
from .._base.types import Floats
from .._model import tiles
from .._model.problem import time_grid
from .._model.sampler import Sampler
from .job import Job

# The first tiles are kept, up to this many bytes and this share of the run's memory. A small
# system then calls the function only once, however many passes and pilots it needs.
_KEPT_BYTES, _KEPT_SHARE = 2**25, 1 / 16
_LEAST_KEPT_SHARE = 0.01  # of a replicate's paths. Keeping fewer would save no time.
# One tile in so many is made twice at once, to check that the function repeats itself. That costs
# 1.6% of a pass. Every tile that a later pass makes again is checked too, at no cost.
_REPEAT_EVERY = 64
_LARGE_BLOCK_TILES = 6  # They make 25 MB, and glibc learns from blocks of up to 32 MiB.

_TileKey = tuple[int, int]  # a replicate, and a tile's number within it


@dataclass
class _Memory:
    """What a run and its pilots remember of the tiles. Threads never work on the same tile."""

    room: int  # the number of tiles to keep
    checksums: dict[_TileKey, int]
    kept: dict[_TileKey, Floats] = field(default_factory=dict)
    latest: tuple[_TileKey, Floats] | None = None  # for a reader that takes a tile in parts


@dataclass(frozen=True)
class SampledPaths:
    """An array with `rows` paths of each replicate in turn, whose slices are made on demand.

    Each replicate has `particles` paths, in tiles of a fixed size. A path depends only on the
    seed, the replicate and its tile, and never on the slices in which a backend reads it.
    """

    sampler: Sampler
    times: Floats  # the grid on which the function is called
    stride: int  # The run sees every `stride`-th of those times.
    seed: int
    replicates: range
    particles: int
    rows: int  # A pilot reads only the first paths of each replicate.
    memory: _Memory

    @property
    def tile_rows(self) -> int:
        return tiles.tile_rows(len(self.times) - 1)

    def first_of_each(self, rows: int) -> "SampledPaths":
        """Return the first paths of each replicate, which take the fewest tiles to make."""
        return replace(self, rows=rows)

    def __len__(self) -> int:
        return len(self.replicates) * self.rows

    def __getitem__(self, chosen: slice) -> Floats:
        first, stop, _ = chosen.indices(len(self))
        parts = []
        while first < stop:
            index, row = divmod(first, self.rows)
            number, offset = divmod(row, self.tile_rows)
            wanted = min(stop - first, self.rows - row)
            parts.append(self._tile(self.replicates[index], number)[offset : offset + wanted])
            first += len(parts[-1])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _tile(self, replicate: int, number: int) -> Floats:
        memory, key = self.memory, (replicate, number)
        if key in memory.kept:
            return memory.kept[key]
        if (latest := memory.latest) is not None and latest[0] == key:
            return latest[1]
        # Numbering on through the replicates spares a study of small systems most of the checks.
        is_new = key not in memory.checksums
        if is_new and (replicate + number) % _REPEAT_EVERY == 0:
            self._checked_tile(replicate, number)
        paths = np.ascontiguousarray(self._checked_tile(replicate, number)[:, :: self.stride])
        # A function whose state has changed on the way may still repeat each tile at once.
        is_last = (number + 1) * self.tile_rows >= self.particles
        is_due = is_new and is_last and replicate % _REPEAT_EVERY == 0
        if is_due and not tiles.is_as_tried(self.sampler, self.times):
            raise tiles.not_repeated(self.sampler)
        memory.latest = key, paths
        if len(memory.kept) < memory.room:
            memory.kept[key] = paths
        return paths

    def _checked_tile(self, replicate: int, number: int) -> Floats:
        """Call the function, and refuse a tile that differs from what it was the first time."""
        checkpoint()
        rows = min(self.tile_rows, self.particles - number * self.tile_rows)
        tile = tiles.run_tile(self.sampler, self.times, rows, self.seed, replicate, number)
        if self.memory.checksums.setdefault((replicate, number), tile.checksum) != tile.checksum:
            raise tiles.not_repeated(self.sampler)
        return tile.paths


def keep_freed_tiles_in_process() -> None:
    """Free one large block, after which glibc no longer gives smaller ones back to the system.

    The function's arrays would otherwise be faulted in again for every tile, which was measured to
    slow a Brownian function by 40%. The block is never touched, so it costs nothing elsewhere.
    """
    np.empty(_LARGE_BLOCK_TILES * tiles.TILE_POINTS)


def sampled_paths(sampler: Sampler, horizon: float, job: Job) -> SampledPaths:
    """Return the paths of all the replicates of a job."""
    keep_freed_tiles_in_process()
    low_word, high_word = job.params.key.tolist()
    first = int(job.params.first_replicate)
    kept_bytes = min(_KEPT_BYTES, int(_KEPT_SHARE * job.memory))
    if kept_bytes < _LEAST_KEPT_SHARE * 8 * job.particles * job.steps:
        kept_bytes = 0
    return SampledPaths(
        sampler,
        times=time_grid(horizon, job.steps * job.stride),
        stride=job.stride,
        seed=high_word << 32 | low_word,
        replicates=range(first, first + job.replicates),
        particles=job.particles,
        rows=job.particles,
        memory=_Memory(kept_bytes // (8 * tiles.TILE_POINTS), job.tile_checksums),
    )
