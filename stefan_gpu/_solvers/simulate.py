"""The front door of the solvers that run on a backend."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.errors import ParameterError
from .._base.machine import require_memory
from .._base.progress import Progress, metering
from .._base.types import Floats, Seed
from .._model import defaults
from .._model.drivers import Brownian, FractionalBrownian
from .._model.problem import Problem, recorded
from .._model.settings import Settings, checked_settings
from .._results import notes
from .._results.runs import Run, announced
from .conditional.solver import ConditionalSolver
from .density import density_request
from .particles.solver import ParticleSolver
from .paths.plans import whole_paths
from .solver import Solver


def solver_for(problem: Problem, settings: Settings) -> Solver:
    if settings.is_conditional:
        return ConditionalSolver(problem, settings)
    return ParticleSolver(problem, settings)


def simulate(
    problem: Problem,
    particles: int | None = None,
    steps: int | None = None,
    *,
    seed: Seed | None = None,
    scheme: str = defaults.SCHEME,
    backend: str = defaults.BACKEND,
    sampling: str = defaults.SAMPLING,
    monitoring: str = defaults.MONITORING,
    prune: bool = True,
    threads: int | None = None,
    max_memory: int | None = None,
    replicate: int | None = None,
    absorption_steps: bool = False,
    density_times: ArrayLike | None = None,
    density_bins: int | ArrayLike = defaults.DENSITY_BINS,
    progress: Progress = None,
) -> Run:
    """Solves `problem` with n = `particles` particles on a grid of N = `steps` steps.

    Args:
        particles: May be left out when `initial` is an array or the driver is `Paths`.
        steps: May be left out when the driver is `Paths`.
        seed: From 0 to 2**64 - 1, or a NumPy `Generator` or `SeedSequence` to draw one from.
            By default a fresh one is drawn. `run.seed` has the integer.
        scheme: "implicit" (the minimal solution) or "explicit".
        backend: "auto", "cuda", "cpu" or "numpy". A named backend never falls back.
        sampling: "iid", "antithetic", "stratified", "sobol", or "conditional", which
            integrates X_0 out. `particles` then counts paths, and the run estimates the limit
            of infinitely many particles, not a system of that size.
        monitoring: "grid", or "continuous" to correct for hits between the steps.
        prune: False refines every living Brownian or bisected path. The answer is the same.
        threads: For the cpu backend. By default, the cores that are available.
        max_memory: Bytes for the particles' arrays. By default, most of what is free.
        replicate: Reruns that replicate of a study with this seed.
        absorption_steps: Keeps the step at which each particle hit the boundary.
        density_times: When to measure the surviving density, for `run.density`.
        density_bins: The density's number of bins in x, or their edges.
        progress: True, False, or a function of the share done. By default, long runs
            show a bar if stderr is a terminal.
    """
    problem = recorded(problem)
    if replicate is not None:
        replicate = checks.count("replicate", replicate, 0, checks.MAX_REPLICATES - 1)
    settings = checked_settings(
        problem,
        None if replicate is None else replicate + 1,
        particles=particles,
        steps=steps,
        seed=seed,
        scheme=scheme,
        sampling=sampling,
        monitoring=monitoring,
        backend=backend,
        prune=prune,
        threads=threads,
        max_memory=max_memory,
    )
    request = density_request(problem, settings.steps, density_times, density_bins)
    solver, index = solver_for(problem, settings), replicate or 0
    if checks.flag("absorption_steps", absorption_steps) and not solver.keeps_particles:
        raise ParameterError(
            "absorption_steps needs particles, and sampling='conditional' draws no initial "
            "positions: use sampling='sobol'"
        )
    keep_steps = absorption_steps or request is not None
    with (
        metering(progress, "simulating") as meter,
        solver.open(range(index, index + 1), keep_steps) as system,
    ):
        (absorbed,), (verdict,) = solver.solve(system, meter)
        common = system.job.common_path(0)
        hit_steps = system.hit_steps() if absorption_steps else None
        density = solver.density(system, absorbed, request) if request else None
    first_jump = next((jump.time for jump in verdict.jumps if jump.step), math.nan)
    run = Run(
        problem=problem,
        jumps=verdict.jumps,
        notes=notes.coarse_mesh(settings.steps, verdict.steps_needed, "whether the loss blows up")
        + notes.of_grid(problem, settings, first_jump),
        density=density,
        common=common,
        _settings=replace(settings, backend=solver.backend.name),
        absorbed=absorbed,
        replicate=replicate,
        absorption_steps=hit_steps,
    )
    return announced(run)


def sample_paths(
    driver: Brownian | FractionalBrownian,
    *,
    paths: int,
    steps: int,
    horizon: float,
    seed: Seed,
    sampling: str = defaults.SAMPLING,
    replicate: int = 0,
    backend: str = defaults.BACKEND,
) -> Floats:
    """The paths of Z that `simulate` uses for this seed, with shape (paths, steps + 1)."""
    if not isinstance(driver, Brownian | FractionalBrownian):
        raise ParameterError(
            f"driver must be Brownian() or FractionalBrownian(hurst), got {checks.shown(driver)}"
        )
    if seed is None:
        raise ParameterError("seed is needed, since an array cannot report it: pass, say, seed=1")
    problem = Problem(0.0, 0.0, horizon, driver)
    settings = checked_settings(
        problem,
        particles=checks.count("paths", paths, 1, checks.MAX_PARTICLES),
        steps=steps,
        seed=seed,
        sampling=sampling,
        backend=backend,
    )
    index = checks.count("replicate", replicate, 0, checks.MAX_REPLICATES - 1)
    require_memory("the paths", settings.particles, 8 * (settings.steps + 1), "paths")
    out = np.empty((settings.particles, settings.steps + 1))
    every_step = np.arange(settings.steps + 1, dtype=np.uint32)
    with solver_for(problem, settings).open(range(index, index + 1)) as system:
        for batch, values in system.positions(whole_paths(problem, system.job), every_step):
            out[batch] = values * system.job.unit
    return out
