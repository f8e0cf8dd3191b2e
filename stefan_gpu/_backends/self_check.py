"""The known-answer checks. Each kernel is in one, which a device passes before using it."""

from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.arrays import on_host
from .._base.errors import BackendError, one_line
from .._base.progress import silent
from .._base.types import Floats, Words
from .._model.densities import TabulatedDensity
from .._model.laws import Law
from .._model.network.network import Network
from .._model.problem import Problem, feedback_of, law_of, noise_of
from .._model.settings import Settings
from .contract import Backend, System
from .cuda.backend import CudaBackend
from .cuda.conditional import WINDOW_STEPS
from .cuda.device import Limits
from .cuda.small_march import suits_small_march
from .cuda.system import CudaSystem
from .job import Distribution, Job, distribution, make_job
from .network.job import NetworkJob
from .network.layout import layout_of
from .numpy import draws
from .numpy.system import NumpyBackend
from .paths import FILTERS, Bisection, Spectrum, WholePaths
from .spans import Source, Span, children
from .window import Windows

# Counter, key and output, as published with Random123.
PHILOX_ANSWERS = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8],
        [*[0xFFFFFFFF] * 6, 0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD],
        [
            *(0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344, 0xA4093822, 0x299F31D0),
            *(0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
        ],
    ],
    np.uint32,
)


def _check_device_draws(backend: CudaBackend) -> None:
    device, count = backend.device(2**20), len(PHILOX_ANSWERS)
    words, normals = device.empty((count, 4)), device.empty((count, 4), np.float32)
    inputs = device.upload(PHILOX_ANSWERS[:, :6])
    device.launch(
        "philox_normals", (1,), 32, inputs=inputs, count=count, words=words, normals=normals
    )
    if not np.array_equal(words.get(), PHILOX_ANSWERS[:, 6:]):
        raise ArithmeticError("Philox gave wrong bits")
    if not np.array_equal(normals.get(), draws.normal(PHILOX_ANSWERS[:, 6:].copy())):
        raise ArithmeticError("the normals were rounded differently")


Answers = list[NDArray[Any]]
_PARTICLES = 601
_PATHS = 300  # of a conditional run: more than one block of a GPU takes
_PROBLEM = Problem(1.5, TabulatedDensity([0, 0.1, 2], [0, 1, 0]), 0.03)
# Under these limits a GPU divides the work of a check as it divides that of the largest runs.
_SMALL_LAUNCHES = Limits(points=2**11, turns=40, always_wide=True)
_BATCH = 2  # replicates
_BATCH_PARTICLES, _FEW_PATHS = 150, 20


def _job(
    steps: int, problem: Problem = _PROBLEM, particles: int = _PARTICLES, replicates: int = 1
) -> Job:
    """Make a job with a common path, and with a blow-up that is a crowded step."""
    return make_job(
        problem,
        Settings(particles, steps, seed=2**63 + 1),
        common=0.01 * np.sin(np.arange(replicates * (steps + 1))).reshape(replicates, -1),
        replicates=replicates,
        keep_steps=True,
        crowd=particles // 2,
    )


def _window(system: System, first: int, steps: int, absorbed: ArrayLike = 0) -> Windows:
    high = np.full((system.job.replicates, steps), system.job.particles)
    return system.place(Windows(first, steps, absorbed, np.reshape(absorbed, (-1, 1)), high))


def _check_batch(backend: Backend, job: Job, solve: Callable[[System], Answers]) -> None:
    """Check that a GPU solves several replicates at once, in small launches, as NumPy solves each.

    Each array that `solve` returns must have a row for each replicate.
    """
    if not isinstance(backend, CudaBackend):
        return
    with backend.with_limits(_SMALL_LAUNCHES).open(job) as system:
        together = solve(system)
    for replicate in range(job.replicates):
        with NumpyBackend().open(job.only(replicate)) as alone:
            _compare([rows[replicate : replicate + 1] for rows in together], solve(alone))


def _check_scanned_batch(
    backend: Backend, steps: int, problem: Problem, paths: Callable[[Job], WholePaths]
) -> None:
    def scan(system: System) -> Answers:
        outcome = system.scan(paths(system.job), _window(system, 1, steps), 0, silent)
        return [outcome.counts, system.profiles()]

    _check_batch(backend, _job(steps, problem, _BATCH_PARTICLES, _BATCH), scan)


def _positions(system: System, paths: Bisection | None, steps: Words) -> Floats:
    """To the bit: a rounding that differs would change a count only now and then."""
    return np.vstack([values for _, values in system.positions(paths, steps)])


