"""Conditional sampling: only the paths are drawn, and the initial position is integrated out."""

import numpy as np

from ..._backends.contract import System
from ..._backends.job import distribution
from ..._backends.paths import WholePaths
from ..._base.progress import Meter
from ..._base.types import Floats
from ..._model.drivers import Driver, Paths
from ..._model.problem import Problem, law_of
from ..._results.cascades import Cascade
from ..._results.jumps import Verdict, judge
from ..._results.runs import Density
from ..density import DensityRequest
from ..particles.history import counted


def path_bytes(driver: Driver, steps: int) -> int:
    """A path is held whole, with its state in the iteration."""
    return (8 if isinstance(driver, Paths) else 4) * (steps + 1) + 64


def solve_conditionally(
    problem: Problem, system: System, paths: WholePaths | None, meter: Meter
) -> tuple[Floats, list[Verdict]]:
    """The expected counts, of shape (replicates, steps + 1), and their jumps."""
    job, law = system.job, distribution(law_of(problem), system.job.unit)
    hits, seeds, growths = np.moveaxis(system.integrate(paths, law, meter) / law.total, 2, 0)
    meter(1.0)
    absorbed, n = counted(job, hits), job.particles
    # A path weighs only the mass that a cascade can sweep, so a smooth law has few avalanches.
    particles = n / law_of(problem).table.most_mass(problem.alpha * n ** (-1 / 3))
    verdicts = []
    for row, counts in enumerate(absorbed / n):
        large = np.flatnonzero(np.diff(counts, prepend=0) > particles ** (-1 / 3)).tolist()
        cascades = {step: Cascade(seeds[row, step] / n, growths[row, step] / n) for step in large}
        verdicts.append(
            judge(problem, counts, particles, job.scheme, cascades, job.common_path(row))
        )
    return absorbed, verdicts


def smooth_density(
    problem: Problem,
    system: System,
    paths: WholePaths | None,
    absorbed: Floats,
    request: DensityRequest,
) -> Density:
    """Each path carries the part of the law that lies above the highest it has had to clear."""
    job, cdf = system.job, law_of(problem).table.cdf
    barriers = job.params.alpha * absorbed / job.particles + job.shifts()[0]
    above = np.zeros((len(request.steps), len(request.edges) + 1))
    # An atom on an edge lies in the bin above, but for the last.
    edges = np.concatenate(
        [[-np.inf], np.nextafter(request.edges[:-1], -np.inf), request.edges[-1:]]
    )
    for _, z in system.positions(paths, np.arange(job.steps + 1, dtype=np.uint32)):
        z[:, 0] = 0.0
        levels = np.maximum.accumulate(barriers - z, axis=1) * job.unit
        z += job.common_at(np.arange(job.steps + 1, dtype=np.uint32))
        for row, step in enumerate(request.steps):
            lowest = np.maximum(edges - job.unit * z[:, step, None], levels[:, step, None])
            above[row] += (1 - cdf(lowest)).sum(axis=0) / job.particles
    return request.density(-np.diff(above[:, 1:]), above[:, 0])
