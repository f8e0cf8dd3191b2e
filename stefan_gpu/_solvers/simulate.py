"""The public functions that simulate one system, and the choice of a solver for them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .._backends import settled
from .._base import checks
from .._base.errors import ParameterError
from .._base.machine import require_memory
from .._base.progress import Progress, metering
from .._base.types import Floats, Seed
from .._model import defaults
from .._model.drivers import Brownian, FractionalBrownian
from .._model.network.network import Network
from .._model.problem import Model, Problem, recorded_model
from .._model.sampler import Sampler, SavedSampler
from .._model.settings import Settings, checked_settings
from .._model.tail import with_tail
from .._results import notes
from .._results.missed_loss import missed_loss
from .._results.runs import Run, announced
from .conditional.solver import ConditionalSolver
from .conditional.uneven import UnevenSolver
from .density import density_request
from .network.run import run_network
from .network.solver import NetworkSolver
from .particles.solver import ParticleSolver
from .paths.plans import whole_paths
from .solver import BackendSolver, Solver


def solver_for(problem: Problem, settings: Settings) -> Solver:
    if settings.times is not None:
        return UnevenSolver(problem, settings)
    if settings.is_conditional:
        return ConditionalSolver(problem, settings)
    return ParticleSolver(problem, settings)


def study_solver(problem: Model, settings: Settings) -> BackendSolver:
    """Choose the solver for the replicates of a problem or a network."""
    if isinstance(problem, Network):
        return NetworkSolver(problem, settings)
    return solver_for(problem, settings)


def simulate(
    problem: Problem | Network,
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
    tail: float | None = None,
    absorption_steps: bool = False,
    density_times: ArrayLike | None = None,
    density_bins: int | ArrayLike = defaults.DENSITY_BINS,
    progress: Progress = None,
) -> Run:
    """Simulate one system of particles on an even time grid.

    The result is one sample of a finite system, so it has both sampling error and discretisation
    error. Use `replicate` to measure the first, or `solve` for the limit in which both vanish.

    Parameters
    ----------
    problem : Problem or Network
        The problem to simulate. :doc:`/how-to/networks` lists the options that a network supports.
    particles : int, optional
        The number of particles n. It may be left out if ``problem.initial`` is an array of
        positions or the driver is `Paths`. For a network it is the number in each node, and 1 by
        default.
    steps : int, optional
        The number of time steps N. It may be left out if the driver is `Paths`.
    seed : int, numpy.random.Generator or numpy.random.SeedSequence, optional
        An integer from 0 to 2**64 - 1, or a source from which to draw one. By default a fresh seed
        is drawn. The result's ``seed`` is the integer that was used.
    scheme : {"implicit", "explicit"}, default "implicit"
        The implicit scheme resolves a whole cascade of absorptions within one step. The explicit
        scheme moves the boundary one step late, and so spreads a jump over several steps.
    backend : {"auto", "cuda", "cpu", "numpy"}, default "auto"
        Where to compute. "auto" takes "cpu" for work that is too small for a GPU, and otherwise
        the first of the other three that works: see :doc:`/how-to/backends`. A backend that you
        name is never replaced by another.
    sampling : {"iid", "antithetic", "stratified", "sobol", "conditional"}, default "iid"
        How the particles are drawn. "iid" gives independent particles, and the others reduce the
        variance. "conditional" integrates over X_0 exactly. `particles` then counts paths of the
        driver, and the run estimates the loss of infinitely many particles, not that of a system
        of n. See :doc:`/methods/sampling`.
    monitoring : {"grid", "continuous"}, default "grid"
        "grid" absorbs a particle only if it is at or below 0 at a grid time. "continuous" corrects
        for hits between the grid times. See :doc:`/methods/continuous-monitoring`.
    prune : bool, default True
        Whether to skip the parts of Brownian and bisected paths that are far from the boundary.
        This changes the running time, and not the result.
    threads : int, optional
        The number of threads of the "cpu" backend, of which at most 8 per core are used. The
        default is the number of available cores.
    max_memory : int, optional
        The number of bytes that the particles' arrays may take. The default is 90% of the free
        memory.
    replicate : int, optional
        The index, from 0, of the replicate to run. With the options of a `Study`, this repeats
        that replicate of the study.
    tail : float, optional
        The `tail` of the study whose replicate is to be repeated. The common path is then shifted
        as it was there, so the run is not a plain sample of the model.
    absorption_steps : bool, default False
        Whether to record the step at which each particle was absorbed. This is not available with
        conditional sampling.
    density_times : array_like, optional
        The times at which to measure the density of the survivors. Each is rounded to the nearest
        grid time. Measuring the density does not change the loss.
    density_bins : int or array_like, default 256
        The number of bins of the density, or their edges.
    progress : bool or callable, optional
        Whether to show a progress bar, or a function to call with the fraction of the work that is
        done. By default, a long run shows a bar if standard error is a terminal.

    Returns
    -------
    Run
        The loss at each grid time, its jumps, and the options that repeat the run.

    Raises
    ------
    ParameterError
        If an argument is of the wrong kind or out of range.
    BackendError
        If the named backend does not work on this machine.
    ResourceError
        If the run does not fit in memory. The message says how many particles would fit.

    Warns
    -----
    UserWarning
        If the grid is too coarse for the problem, for example to tell whether the loss jumps. The
        result's ``notes`` keep the text.

    See Also
    --------
    solve : Compute the limit, with an estimate of its error.
    replicate : Simulate many independent systems.
    sample_paths : Return the paths that a run uses.

    Notes
    -----
    The schemes are those of Cuchiero, Reisinger and Rigger [1]_. If D particles were absorbed
    before a step, the implicit scheme takes the smallest count d >= D for which exactly d - D of
    the survivors lie at or below the boundary alpha * d / n.

    For Brownian motion the error of the final loss is of order 1/2 in the step size with grid
    monitoring, and typically of order 1 with continuous monitoring. The sampling error of
    independent particles is of order 1/√n. See :doc:`/methods/time-stepping` for the equations,
    and :doc:`/reference/reproducibility` for what a seed fixes.

    References
    ----------
    .. [1] C. Cuchiero, C. Reisinger and S. Rigger, "Implicit and fully discrete approximation of
       the supercooled Stefan problem in the presence of blow-ups".

    Examples
    --------
    >>> import stefan_gpu as sg
    >>> from scipy import stats
    >>> problem = sg.Problem(alpha=1.5, initial=stats.gamma(2, scale=1 / 3), horizon=0.02)
    >>> run = sg.simulate(problem, particles=10_000, steps=200, seed=1)
    >>> run.final_loss
    0.926
    >>> jump = run.jumps[0]
    >>> print(f"a jump of {jump.size:.2f} at t = {jump.time:.4f}")
    a jump of 0.79 at t = 0.0102
    """
    problem = recorded_model(problem)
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
    settings = settled(problem, with_tail(settings, problem, tail))
    if isinstance(problem, Network):
        if density_times is not None:
            raise ParameterError("density_times does not support networks: leave it out")
        keep_steps = checks.flag("absorption_steps", absorption_steps)
        with metering(progress, "simulating") as meter:
            run = run_network(problem, settings, replicate, keep_steps, meter)
        return announced(run)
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
    run = Run(
        problem=problem,
        jumps=verdict.jumps,
        notes=notes.of_run(problem, settings, verdict)
        + missed_loss(problem, settings.steps, absorbed[-1], settings.particles),
        density=density,
        common=common,
        _settings=replace(settings, backend=solver.backend.name),
        absorbed=absorbed,
        replicate=replicate,
        absorption_steps=hit_steps,
    )
    return announced(run)


def sample_paths(
    driver: Brownian | FractionalBrownian | Sampler,
    *,
    paths: int,
    steps: int,
    horizon: float,
    seed: Seed,
    sampling: str = defaults.SAMPLING,
    replicate: int = 0,
    backend: str = defaults.BACKEND,
) -> Floats:
    """Return the paths of the driver that `simulate` uses for a given seed.

    If you pass the paths back through `Paths` with the same seed, the loss is reproduced up to the
    rounding of X_0 + Z. With heavy tails, the two drivers may differ on whether a step is a jump.

    Parameters
    ----------
    driver : Brownian, FractionalBrownian or Sampler
        The process Z to sample.
    paths : int
        The number of paths, which corresponds to ``particles`` in `simulate`.
    steps : int
        The number of time steps.
    horizon : float
        The final time.
    seed : int, numpy.random.Generator or numpy.random.SeedSequence
        The seed, as in `simulate`. It is required here, because an array cannot report a seed that
        was drawn for it.
    sampling : str, default "iid"
        The sampling method, as in `simulate`.
    replicate : int, default 0
        The index of the replicate whose paths are wanted.
    backend : str, default "auto"
        Where to compute, as in `simulate`.

    Returns
    -------
    numpy.ndarray
        A float64 array of shape ``(paths, steps + 1)``. Each row is one path, and starts at 0.

    Raises
    ------
    ParameterError
        If an argument is of the wrong kind or out of range.
    BackendError
        If the named backend does not work on this machine.
    ResourceError
        If the array does not fit in memory.

    See Also
    --------
    Paths : Use an array of paths as the driver.
    simulate : Simulate particles, without storing their paths.

    Examples
    --------
    >>> import stefan_gpu as sg
    >>> z = sg.sample_paths(sg.Brownian(volatility=2), paths=4000, steps=8, horizon=1, seed=1)
    >>> z.shape
    (4000, 9)
    >>> print(f"{z[:, -1].std():.1f}")
    2.0
    """
    if not isinstance(driver, Brownian | FractionalBrownian | Sampler | SavedSampler):
        raise ParameterError(
            "driver must be Brownian(), FractionalBrownian(hurst) or Sampler(function), "
            f"got {checks.shown(driver)}"
        )
    if seed is None:
        raise ParameterError("seed is needed, since an array cannot report it: pass, say, seed=1")
    problem = recorded_model(Problem(0.0, 0.0, horizon, driver))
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
    with solver_for(problem, settled(problem, settings)).open(range(index, index + 1)) as system:
        for batch, values in system.positions(whole_paths(problem, system.job), every_step):
            out[batch] = values * system.job.unit
    return out
