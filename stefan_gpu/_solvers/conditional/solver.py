"""The loss as a mean over paths of the initial law's CDF, iterated at each step from below."""

import numpy as np

from ..._backends.contract import System
from ..._backends.job import Distribution, Job, distribution
from ..._backends.numpy.conditional import GIVEN_UP, iterate
from ..._base.arrays import on_host
from ..._base.progress import Meter
from ..._base.types import Absorbed, Floats, Sums
from ..._model.laws import Law
from ..._model.problem import feedback_of, law_of
from ..._results.cascades import Cascade
from ..._results.jumps import Verdict, judge, with_large_steps
from ..._results.runs import Density
from ..density import DensityRequest
from ..paths.plans import whole_paths
from ..solver import POINTS_A_PARTICLE, Footprint, Solver

STATE_BYTES = 88  # a path: its ends, its level and its place in the lists of the iteration
_ROW_BYTES = 40  # a cell of the law's table, or a step's shift and sums
_PADDING_PATHS = 80  # the gap between the rows in which the host holds the paths
_TILE_PATHS = 2**10  # that may be held a second time while they are made


class ConditionalSolver(Solver):
    noun, advice, keeps_particles = "paths", ", so use more replicates of fewer", False

    def solve(self, system: System, meter: Meter) -> tuple[Floats, list[Verdict]]:
        problem, job, n = self.problem, system.job, system.job.particles
        law = distribution(law_of(problem), job.unit, feedback_of(problem).shape.table)
        hits, triggers, growths = np.moveaxis(self._sums(system, law, meter) / law.total, 2, 0)
        meter(1.0)
        absorbed = job.counted(hits)
        # A path weighs only the mass that a cascade can sweep, so a smooth law has few avalanches.
        swept = feedback_of(problem).typical().distance(n ** (-1 / 3))
        particles = n / law_of(problem).table.most_mass(swept)
        verdicts = [Verdict()] * len(absorbed)
        times = None if self.settings.times is None else np.array(self.settings.times)
        for row in with_large_steps(absorbed * (particles / n), particles):
            loss = absorbed[row] / n
            large = np.flatnonzero(np.diff(loss, prepend=0) > particles ** (-1 / 3)).tolist()
            cascades = {k: Cascade(triggers[row, k] / n, growths[row, k] / n) for k in large}
            common = job.felt_path(row)
            verdicts[row] = judge(problem, loss, particles, job.scheme, cascades, common, n, times)
        return absorbed, verdicts

    def _sums(self, system: System, law: Distribution, meter: Meter) -> Sums:
        """The sum, the trigger and the growth of each replicate at each step."""
        sums = system.integrate(whole_paths(self.problem, system.job), law, meter)
        for row in np.flatnonzero(sums[:, -1, 0] == GIVEN_UP).tolist():
            self._solve_crawl(system.job, row, law, sums[row])
        return sums

    def _solve_crawl(self, job: Job, row: int, law: Distribution, out: Sums) -> None:
        """A replicate that the kernels gave up: the same paths, iterated on the host with leaps."""
        alone, every_step = job.only(row), np.arange(job.steps + 1, dtype=np.uint32)
        held = np.zeros((job.steps + 1, job.particles), np.float32 if self.noise.has_law else float)
        with self.backend.open(alone) as system:
            for first, tile in system.tiles(whole_paths(self.problem, alone), every_step):
                held[1:, first : first + len(tile)] = on_host(tile)[:, 1:].T
        iterate(alone, law, held, alone.shifts()[0], out)

    def density(self, system: System, absorbed: Absorbed, request: DensityRequest) -> Density:
        """Each path carries the part of the law that lies above the highest it has had to clear."""
        job, cdf = system.job, law_of(self.problem).table.cdf
        every_step = np.arange(job.steps + 1, dtype=np.uint32)
        barriers = job.feedback.boundary(absorbed / job.particles) + job.shifts()[0]
        above = np.zeros((len(request.steps), len(request.edges) + 1))
        # An atom on an edge lies in the bin above, but for the last.
        edges = np.concatenate(
            [[-np.inf], np.nextafter(request.edges[:-1], -np.inf), request.edges[-1:]]
        )
        for _, z in system.positions(whole_paths(self.problem, job), every_step):
            z[:, 0] = 0.0
            levels = np.maximum.accumulate(barriers - z, axis=1) * job.unit
            z += job.common_at(every_step)
            for row, step in enumerate(request.steps):
                lowest = np.maximum(edges - job.unit * z[:, step, None], levels[:, step, None])
                above[row] += (1 - cdf(lowest)).sum(axis=0) / job.particles
        return request.density(-np.diff(above[:, 1:]), above[:, 0])

    def batch_size(self) -> int:
        return (
            self.backend.batch_points(self.noise) // self.settings.steps // self.settings.particles
        )

    def comfortable_bytes(self) -> int:
        return 2 * self._path_bytes() * (self.settings.particles + _TILE_PATHS)

    def _path_bytes(self) -> int:
        return self.backend.path_bytes(self.noise, self.settings.steps) + STATE_BYTES

    def _footprint(self, keep_steps: bool) -> Footprint:
        rows = self.settings.steps + len(law_of(self.problem).table.knots)
        each = self._path_bytes()
        return Footprint(_ROW_BYTES * rows + _PADDING_PATHS * each, each)

    def _cost(self) -> float:
        return self.settings.steps * self.settings.stride / POINTS_A_PARTICLE

    def _starts(self) -> Law:
        return Law(0.0)
