"""Brings a system's paths to the host, a batch of particles at a time."""

from collections.abc import Iterator

import numpy as np

from .._backends.contract import Backend, Spectrum, System, tile_size
from .._backends.job import Quantiles
from .._base.types import Floats, Words
from .._model.drivers import Brownian, on_host
from .._model.problem import Problem
from .particles import whole_paths


def positions(
    problem: Problem, system: System, backend: Backend, steps: Words
) -> Iterator[tuple[slice, Floats]]:
    """X_0 + Z at sorted steps for the first replicate, with the particles of each batch."""
    job = system.job
    if isinstance(problem.driver, Brownian):
        size = max(1, 8 * backend.tile_points // len(steps) // 2)
        for first in range(0, job.particles, size):
            count = min(size, job.particles - first)
            traced = system.trace(first, count, steps)
            yield slice(first, first + count), np.multiply(traced, job.unit, dtype=np.float64)
        return

    paths = whole_paths(problem, job)
    starts = system.starts() if isinstance(job.start, Quantiles) else job.start
    size = tile_size(paths, job.steps, backend.tile_points)
    for tile, first in enumerate(range(0, job.particles, size)):
        batch = slice(first, min(first + size, job.particles))
        z = system.fractional_paths(paths, tile) if isinstance(paths, Spectrum) else paths[batch]
        yield batch, (on_host(z)[:, steps].astype(np.float64) + starts[batch, None]) * job.unit
