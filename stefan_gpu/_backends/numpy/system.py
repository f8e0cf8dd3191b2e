"""The NumPy backend, which solves one replicate at a time."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._base.progress import Meter, checkpoint
from ..._base.types import Singles, Sums, Words
from ..boundary import remember, rounded_down
from ..contract import Backend, System
from ..host import HostSystem
from ..job import PROFILE_WORDS, Distribution, Job, Quantiles
from ..network.job import Failures, NetworkBytes, NetworkJob
from ..paths import Bisection, Spectrum, WholePaths
from ..spans import Source, Span, children, depth
from ..window import Outcome, Status, Windows
from . import conditional, draws
from .bisection import points_within
from .bridges import split
from .network import solve_network

_CHUNK = 2**14  # paths at a time, so that temporaries stay in cache
_RECORD_BYTES = 48


class Records(NamedTuple):
    """Points that the barrier may reach."""

    steps: NDArray[np.int32]
    particles: Words
    positions: NDArray[np.floating[Any]]


def _may_touch(params: Any, left: Singles, right: Singles, level: Any, length: Any) -> Any:
    above = left - level
    reach = params.reach * np.float32(np.maximum(length, 1))
    return (above <= 0) | (above * (right - level) <= reach)


def _cascade(job: Job, positions: Any, absorbed: int, shift: float) -> int:
    """The implicit step: how many of the sorted candidates fall before one stands clear."""
    ordered = np.sort(positions)
    barriers = job.grid.instant.of_count(absorbed + np.arange(len(ordered)), job.particles) + shift
    return int(np.argmax(np.append(ordered > barriers, True)))


class NumpySystem(HostSystem):
    tile_points = 2**16

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._params = params = job.params
        self._shifts = job.shifts()[0]
        self._pools: dict[int, list[tuple[Words, Singles]]] = {}
        for ids, chunk in self._chunks():
            words = draws.end_words(params, ids)
            if isinstance(job.start, Quantiles):
                self._start[chunk] = draws.initial_positions(params, job.start, ids, words[0])
            increments = draws.normal(words[1]) * params.end_deviation + params.end_mean
            self._end[chunk] = self._start[chunk] + increments
        self._exact_start = self._start if self._given is None else self._given

    def _chunks(self) -> Iterator[tuple[Words, slice]]:
        for first in range(0, self.job.particles, _CHUNK):
            checkpoint()
            last = min(first + _CHUNK, self.job.particles)
            yield np.arange(first, last, dtype=np.uint32), slice(first, last)

    def _check_budget(self, records: int) -> None:
        checkpoint()
        pooled = sum(len(ids) for pool in self._pools.values() for ids, _ in pool)
        if 24 * pooled + _RECORD_BYTES * records > self._spare:
            raise MemoryError

    def _highest(self, boundary: Any, first: Any, last: Any) -> Singles:
        """A bound on the barrier with this boundary, from step `first` to step `last`."""
        moving = self.job.moving
        return boundary + (moving.above(first, last) if moving else self._params.shift_up)

    def _near(self, source: Source, level: Any) -> Iterator[tuple[Words, Singles, Singles]]:
        """The source's living paths that may touch `level`, in batches of about _CHUNK."""
        pieces: Iterable[tuple[Words, Any]]
        if source.level < 0:
            pieces = ((ids, (self._start[at], self._end[at])) for ids, at in self._chunks())
        else:
            pieces = self._pools[source.level]
        length, batch = source.span.end - source.span.begin, []
        for ids, values in pieces:
            left, right = values[source.child], values[source.child + 1]
            kept = np.flatnonzero(_may_touch(self._params, left, right, level, length))
            kept = kept[self._gone[0, ids[kept]] == 0]
            batch.append((ids[kept], left[kept], right[kept]))
            if sum(len(piece[0]) for piece in batch) >= _CHUNK:
                yield tuple(map(np.concatenate, zip(*batch, strict=True)))  # type: ignore[misc]
                batch = []
        if batch:
            yield tuple(map(np.concatenate, zip(*batch, strict=True)))  # type: ignore[misc]

    def resolve_start(self, windows: Windows) -> Outcome:
        ids = np.flatnonzero(self._exact_start <= windows.ceiling[0, 0])
        records = Records(
            np.zeros(len(ids), np.int32), ids.astype(np.uint32), self._exact_start[ids]
        )
        return self._resolve([records], windows)

    def refine(self, source: Source, level: int, target: Span, ceilings: Singles) -> None:
        ceiling = self._highest(ceilings[0], target.begin + 1, target.end)
        pool = self._pools[level] = []
        for ids, left, right in self._near(source, ceiling):
            span = source.span
            _, values = split(self._params, ids, span, left, right)
            while span != target:
                span = next(c for c in children(self.job.steps, span) if c.end >= target.end)
                left, right = values[span.node % 4], values[span.node % 4 + 1]
                kept = _may_touch(self._params, left, right, ceiling, span.end - span.begin)
                ids = ids[kept]
                _, values = split(self._params, ids, span, left[kept], right[kept])
            pool.append((ids, values))
            self._check_budget(0)

    def release(self) -> None:
        self._pools.clear()

    def sweep(self, source: Source, windows: Windows) -> Outcome:
        floor, high = windows.corridor(self.job)[0][0], windows.ceiling[0]
        first = int(windows.first[0])
        # Without pruning, each path has a span for every step of the window.
        size = (
            2 * _CHUNK if np.isfinite(self._params.reach) else 8 * _CHUNK // max(windows.width, 4)
        )
        found = (
            records
            for near in self._near(source, self._highest(high[-1], first, first + len(high) - 1))
            for at in range(0, len(near[0]), size)
            for records in self._descend(
                source.span, [column[at : at + size] for column in near], first, floor, high
            )
        )
        return self._resolve(found, windows)

    def _descend(
        self, top: Span, paths: list[Any], first: int, floor: Singles, high: Singles
    ) -> Iterator[Records]:
        """Splits every span that may touch the ceiling, a level of the tree at a time."""
        ids, left, right = paths
        last = first + len(high) - 1
        path = np.arange(len(ids))
        sunk = np.full(len(ids), last, np.int32)  # no later step of a path matters
        span = tuple(np.full(len(ids), number, np.int32) for number in top)
        while len(path):
            cuts, values = split(self._params, ids[path], span, left, right)
            cuts = np.stack(cuts)
            begin, end, left, right = cuts[:-1], cuts[1:], values[:-1], values[1:]
            column = np.clip(end - first, 0, last - first)
            level = self._highest(
                high.take(column),
                np.clip(begin + 1, first, first + column) if self.job.moving else 0,
                first + column,
            )
            wanted = (begin < end) & (end >= first)
            under = np.flatnonzero(wanted & (right <= floor.take(column)))
            np.minimum.at(sunk, path[under % len(path)], end.take(under))
            wanted &= begin < sunk[path]

            single = end - begin == 1
            found = np.flatnonzero(wanted & single & (right <= level))
            yield Records(end.take(found), ids[path[found % len(path)]], right.take(found))

            near = _may_touch(self._params, left, right, level, end - begin)
            kept = np.flatnonzero(wanted & ~single & near)
            child, parent = np.divmod(kept, len(path))
            span = (4 * span[0][parent] + child, begin.take(kept), end.take(kept))
            path, left, right = path[parent], left.take(kept), right.take(kept)

    def scan(self, paths: WholePaths, windows: Windows, expected: int, meter: Meter) -> Outcome:
        if isinstance(paths, Bisection):
            return self._resolve(
                self._bisect(paths, paths.corridor(windows, self.job)[0][0]), windows
            )
        (floor,), (ceiling,) = windows.corridor(self.job)
        first_step, found, total = int(windows.first[0]), [], 0

        def visit(worker: int, first: int, tile: NDArray[Any]) -> None:
            nonlocal total
            rows = np.flatnonzero(self._gone[0, first : first + len(tile)] == 0)
            positions = tile[rows, first_step : first_step + windows.width].astype(np.float64)
            positions += self._exact_start[first + rows, None]
            sunk = np.logical_or.accumulate(positions <= floor, axis=1)
            near = positions <= ceiling
            near[:, 1:] &= ~sunk[:, :-1]
            row, column = np.nonzero(near)
            steps, ids = (
                (first_step + column).astype(np.int32),
                (first + rows[row]).astype(np.uint32),
            )
            found.append(Records(steps, ids, positions[near]))
            total += len(steps)
            self._check_budget(total)

        self._each_tile(paths, visit, meter, threads=1)
        return self._resolve(found, windows)

    def _bisect(self, paths: Bisection, limits: Singles) -> Iterator[Records]:
        for ids, chunk in self._chunks():
            living = ids[self._gone[0, chunk] == 0]
            for steps, places, positions in points_within(
                self._params, paths, limits, living, self._start[living]
            ):
                yield Records(steps.astype(np.int32), living[places], positions)

    def _resolve(self, found: Iterable[Records], windows: Windows) -> Outcome:
        pieces, total = [Records(np.empty(0, np.int32), np.empty(0, np.uint32), self._end[:0])], 0
        for piece in found:
            pieces.append(piece)
            total += len(piece.steps)
            self._check_budget(total)
        steps, particles, positions = map(np.concatenate, zip(*pieces, strict=True))
        del pieces
        first, params, outcome = int(windows.first[0]), self._params, Outcome(windows)
        order, past = np.argsort(steps), self.past()
        if past is not None and first:
            positions = rounded_down(positions)
        ends = np.cumsum(np.bincount(steps - first, minlength=windows.width)).tolist()
        for step, (begin, end) in enumerate(zip([0, *ends], ends, strict=False), start=first):
            checkpoint()
            level = before = outcome.absorbed(0)
            hit = order[begin:end]
            if end > begin:
                hit = hit[self._gone[0, particles[hit]] == 0]
                shift, candidates = self._shifts[step], positions[hit]
                shift += 0.0 if past is None else past[0, step]
                if params.implicit:
                    level += _cascade(self.job, candidates, level, shift)
                hit = hit[
                    candidates <= self.job.grid.instant.of_count(level, self.job.particles) + shift
                ]
            is_settled = outcome.settle(0, level, len(hit))
            if is_settled and past is not None:
                remember(self.job.grid, self.job.particles, past[0], step, level)
            if is_settled and len(hit):
                self._gone[0, particles[hit]] = 1
                if self._hit_steps is not None:
                    self._hit_steps[0, particles[hit]] = step
                if level - before > params.avalanche:
                    self._add_profile(positions[hit], before, level, shift)
            if outcome.status[0] != Status.INSIDE:
                break
        return outcome

    def _add_profile(self, positions: Any, before: int, level: int, shift: float) -> None:
        params, scale = self._params, 2**63 // (level - before)
        counts = before + np.array([-(-(i << 59) // scale) for i in range(PROFILE_WORDS)])
        barriers = self.job.grid.instant.of_count(counts, self.job.particles) + shift
        words = np.bincount(np.searchsorted(barriers, positions), minlength=PROFILE_WORDS)
        self._profiles[0, before // int(params.avalanche)] = words

    def tracer(self, paths: Bisection | None, steps: Words) -> Callable[[int, Singles], None]:
        wanted = paths.wanting(steps) if paths else None

        def trace(first: int, out: Singles) -> None:
            ids = np.arange(first, first + len(out), dtype=np.uint32)
            if paths is None or wanted is None:
                size = max(4 * self.tile_points // len(steps), 1)
                for at in range(0, len(ids), size):
                    checkpoint()
                    out[at : at + size] = self._trace_bridges(ids[at : at + size], steps)
                return
            out[:, 0] = self._start[ids]
            for found, places, positions in points_within(
                self._params, paths, wanted[0], ids, self._start[ids]
            ):
                out[places, wanted[1][found]] = positions

        return trace

    def _trace_bridges(self, ids: Words, steps: Words) -> Singles:
        count = len(ids)
        wanted = steps.astype(np.int64)
        # The grid points known so far, and the paths there, for spans that hold a wanted step.
        node, begin, end = np.array([[1], [0], [self.job.steps]])
        left, right = self._start[ids][None], self._end[ids][None]
        out = np.where(wanted[:, None] == 0, left, right)
        while True:
            holds = np.searchsorted(wanted, end) > np.searchsorted(wanted, begin, side="right")
            if not holds.any():
                return out.T
            node, begin, end = node[holds], begin[holds], end[holds]
            span = (node[:, None], begin[:, None], end[:, None])
            paths = np.broadcast_to(ids, (len(node), count))
            cuts, values = split(self._params, paths, span, left[holds], right[holds])
            node = (4 * node + np.arange(4)[:, None]).ravel()
            begin, end = np.ravel(cuts[:-1]), np.ravel(cuts[1:])
            left, right = values[:-1].reshape(-1, count), values[1:].reshape(-1, count)
            order = np.argsort(end)
            at = order[np.minimum(np.searchsorted(end[order], wanted), len(end) - 1)]
            known = end[at] == wanted
            out[known] = right[at[known]]

    def _iterate(self, held: NDArray[Any], law: Distribution, out: Sums) -> None:
        conditional.iterate(self.job, law, held, self.job.shifts()[0], out[0])

    def _spectrum(self, spectrum: Spectrum, first_pair: int, rows: int) -> NDArray[np.complex64]:
        return draws.spectrum(self._params, spectrum.weights, first_pair, rows)

    def _running_sums(self, noise: NDArray[np.complex64]) -> Singles:
        steps, stride = self.job.steps, self.job.stride
        paths = np.zeros((2 * len(noise), steps + 1), np.float32)
        for parity, part in enumerate((noise.real, noise.imag)):
            sums = np.cumsum(part[:, : steps * stride], axis=1, dtype=np.float64)
            paths[parity::2, 1:] = sums[:, stride - 1 :: stride]
        return paths


class NumpyBackend(Backend):
    name = "numpy"
    particle_bytes = 9 + _RECORD_BYTES
    record_bytes = _RECORD_BYTES
    network_batch = _CHUNK
    max_workers = 2  # More would wait for the GIL.

    def open(self, job: Job) -> System:
        return NumpySystem(job)

    def solve_network(self, job: NetworkJob, meter: Meter) -> Failures:
        return solve_network(job, meter)

    def network_bytes(self, steps: int) -> NetworkBytes:
        # Five values on each level of the tree of spans, and the temporaries of a draw or a step.
        return NetworkBytes(particle=5 * 4 * depth(steps) + 128, node=128)

    def describe(self) -> str:
        return f"NumPy {np.__version__}"
