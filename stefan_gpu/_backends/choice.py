"""Estimates whether a GPU could be faster than the cpu backend, for ``backend="auto"``.

No GPU has been timed, so nothing is assumed about its throughput. The work stays on the CPU if
that should finish before a GPU has even got through its fixed costs. The estimates are rough, and
they never change a result.
"""

import math

from .._base.arrays import on_device
from .._base.machine import available_cores, available_memory
from .._model.drivers import Paths
from .._model.network.network import Network, nodes_of
from .._model.problem import Model, Problem, feedback_of, noise_of
from .._model.settings import Settings
from .contract import Backend

# Seconds on one core of the cpu backend with AVX2. The processor of docs/performance.md, which has
# AVX-512, is two to three times as fast.
_BROWNIAN_PARTICLE, _NETWORK_PARTICLE = 3e-7, 5e-7
_SMOOTH_PARTICLE, _ROUGH_PARTICLE = 1e-6, 3e-6  # bisected, with H above and below 1/2
_BROWNIAN_POINT, _BISECTED_POINT = 3e-9, 7e-9  # where every point of a path is made
_DELAY_TERM = 3e-10  # of the sum over earlier steps
# A pruned particle costs that much at 4,096 steps, and 2 to 3 times as much at 64 times as many.
_MEASURED_STEPS, _STEP_EXPONENT = 4096, 0.2
_PARTICLES_A_CORE = 2**14  # A lone run with fewer than these has no work for another thread.

# The fixed costs of a GPU, in seconds. They are estimates from counts of launches and barriers.
GPU_START = 1.0  # to import CuPy, create a context and pass the self-check
_GPU_BATCH = 5e-3  # for the launches and copies of one run, or one batch of replicates
_GPU_STEP = 5e-6  # for a step that must wait for the one before it
_BATCH_REPLICATES, _BATCH_STEPS = 2**8, 2**21  # the most that one task of a study holds


def most_saved_by_gpu(problem: Model, settings: Settings, replicates: int, cpu: Backend) -> float:
    """Estimate the most seconds that a GPU which has already started could save.

    The result is zero or less if the CPU should be faster. It is infinite if the work must go to a
    GPU whenever there is one.
    """
    if isinstance(problem, Problem):
        noise = noise_of(problem)
        if settings.times is not None:
            return 0.0  # Uneven grids are solved on the host in any case.
        if noise.uses_fft:
            return math.inf  # These counts depend on the backend, so size must not choose it.
        if isinstance(problem.driver, Paths) and on_device(problem.driver.array):
            return math.inf
        if not _fits_on_cpu(problem, settings, cpu):
            return math.inf
        if not noise.has_law:
            return 0.0  # A CPU can scan a path faster than it can send it to a GPU.
    return _cpu_seconds(problem, settings, replicates) - _gpu_delays(problem, settings, replicates)


def _fits_on_cpu(problem: Problem, settings: Settings, cpu: Backend) -> bool:
    """Tell whether memory is ample. The CPU may hold whole paths where a GPU holds a window."""
    if not settings.is_conditional:
        return True
    needed = settings.particles * cpu.path_bytes(noise_of(problem), settings.steps)
    return 2 * needed <= min(settings.max_memory or math.inf, available_memory())


def _has_delay(problem: Model) -> bool:
    return isinstance(problem, Problem) and feedback_of(problem).delay is not None


def _particle_seconds(problem: Model, settings: Settings) -> float:
    """Estimate the time that one core takes for one particle or conditional path."""
    if isinstance(problem, Network):
        particle, point = _NETWORK_PARTICLE, _BROWNIAN_POINT
    elif (noise := noise_of(problem)).is_brownian:
        particle, point = _BROWNIAN_PARTICLE, _BROWNIAN_POINT
    else:
        particle = _SMOOTH_PARTICLE if noise.hurst >= 0.5 else _ROUGH_PARTICLE
        point = _BISECTED_POINT
    if settings.is_conditional or not settings.prune:
        return point * settings.steps
    return particle * math.pow(settings.steps / _MEASURED_STEPS, _STEP_EXPONENT)


def _cpu_seconds(problem: Model, settings: Settings, replicates: int) -> float:
    particles = settings.particles * (len(nodes_of(problem)) if isinstance(problem, Network) else 1)
    cores = min(settings.threads or available_cores(), available_cores())
    each = _particle_seconds(problem, settings)
    pieces = particles * each / (_PARTICLES_A_CORE * _BROWNIAN_PARTICLE)
    seconds = replicates * particles * each / min(cores, replicates * max(pieces, 1))
    if _has_delay(problem):  # One thread sums the past of each replicate.
        seconds += replicates * _DELAY_TERM * settings.steps**2 / 2 / min(cores, replicates)
    return seconds


def _gpu_delays(problem: Model, settings: Settings, replicates: int) -> float:
    """Estimate the seconds that even an arbitrarily wide GPU would take."""
    steps = settings.steps
    batches = math.ceil(replicates * max(1 / _BATCH_REPLICATES, min(steps / _BATCH_STEPS, 1)))
    if _has_delay(problem):
        # One block sums the past of a replicate, which is taken to be no faster than one core.
        return batches * (_GPU_BATCH + _GPU_STEP * steps + _DELAY_TERM * steps**2 / 2)
    if isinstance(problem, Problem) and not settings.is_conditional:
        steps = min(steps, settings.particles)  # The steps that absorb nobody are skipped.
    return batches * (_GPU_BATCH + _GPU_STEP * steps)
