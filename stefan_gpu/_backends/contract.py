"""What the solvers ask of a backend."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .._base.arrays import on_host
from .._base.errors import BackendError
from .._base.machine import available_memory
from .._base.progress import Meter
from .._base.types import Counts, Floats, Singles, Sums, Words
from .._model.noise import Noise
from . import boundary
from .job import Distribution, Job, Quantiles
from .network.job import Failures, NetworkBytes, NetworkJob
from .paths import WholePaths, is_traced
from .spans import Source, Span
from .window import Outcome, Windows

_SMALL_ARRAYS = 2**16  # bytes
_WHOLE_PATH_STEP_BYTES = 64  # for a transform, its sums and a window over the whole grid


class System(ABC):
    """The particles of a job. Creating one draws both ends of every path.

    An operation that runs out of memory raises MemoryError and absorbs nobody.
    """

    tile_points: int  # in a batch of transforms or paths

    def __init__(self, job: Job) -> None:
        self.job = job

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        # A traceback would otherwise keep arrays and threads alive.
        vars(self).clear()

    def past(self) -> Floats | None:
        """With a delay: what the resolved steps add to each replicate's boundary at each step."""
        return None

    def place(self, windows: Windows) -> Windows:
        """Finds where their floors and ceilings stand. Windows must be placed before their use."""
        job, counts = self.job, (windows.low, windows.high)
        bounds = boundary.over_windows(job.grid, job.particles, self.past(), windows.first, *counts)
        windows.floor[:], windows.ceiling[:] = bounds
        return windows

    def highest(self, counts: Counts, first: Counts, last: int) -> Singles:
        """The most that the boundary can be up to step `last`, if the counts stay under these."""
        return boundary.highest(self.job.grid, self.job.particles, self.past(), counts, first, last)

    @abstractmethod
    def resolve_start(self, windows: Windows) -> Outcome:
        """Resolves step 0."""

    @abstractmethod
    def refine(self, source: Source, level: int, target: Span, ceilings: Singles) -> None:
        """Fills the pool at `level` with the living Brownian paths that may touch each
        replicate's ceiling during `target`. A negative ceiling skips that replicate."""

    @abstractmethod
    def release(self) -> None:
        """Frees every pool."""

    @abstractmethod
    def sweep(self, source: Source, windows: Windows) -> Outcome:
        """Resolves windows inside the source's span, on Brownian paths."""

    def march(self, hits: Counts, meter: Meter) -> int:
        """Fills in the steps after the first on Brownian paths, if it can make its own guesses.

        Returns the first step that is left to the caller's windows.
        """
        return 1

    @abstractmethod
    def scan(self, paths: WholePaths, windows: Windows, expected: int, meter: Meter) -> Outcome:
        """Resolves windows in one pass over whole paths. `expected` estimates the records."""

    @abstractmethod
    def tiles(self, paths: WholePaths | None, steps: Words) -> Iterator[tuple[int, Any]]:
        """The first replicate's paths, where the backend keeps them: each first particle and tile.

        Traced paths come as X_0 + Z at sorted `steps`, and others as Z at every step.
        """

    def positions(self, paths: WholePaths | None, steps: Words) -> Iterator[tuple[slice, Floats]]:
        """X_0 + Z at sorted steps on the host, with the particles of each tile."""
        starts: Any = self.job.start
        if not is_traced(paths) and isinstance(starts, Quantiles):
            starts = self.starts()
        for first, tile in self.tiles(paths, steps):
            batch, values = slice(first, first + len(tile)), on_host(tile)
            if not is_traced(paths):
                values = values[:, steps].astype(np.float64) + starts[batch, None]
            yield batch, values.astype(np.float64, copy=False)

    @abstractmethod
    def integrate(self, paths: WholePaths | None, law: Distribution, meter: Meter) -> Sums:
        """Solves with X_0 integrated out.

        For each replicate and step it gives the sum, trigger and growth of kernels/conditional.h.
        """

    @abstractmethod
    def histogram(self, paths: WholePaths | None, steps: Words, edges: Floats) -> Counts:
        """At each step, column j counts the living whose X_0 + Z + C has j edges at or under it."""

    @abstractmethod
    def starts(self) -> Singles:
        """The first replicate's initial positions."""

    @abstractmethod
    def profiles(self) -> Words:
        """Those of the large steps, as kernels/cascade.h lays them out."""

    @abstractmethod
    def hit_steps(self) -> NDArray[np.int32]:
        """The step at which each of the first replicate's particles hit, or -1."""


class Backend(ABC):
    name: str
    # Bytes a particle with which any run completes, and bytes a recorded point.
    particle_bytes: int
    record_bytes: int
    thread_bytes = 2**16  # what each further thread may hold in half-empty buffers
    max_workers = 2**12  # jobs that gain from running side by side, in threads
    # Whether a batch of small conditional replicates is one quick call. A GPU needs hundreds of
    # launches for it, and NumPy a loop over the steps of each replicate.
    integrates_in_one_call = False
    network_batch: int  # particles of several replicates of a network that are worth one job

    @abstractmethod
    def open(self, job: Job) -> System: ...

    @abstractmethod
    def solve_network(self, job: NetworkJob, meter: Meter) -> Failures:
        """Find the step at which each particle of each replicate fails."""

    @abstractmethod
    def network_bytes(self, steps: int) -> NetworkBytes:
        """Return the memory with which one system of a network is sure to complete."""

    @abstractmethod
    def describe(self) -> str: ...

    def lone_paths(self, job: Job, paths: WholePaths | None) -> Floats:
        """For a job of one particle: X_0 + Z at every step, in a row for each replicate."""
        rows, every_step = [], np.arange(job.steps + 1, dtype=np.uint32)
        for replicate in range(job.replicates):
            with self.open(job.only(replicate)) as system:
                ((_, values),) = system.positions(paths, every_step)
            rows.append(values[0])
        return np.array(rows)

    def free_memory(self) -> int:
        return available_memory()

    def fixed_bytes(self, noise: Noise, steps: int) -> int:
        """What a run takes from its budget whatever the number of particles."""
        if noise.is_brownian:
            return _SMALL_ARRAYS
        return _SMALL_ARRAYS + _WHOLE_PATH_STEP_BYTES * steps

    def batch_particles(self, noise: Noise) -> int:
        """How many particles of several replicates are worth solving as one job."""
        return 0

    def batch_points(self, noise: Noise) -> int:
        """The same for the points of paths whose initial positions are integrated out."""
        return 0

    def path_bytes(self, noise: Noise, steps: int) -> int:
        """What it holds of such a path: all of it in float32, or in float64 if it is the user's."""
        return (4 if noise.has_law else 8) * (steps + 1)

    def current(self) -> int:
        """The calling thread's device."""
        return 0

    def devices(self) -> Sequence[int]:
        return ()

    def use(self, device: int) -> None:  # noqa: B027
        """Makes it the calling thread's device, or raises BackendError."""

    @contextmanager
    def using(self, device: int) -> Iterator[None]:
        previous = self.current()
        self.use(device)
        try:
            yield
        finally:
            with suppress(BackendError):  # Another process may hold that one.
                self.use(previous)

    def translating(self) -> AbstractContextManager[Any]:
        """Turns the errors of the backend's libraries into ours."""
        return nullcontext()
