"""The compiled backend: a thin caller of kernels/cpu."""

import importlib
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.errors import BackendError
from .._base.machine import available_cores
from .._base.progress import Meter
from .._base.types import Counts, Floats, Singles, Sums, Words
from .._model.noise import Noise
from .contract import Backend
from .host import HostSystem
from .job import Distribution, Job, Quantiles
from .network.job import Failures, NetworkBytes, NetworkJob
from .paths import Bisection, Spectrum, WholePaths, is_traced
from .spans import Source, Span, depth
from .window import Outcome, Windows

SMALL_SYSTEM = 2**13  # particles that a thread takes down the tree of spans together
# Beyond so many particles Python's guesses take no share of the time, and they save memory.
_ROOMY_SYSTEM = 2**25
_LEAF_BYTES = 2 * 17 * 4  # a conditional Brownian path: two leaves of its points,
_ANCESTOR_BYTES = 21  # and five points on each level above them
SHARD_PARTICLES = 2**12  # of each node of a network, which pay for a thread of their own
# In each pool of kernels/cpu/network_pools.h, a path has seven words. A node has a group and two
# words, in vectors that may be half empty.
_POOL_PATH_BYTES, _POOL_NODE_BYTES = 28, 80


def _or_empty(array: NDArray[Any] | None, dtype: type) -> NDArray[Any]:
    return np.empty(0, dtype) if array is None else array


def _packed(law: Distribution) -> tuple[Any, ...]:
    return law.cells.view(np.uint8), law.guides, float(law.total), law.guide_low, law.guide_scale


class CpuSystem(HostSystem):
    tile_points = 2**18

    def __init__(self, job: Job, native: Any, instruction_set: str) -> None:
        super().__init__(job, native.PADDING)
        self._native = native
        addresses = {name: table.ctypes.data for name, table in self._tables.items()}
        self._engine = native.System(
            job.packed(addresses),
            instruction_set,
            self._start,
            self._end,
            _or_empty(self._given, np.float64),
            self._gone,
            _or_empty(self._hit_steps, np.int32),
            self._profiles,
            job.threads,
            self._spare,
        )
        self._engine.draw(*(job.start if isinstance(job.start, Quantiles) else ()))

    def resolve_start(self, windows: Windows) -> Outcome:
        outcome = Outcome(windows)
        self._engine.resolve_start(windows.rows, outcome.rows)
        return outcome

    def refine(self, source: Source, level: int, target: Span, ceilings: Singles) -> None:
        self._engine.refine(*source, level, target, ceilings)

    def release(self) -> None:
        self._engine.release()

    def sweep(self, source: Source, windows: Windows) -> Outcome:
        outcome = Outcome(windows)
        self._engine.sweep(*source, windows.rows, outcome.rows)
        return outcome

    def march(self, hits: Counts, meter: Meter) -> int:
        job = self.job
        if self.past() is not None:
            return 1
        if job.replicates > 1 and job.particles <= SMALL_SYSTEM:
            self._engine.march_small(hits)
            return job.steps + 1
        if job.replicates == 1 and job.common is None and job.particles <= _ROOMY_SYSTEM:
            return int(self._engine.march_large(hits, meter))
        return 1

    def lone_bridges(self) -> Floats:
        out = np.empty((self.job.replicates, self.job.steps + 1), np.float32)
        self._engine.trace_lone(out)
        return out.astype(np.float64)

    def scan(self, paths: WholePaths, windows: Windows, expected: int, meter: Meter) -> Outcome:
        outcome = Outcome(windows)
        if isinstance(paths, Bisection):
            limits = paths.corridor(windows, self.job)
            self._engine.bisect(
                paths.filters.tobytes(), paths.factor, *limits, windows.rows, outcome.rows, meter
            )
            return outcome
        corridor = [bound[0] for bound in windows.corridor(self.job)]

        def visit(worker: int, first: int, tile: NDArray[Any]) -> None:
            self._engine.scan(worker, windows.rows, first, tile, *corridor)

        try:
            self._engine.open_buckets(windows.width)
            self._each_tile(paths, visit, meter, self.job.threads)
            self._engine.resolve_buckets(windows.rows, outcome.rows)
        finally:
            self._engine.drop_buckets()
        return outcome

    def tracer(self, paths: Bisection | None, steps: Words) -> Callable[[int, Singles], None]:
        if paths is None:
            return partial(self._engine.trace, steps)
        return partial(
            self._engine.trace_bisected,
            paths.filters.tobytes(),
            paths.factor,
            *paths.wanting(steps),
        )

    def integrate(self, paths: WholePaths | None, law: Distribution, meter: Meter) -> Sums:
        if not is_traced(paths):
            return super().integrate(paths, law, meter)
        job = self.job
        out = np.empty((job.replicates, job.steps + 1, 3), np.uint64)
        if paths is None:
            self._engine.integrate_bridges(_packed(law), job.shifts(), out)
        else:
            batch_bytes = job.replicates * job.particles * job.steps * paths.factor.itemsize
            side_by_side = job.replicates > 1 and batch_bytes <= self._spare
            plan = paths.filters.tobytes(), paths.factor, side_by_side
            self._engine.integrate_bisected(_packed(law), *plan, job.shifts(), out)
        return out

    def _iterate(self, held: NDArray[Any], law: Distribution, out: Sums) -> None:
        # An argument that needs converting would let nanobind round float64 paths as well.
        self._engine.integrate(_packed(law), held, self.job.shifts(), out)

    def _spectrum(self, spectrum: Spectrum, first_pair: int, rows: int) -> NDArray[np.complex64]:
        # The FFT reads several rows at once. Without a gap they would share cache sets.
        out = np.empty((rows, spectrum.length + 24), np.complex64)[:, : spectrum.length]
        self._engine.spectrum(first_pair, spectrum.weights, out)
        return out

    def _running_sums(self, noise: NDArray[np.complex64]) -> Singles:
        paths = np.empty((2 * len(noise), self.job.steps + 1), np.float32)
        self._native.accumulate(noise, self.job.stride, paths)
        return paths


