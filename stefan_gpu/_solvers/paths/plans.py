"""From a driver to the paths that a backend takes."""

from ..._backends.job import Job
from ..._backends.paths import WholePaths
from ..._backends.sampled import sampled_paths
from ..._model.noise import SampledNoise
from ..._model.problem import Problem, noise_of
from . import bisection, circulant


def whole_paths(problem: Problem, job: Job) -> WholePaths | None:
    """None stands for Brownian paths, which need no plan."""
    noise = noise_of(problem)
    match noise.method:
        case "bridge":
            return None
        case "bisection":
            return bisection.plan(noise, problem.horizon, job.steps, job.unit, job.prunes)
        case "circulant":
            return circulant.spectrum(noise, problem.horizon, job.steps * job.stride, job.unit)
        case "sampled":
            assert isinstance(noise, SampledNoise)
            return sampled_paths(noise.sampler, problem.horizon, job)
        case _:
            first = int(job.params.first_replicate) * job.particles
            return noise.rows(first, job.replicates * job.particles, job.stride)
