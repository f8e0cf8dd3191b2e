"""From a driver to the paths that a backend takes."""

from ..._backends.job import Job
from ..._backends.paths import WholePaths
from ..._model.drivers import Brownian, FractionalBrownian, Paths
from ..._model.problem import Problem
from . import bisection, circulant


def whole_paths(problem: Problem, job: Job) -> WholePaths | None:
    driver = problem.driver
    if isinstance(driver, Brownian):
        return None
    if isinstance(driver, FractionalBrownian):
        if driver.method == "bisection":
            return bisection.plan(driver, problem.horizon, job.steps, job.unit, job.prunes)
        return circulant.spectrum(driver, problem.horizon, job.steps * job.stride, job.unit)
    assert isinstance(driver, Paths)
    first = int(job.params.first_replicate) * job.particles
    return driver.array[first : first + job.replicates * job.particles, :: job.stride]
