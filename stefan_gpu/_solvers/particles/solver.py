"""Runs particle systems: plans their memory, and picks the solver for the driver."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from ..._backends.contract import Backend, System
from ..._backends.job import Job, make_job
from ..._backends.paths import Bisection, WholePaths
from ..._base.errors import ResourceError
from ..._base.machine import available_cores, require_memory, size_text, usable_threads
from ..._base.progress import Meter, silent
from ..._base.types import Absorbed, Counts
from ..._model.drivers import Brownian, is_local
from ..._model.problem import Problem, law_of
from ..._model.settings import Settings
from ..._results.cascades import from_profiles, large_steps
from ..._results.jumps import Verdict, judge
from ..conditional.solver import path_bytes, solve_conditionally
from ..paths.common import common_paths
from ..paths.plans import whole_paths
from .corridor import pilots
from .corridor.corridor import Corridor
from .corridor.pilot_curve import Guide
from .history import counted
from .march.march import March


def memory_budget(backend: Backend, settings: Settings) -> int:
    free = int(0.9 * backend.free_memory())
    return min(settings.max_memory or free, free)


def check_fit(
    problem: Problem, settings: Settings, backend: Backend, memory: int, keep_steps: bool = False
) -> int:
    """Refuses a run that might not complete in `memory` bytes. Returns what is left of them."""
    positions = law_of(problem).positions
    each = backend.particle_bytes + 4 * keep_steps + 8 * (positions is not None)
    fixed = backend.fixed_bytes(problem.driver, settings.steps * settings.stride)
    fixed += 24 * settings.steps * (problem.common is not None)
    noun, more = "particles", ""
    if settings.is_conditional:
        each, noun, more = (
            path_bytes(problem.driver, settings.steps),
            "paths",
            ", so use more replicates of fewer",
        )
        fixed += 40 * (settings.steps + len(law_of(problem).table.knots)) + 80 * each
    if fixed + each * settings.particles > memory:
        limit = "max_memory allows" if memory == settings.max_memory else "the memory free is"
        fitting = (memory - fixed) // each
        remedy = f"at most {fitting:,} {noun} would fit{more}" if fitting > 0 else "allow more"
        raise ResourceError(
            f"{settings.particles:,} {noun} and {settings.steps:,} steps need "
            f"{size_text(fixed + each * settings.particles)} on {backend.name}, and {limit} "
            f"{size_text(memory)}: {remedy}"
        )
    per_step = 48 if isinstance(problem.driver, Brownian) else 256
    require_memory("the time grid", settings.steps, per_step, "steps")
    return memory - fixed - each * settings.particles


@contextmanager
def open_system(
    problem: Problem,
    settings: Settings,
    backend: Backend,
    replicates: range,
    keep_steps: bool = False,
) -> Iterator[System]:
    memory = memory_budget(backend, settings)
    spare = check_fit(problem, settings, backend, memory, keep_steps)
    # A thread needs enough work to pay for waking it.
    work: float = settings.particles * len(replicates)
    if settings.is_conditional or not is_local(problem.driver):
        work *= settings.steps * settings.stride / 16
    elif not isinstance(problem.driver, Brownian):
        work *= 4
    threads = usable_threads(settings.threads or min(available_cores(), int(work / 2**14) + 1))
    threads = min(threads, 1 + spare // backend.thread_bytes)
    job = make_job(
        problem,
        settings,
        replicates.start,
        common_paths(problem, settings, replicates),
        replicates=len(replicates),
        keep_steps=keep_steps,
        threads=threads,
        memory=memory,
    )
    try:
        with backend.translating(), backend.open(job) as system:
            yield system
    except MemoryError as error:
        raise ResourceError(
            f"{backend.name} ran out of memory with {settings.particles:,} particles in "
            f"{size_text(memory)}: use fewer, free some memory or raise max_memory"
        ) from error


def _guides(problem: Problem, job: Job, paths: WholePaths, backend: Backend) -> list[Guide]:
    """One for each replicate, or none if the run is small enough to do without."""

    def absorbed(other: Problem, smaller: Job, its_paths: WholePaths) -> Counts:
        with backend.open(smaller) as system:
            return _solve(other, system, its_paths, backend, silent)

    if isinstance(paths, Bisection) and (ratio := pilots.coarsening(job)) > 1:
        longer, coarse = pilots.coarser_grid(problem, job, ratio)
        counts = absorbed(longer, coarse, whole_paths(longer, coarse))
        return [pilots.coarse_guide(problem, job, ratio, row) for row in counts]
    if not pilots.needs_pilot(job.particles, job.steps):
        return []
    small, thinned = pilots.fewer_particles(job, paths)
    return [
        Guide(row / small.particles, small.particles) for row in absorbed(problem, small, thinned)
    ]


def _solve(
    problem: Problem, system: System, paths: WholePaths | None, backend: Backend, meter: Meter
) -> Counts:
    if paths is None:
        hits = March(system, meter).run()
    else:
        guides = _guides(problem, system.job, paths, backend)
        hits = Corridor(system, paths, guides, backend.record_bytes).run(meter)
    return counted(system.job, hits)


def solve(problem: Problem, system: System, backend: Backend, meter: Meter) -> Counts:
    """The absorbed counts, of shape (replicates, steps + 1)."""
    absorbed = _solve(problem, system, whole_paths(problem, system.job), backend, meter)
    meter(1.0)
    return absorbed


def solve_and_judge(
    problem: Problem, system: System, backend: Backend, meter: Meter
) -> tuple[Absorbed, list[Verdict]]:
    if system.job.is_conditional:
        return solve_conditionally(problem, system, whole_paths(problem, system.job), meter)
    absorbed, n = solve(problem, system, backend, meter), system.job.particles
    scheme = system.job.scheme
    profiles, verdicts = cache(system.profiles), []
    for row, counts in enumerate(absorbed):
        has_profiles = scheme == "implicit" and large_steps(counts, n)
        cascades = from_profiles(counts, profiles()[row], n) if has_profiles else {}
        verdicts.append(
            judge(problem, counts / n, n, scheme, cascades, system.job.common_path(row))
        )
    return absorbed, verdicts
