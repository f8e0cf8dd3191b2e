"""What the two backends that run on the host have in common."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.arrays import on_host
from .._base.progress import Meter, checkpoint
from .._base.threads import helpers
from .._base.types import Counts, Floats, Singles, Sums, Words
from .contract import System
from .job import Distribution, Job, Quantiles, single_positions
from .paths import Bisection, Spectrum, WholePaths, is_given, is_traced, tile_size

_KEPT_BYTES = 2**25
_ROW_GAP = 80  # It also pads the rows for the CPU's vectors.
_TRACED_TILES = 4  # Tracing needs no room for a transform, so it takes this many tiles at once.


def _cells(edges: Floats, x: Floats) -> NDArray[np.intp]:
    """How many edges lie at or under each x."""
    width = (edges[-1] - edges[0]) / (len(edges) - 1)
    if np.abs(np.diff(edges) - width).max() > 1e-9 * width:
        return np.searchsorted(edges, x, side="right")
    # Even bins are found many times faster by division, which may be off by one.
    guess = ((x - edges[0]) / width).clip(0, len(edges) - 2).astype(np.intp)
    return guess + (x >= edges[guess]) + (x >= edges[guess + 1])


class HostSystem(System):
    """Holds each particle's two ends and fate in NumPy arrays, a replicate after another."""

    def __init__(self, job: Job, padding: int = 0) -> None:
        super().__init__(job)
        shape, size = (job.replicates, job.particles), job.replicates * job.particles
        # As one array they reach the size at which NumPy asks for huge pages sooner.
        self._start, self._end = np.empty((2, size + padding), np.float32)
        self._gone = np.zeros(shape, np.uint8)
        self._hit_steps = np.full(shape, -1, np.int32) if job.keep_steps else None
        self._profiles = np.zeros(job.profiles_shape, np.uint32)
        self._given = None if isinstance(job.start, Quantiles) else job.start
        if self._given is not None:
            self._start[:size].reshape(shape)[:] = single_positions(self._given)
        self._spare = max(job.memory - size * (13 if job.keep_steps else 9), 0)
        # A small system, such as a pilot, keeps its fractional paths for its later passes.
        self._keeps_tiles = 4 * size * (job.steps + 1) <= min(_KEPT_BYTES, self._spare // 16)
        self._tables = job.tables()
        self._tiles: dict[int, Singles] = {}

    def past(self) -> Floats | None:
        return self._tables.get("echoes")

    def starts(self) -> Singles:
        return self._start[: self.job.particles]

    def profiles(self) -> Words:
        return self._profiles

    def hit_steps(self) -> NDArray[np.int32]:
        assert self._hit_steps is not None
        return self._hit_steps[0]

    def tiles(self, paths: WholePaths | None, steps: Words) -> Iterator[tuple[int, Any]]:
        particles = self.job.particles
        if is_traced(paths):
            trace, size = (
                self.tracer(paths, steps),
                max(1, _TRACED_TILES * self.tile_points // len(steps)),
            )
            for first in range(0, particles, size):
                checkpoint()
                trace(
                    first, tile := np.empty((min(size, particles - first), len(steps)), np.float32)
                )
                yield first, tile
            return
        size = tile_size(paths, self.job.steps, self.tile_points)
        for first in range(0, particles, size):
            checkpoint()
            yield first, self._tile(paths, first // size, size)[: particles - first]

    def _tile(self, paths: Any, tile: int, size: int) -> NDArray[Any]:
        if isinstance(paths, Spectrum):
            return self.fractional_paths(paths, tile)
        rows = on_host(paths[tile * size : (tile + 1) * size])
        return np.require(rows, np.float32 if rows.dtype == np.float32 else np.float64, ["C", "A"])

    def integrate(self, paths: WholePaths | None, law: Distribution, meter: Meter) -> Sums:
        return self.integrate_held(self.held_paths(paths, meter), law)

    def held_paths(self, paths: WholePaths | None, meter: Meter) -> NDArray[Any]:
        """The first replicate's paths, with a row for each step and some columns of padding."""
        n, steps = self.job.particles, np.arange(self.job.steps + 1, dtype=np.uint32)
        exact = is_given(paths) and self._tile(paths, 0, 1).dtype != np.float32
        # A row a step. Without a gap between them, the rows would share cache sets.
        held = np.zeros((len(steps), n + _ROW_GAP), np.float64 if exact else np.float32)

        def store(worker: int, first: int, tile: NDArray[Any]) -> None:
            held[1:, first : first + len(tile)] = tile[:, 1:].T

        if paths is None:
            self.tracer(None, steps)(0, held[:, :n].T)
        elif isinstance(paths, Bisection):
            for first, tile in self.tiles(paths, steps):
                store(0, first, tile)
                meter(first / n)
        else:
            self._each_tile(paths, store, meter, self.job.threads)
        return held

    def integrate_held(self, held: NDArray[Any], law: Distribution) -> Sums:
        """Does what `integrate` does, for paths in the layout of `held_paths`."""
        out = np.empty((1, len(held), 3), np.uint64)
        self._iterate(held, law, out)
        return out

    @abstractmethod
    def _iterate(self, held: NDArray[Any], law: Distribution, out: Sums) -> None: ...

    def histogram(self, paths: WholePaths | None, steps: Words, edges: Floats) -> Counts:
        hit_steps = self.hit_steps().view(np.uint32)  # -1, for never, becomes the largest
        counts = np.zeros((len(steps), len(edges) + 1), np.int64)
        offsets = np.arange(len(steps)) * counts.shape[1]
        for batch, values in self.positions(paths, steps):
            alive = hit_steps[batch, None] > steps
            values += self.job.common_at(steps)
            cells = _cells(edges, values[alive]) + np.broadcast_to(offsets, alive.shape)[alive]
            np.add.at(counts.reshape(-1), cells, 1)
        return counts

    @abstractmethod
    def tracer(self, paths: Bisection | None, steps: Words) -> Callable[[int, Singles], None]:
        """A function that fills an array with X_0 + Z at these steps, from a first particle on."""

    def fractional_paths(self, spectrum: Spectrum, tile: int) -> Singles:
        from scipy import fft

        if tile in self._tiles:
            return self._tiles[tile]
        rows = spectrum.tile_rows(self.tile_points)
        left = self.job.particles - 2 * tile * rows
        # The last tile is cut to whole groups of 16, which the FFT treats like a full tile's.
        weighted = self._spectrum(spectrum, tile * rows, min(rows, -(-left // 32) * 16))
        paths = self._running_sums(fft.fft(weighted, overwrite_x=True, workers=1))[:left]
        if self._keeps_tiles:
            self._tiles[tile] = paths
        return paths

    @abstractmethod
    def _spectrum(
        self, spectrum: Spectrum, first_pair: int, rows: int
    ) -> NDArray[np.complex64]: ...

    @abstractmethod
    def _running_sums(self, noise: NDArray[np.complex64]) -> Singles: ...

    def _each_tile(
        self,
        paths: WholePaths,
        visit: Callable[[int, int, NDArray[Any]], None],
        meter: Meter,
        threads: int,
    ) -> None:
        """Calls visit(worker, first particle, Z) for all the particles, a tile at a time."""
        size = tile_size(paths, self.job.steps, self.tile_points)
        tiles = -(-self.job.particles // size)
        upcoming = iter(range(tiles))

        def work(worker: int) -> None:
            nonlocal upcoming
            try:
                while (tile := next(upcoming, None)) is not None:
                    checkpoint()
                    visit(worker, tile * size, self._tile(paths, tile, size))
                    if worker == 0:
                        meter(tile / tiles)
            finally:
                upcoming = iter(range(0))

        with helpers(lambda index: work(index + 1), min(threads, tiles) - 1):
            work(0)
