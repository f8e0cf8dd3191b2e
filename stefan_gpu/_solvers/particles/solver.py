"""Systems of n particles: their memory, and the method for their driver."""

from functools import cache

import numpy as np

from ..._backends.contract import System
from ..._backends.paths import WholePaths
from ..._base.progress import Meter
from ..._base.types import Absorbed, Counts
from ..._model.laws import Law
from ..._model.problem import law_of
from ..._results.cascades import from_profiles
from ..._results.jumps import Verdict, judge, with_large_steps
from ..._results.runs import Density
from ..density import DensityRequest
from ..paths.plans import whole_paths
from ..solver import POINTS_A_PARTICLE, Footprint, Solver
from .corridor.corridor import solve_in_corridor
from .march.march import march

_HIT_STEP_BYTES = 4
_GIVEN_POSITION_BYTES = 8
# Bytes a particle that leave room for every pool of a march, and for a wide corridor.
_MARCH_COMFORT, _CORRIDOR_COMFORT = 128, 2048
_LEAST_COMFORT = 2**16  # particles: the buffers of a smaller system are no smaller
_BISECTED_COST = 4  # Brownian particles


class ParticleSolver(Solver):
    noun, keeps_particles = "particles", True

    def counts(self, system: System, meter: Meter) -> Counts:
        paths: WholePaths | None = whole_paths(self.problem, system.job)
        if paths is None:
            hits = march(system, meter)
        else:
            hits = solve_in_corridor(self.problem, self.backend, system, paths, meter)
        meter(1.0)
        return system.job.counted(hits)

    def solve(self, system: System, meter: Meter) -> tuple[Counts, list[Verdict]]:
        job, n = system.job, system.job.particles
        absorbed = self.counts(system, meter)
        profiles, verdicts = cache(system.profiles), [Verdict()] * len(absorbed)
        for row in with_large_steps(absorbed, n):
            counts, cascades = absorbed[row], {}
            if job.scheme == "implicit":
                cascades = from_profiles(counts, profiles()[row], n)
            common = job.felt_path(row)
            verdicts[row] = judge(self.problem, counts / n, n, job.scheme, cascades, common)
        return absorbed, verdicts

    def density(self, system: System, absorbed: Absorbed, request: DensityRequest) -> Density:
        job, edges = system.job, request.edges / system.job.unit
        edges[-1] = np.nextafter(edges[-1], np.inf)  # The last bin holds its upper edge too.
        counts = system.histogram(whole_paths(self.problem, job), request.steps, edges)
        shares = counts / job.particles
        return request.density(shares[:, 1:-1], shares.sum(axis=1))

    def batch_size(self) -> int:
        return self.backend.batch_particles(self.noise) // self.settings.particles

    def comfortable_bytes(self) -> int:
        each = _MARCH_COMFORT if self.noise.is_brownian else _CORRIDOR_COMFORT
        return each * max(self.settings.particles, _LEAST_COMFORT)

    def _footprint(self, keep_steps: bool) -> Footprint:
        each = self.backend.particle_bytes
        if keep_steps:
            each += _HIT_STEP_BYTES
        if law_of(self.problem).positions is not None:
            each += _GIVEN_POSITION_BYTES
        return Footprint(0, each)

    def _cost(self) -> float:
        if self.noise.is_brownian:
            return 1
        if self.noise.is_local:
            return _BISECTED_COST
        return self.settings.steps * self.settings.stride / POINTS_A_PARTICLE

    def _starts(self) -> Law:
        return law_of(self.problem)