def _fates(system: System, paths: WholePaths | None) -> Answers:
    counts = system.histogram(paths, np.array([1, 9], np.uint32), np.linspace(0, 8, 6))
    return [counts, system.hit_steps(), system.profiles()]


def _swept(system: System) -> Answers:
    """Resolve step 0 and then each quarter of the grid, and return the counts."""
    job = system.job
    whole = Span(1, 0, job.steps)
    counts = [system.resolve_start(_window(system, 0, 1)).counts]
    system.refine(Source(-1, 0, whole), 0, whole, np.full(job.replicates, np.inf, np.float32))
    for i, span in enumerate(children(job.steps, whole)):
        windows = _window(system, span.begin + 1, span.end - span.begin, counts[-1][:, -1])
        counts.append(system.sweep(Source(0, i, span), windows).counts)
    return counts


def _marched(system: System) -> Answers:
    """Solve every step as the backend solves small systems, or else by windows."""
    job = system.job
    if not isinstance(system, CudaSystem) or not suits_small_march(job):
        return [np.hstack(_swept(system)), system.profiles()]
    hits = np.zeros((job.replicates, job.steps + 1), np.int64)
    hits[:, :1] = system.resolve_start(_window(system, 0, 1)).counts
    if system.march(hits, silent) <= job.steps:
        raise MemoryError
    return [hits, system.profiles()]


def _brownian(backend: Backend, problem: Problem = _PROBLEM) -> Answers:
    if isinstance(backend, CudaBackend):
        _check_device_draws(backend)
    steps = 21
    _check_batch(backend, _job(steps, problem, _BATCH_PARTICLES, _BATCH), _swept)
    _check_batch(backend, _job(steps, replace(problem, delay=0.0), replicates=_BATCH), _marched)
    with backend.open(_job(steps, problem)) as system:
        positions = _positions(system, None, np.arange(0, steps + 1, 3, dtype=np.uint32))
        return [positions, *_swept(system), *_fates(system, None)]


def _scanned(system: System, paths: WholePaths) -> Answers:
    outcome = system.scan(paths, _window(system, 1, system.job.steps), 0, silent)
    return [outcome.counts, *_fates(system, paths)]


def _straight_paths(job: Job) -> Floats:
    """Return a straight line for each particle of each replicate, each with its own slope."""
    first = int(job.params.first_replicate) * job.particles
    ends = 1.6 * np.cos(np.arange(first, first + job.replicates * job.particles))
    return np.outer(ends, np.linspace(0, 1, job.steps + 1))


def _given(backend: Backend, problem: Problem = _PROBLEM) -> Answers:
    _check_scanned_batch(backend, 20, problem, _straight_paths)
    with backend.open(_job(160, problem)) as system:
        return _scanned(system, _straight_paths(system.job))


def _circulant(backend: Backend) -> Answers:
    """FFTs round differently. So the paths must be close, and the counts exact for those paths."""
    spectrum, steps = Spectrum(np.full(161, 0.003, np.float32)), np.arange(161, dtype=np.uint32)
    with backend.open(_job(160)) as system, NumpyBackend().open(_job(160)) as reference:
        ours, theirs = (
            np.vstack([on_host(z) for _, z in s.tiles(spectrum, steps)])
            for s in (system, reference)
        )
        if not np.allclose(ours, theirs, 0, 1e-4):
            raise ArithmeticError("its fractional paths were wrong")
        _compare(_scanned(system, spectrum), _scanned(reference, ours))
    job, law = _conditional_job(160, _PROBLEM)
    with backend.open(job) as system, NumpyBackend().open(job) as reference:
        ours = np.vstack([on_host(z) for _, z in system.tiles(spectrum, steps)])
        _compare(
            [system.integrate(spectrum, law, silent)], [reference.integrate(ours, law, silent)]
        )
    return []


def _bisected(backend: Backend) -> Answers:
    """Any filters will do to compare backends."""
    filters = np.zeros(1, FILTERS).view(np.recarray)[0]
    filters.levels, filters.half, filters.spans, filters.margin = 2, 2, 17, 4
    filters.normals, filters.points, filters.row = 8, 26, 64
    filters.weights[:2], filters.taps[:], filters.reach[:] = (0.6, -0.1), 0.01, 0.5
    filters.used[:], filters.scout_reach = 8, 1e30
    factor = np.outer(np.arange(9) % 3 - 0.8, np.arange(64) % 29 / 40).astype(np.float32)
    paths, every_step = Bisection(filters, factor), np.arange(67, dtype=np.uint32)
    _check_scanned_batch(backend, 66, _PROBLEM, lambda job: paths)
    few, law = _conditional_job(66, _PROBLEM, _FEW_PATHS, _BATCH)
    _check_batch(backend, few, lambda system: [system.integrate(paths, law, silent)])
    with backend.open(_job(66)) as system:
        return [_positions(system, paths, every_step), *_scanned(system, paths)]