class CpuBackend(Backend):
    name = "cpu"
    particle_bytes = 24
    record_bytes = 12
    integrates_in_one_call = True
    network_batch = 2**17

    def __init__(self, instruction_set: str | None = None) -> None:
        try:
            self.native = importlib.import_module("stefan_gpu._native")
        except ImportError as error:
            raise BackendError(
                f"the compiled extension is missing ({error}): install a C++17 compiler "
                "(g++ or clang++), then reinstall stefan-gpu with pip's --no-cache-dir"
            ) from None
        usable = self.native.instruction_sets()
        self.instruction_set = instruction_set or os.environ.get("STEFAN_GPU_SIMD") or usable[0]
        if self.instruction_set not in usable:
            raise BackendError(
                f"STEFAN_GPU_SIMD must be one of {', '.join(usable)} on this processor, "
                f"got {self.instruction_set!r}"
            )

    def open(self, job: Job) -> CpuSystem:
        return CpuSystem(job, self.native, self.instruction_set)

    def solve_network(self, job: NetworkJob, meter: Meter) -> Failures:
        failures, tables = Failures.none(job.shape), job.tables()
        network = job.packed({name: table.ctypes.data for name, table in tables.items()})
        shards = 1  # Threads take whole replicates if there are enough of those.
        if job.replicates < job.threads:
            shards = max(min(job.threads, job.layout.particles // SHARD_PARTICLES), 1)
        threads = shards if shards > 1 else min(job.threads, job.replicates)
        self.native.solve_networks(
            job.params().tobytes(), network, self.instruction_set, threads, shards, *failures, meter
        )
        return failures

    def network_bytes(self, steps: int) -> NetworkBytes:
        pools = depth(steps) + 2  # one of whole paths, one for each level, and one for a step
        # A particle also has the step and the value of its failure, and may be sorted once.
        return NetworkBytes(_POOL_PATH_BYTES * pools + 8 + 12, _POOL_NODE_BYTES * (pools + 1))

    def lone_paths(self, job: Job, paths: WholePaths | None) -> Floats:
        if paths is not None:
            return super().lone_paths(job, paths)
        with self.open(job) as system:
            return system.lone_bridges()

    def describe(self) -> str:
        return f"{self.instruction_set}, {available_cores()} threads"

    def batch_particles(self, noise: Noise) -> int:
        return 2**20 if noise.is_local else 0

    def batch_points(self, noise: Noise) -> int:
        return 2**25 if noise.is_local else 0

    def path_bytes(self, noise: Noise, steps: int) -> int:
        if not noise.is_brownian:
            return super().path_bytes(noise, steps)
        return _LEAF_BYTES + _ANCESTOR_BYTES * depth(steps)