def _conditional_job(
    steps: int, problem: Problem, paths: int = _PATHS, replicates: int = 1
) -> tuple[Job, Distribution]:
    settings = Settings(paths, steps, seed=1, sampling="conditional")
    job = make_job(problem, settings, starts=Law(0.0), replicates=replicates)
    return job, distribution(law_of(problem), job.unit)


def _conditional(backend: Backend, problem: Problem = _PROBLEM) -> Answers:
    job, law = _conditional_job(40, problem)
    # A GPU needs more than one window for so many steps.
    longer, _ = _conditional_job(WINDOW_STEPS + 8, problem, _FEW_PATHS, _BATCH)
    _check_batch(backend, longer, lambda system: [system.integrate(None, law, silent)])
    given = np.outer(np.cos(np.arange(_PATHS)), np.arange(41) / 30)
    answers = []
    for paths in (None, given):
        with backend.open(job) as system:
            answers.append(system.integrate(paths, law, silent))
    return answers


def _feedback(backend: Backend) -> Answers:
    """Nonlinear, with a part that is felt within the step and a part that is felt later."""
    felt = replace(_PROBLEM, feedback="log", delay=TabulatedDensity([0, 0.001], [2000, 0]))
    return [*_brownian(backend, felt), *_given(backend, felt), *_conditional(backend, felt)]


def _network(backend: Backend) -> Answers:
    """Solve three types that start in three ways, one without noise, in two windows of a GPU."""
    particles, steps = 40, 35
    network = Network(
        [[0.9, 0.4, 0.0], [0.3, 0.0, 0.5], [0.6, 0.1, 0.2]],
        [_PROBLEM.initial, 0.7, np.linspace(-0.05, 1.5, particles)],
        0.1,
        rows="creditors",
        volatility=[1.0, 1.3, 0.0],
        drift=[0.0, -1.0, 0.5],
        loadings=[1.0, -0.5, 2.0],
    )
    layout = layout_of(network, Settings(particles, steps, seed=2**63 + 1))
    common = 0.02 * np.sin(np.arange(2 * (steps + 1))).reshape(2, 1, -1)
    job = NetworkJob(layout, common, 3, replicates=2)
    answers = list(backend.solve_network(job, silent))
    if isinstance(backend, CudaBackend):
        # That took one launch. With these turns, a block makes two sweeps in a launch, or leaves
        # the network to the kernels for large ones.
        for turns in (200, 1):
            limited = backend.with_limits(Limits(points=2**16, turns=turns))
            _compare(list(limited.solve_network(job, silent)), answers)
    return answers


def _compare(ours: Answers, theirs: Answers) -> None:
    if not all(map(np.array_equal, ours, theirs)):
        raise ArithmeticError("a small run differed from NumPy's")


# By the name of what they cover. Every run needs the first.
CHECKS: dict[str, Callable[[Backend], Answers]] = {
    "Brownian paths": _brownian,
    "given paths": _given,
    "circulant paths": _circulant,
    "bisection paths": _bisected,
    "conditional sampling": _conditional,
    "nonlinear and delayed feedback": _feedback,
    "networks": _network,
}


def needed(problem: Problem | Network, settings: Settings) -> tuple[str, ...]:
    """The checks that this run needs beside the first."""
    if isinstance(problem, Network):
        return ("networks",)
    noise, checks = noise_of(problem), []
    if not noise.is_brownian:
        checks.append(f"{noise.method} paths" if noise.has_law else "given paths")
    if settings.is_conditional:
        checks.append("conditional sampling")
    if not feedback_of(problem).is_plain:
        checks.append("nonlinear and delayed feedback")
    return tuple(checks)


def check(backend: Backend, name: str) -> None:
    """A MemoryError says nothing of the device's soundness, and is left to the caller."""
    try:
        with backend.translating():
            answers = CHECKS[name](backend)
        if answers:
            _compare(answers, CHECKS[name](NumpyBackend()))
    except (BackendError, CancelledError, MemoryError):
        raise
    except Exception as error:  # Compilers and drivers fail in many ways.
        raise BackendError(
            f"it failed its known-answer check for {name} ({one_line(error)}): use another "
            "backend, and update the driver or reinstall stefan-gpu"
        ) from error
