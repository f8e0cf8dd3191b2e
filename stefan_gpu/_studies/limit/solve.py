"""One call for the limit of continuous time and infinitely many particles."""

from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from ..._base import checks
from ..._base.errors import ParameterError
from ..._base.progress import Progress, metering
from ..._base.types import PathLike, Seed
from ..._model import defaults
from ..._model.problem import Problem, common_of, law_of, noise_of, recorded
from ..._model.settings import checked_settings
from ..._results.limits import Limit
from ..._results.runs import announced
from ..._solvers.integral.solver import solve_integral
from ..session import session, study_seed
from .particles import solve_by_particles

_MACHINE = ("backend", "prune", "threads", "max_memory")


def solve(
    problem: Problem,
    tolerance: float | None = None,
    *,
    method: str = "auto",
    budget: float = defaults.BUDGET,
    density_times: ArrayLike | None = None,
    density_bins: int | ArrayLike = defaults.DENSITY_BINS,
    seed: Seed | None = None,
    confidence: float = defaults.CONFIDENCE,
    folder: PathLike | None = None,
    client: Any = None,
    progress: Progress = None,
    **options: Any,
) -> Limit:
    """The loss in continuous time and with infinitely many particles, within an interval.

    Args:
        tolerance: The width of the final loss's interval, end to end. By default 1e-6 for the
            integral method, and 1e-3 for particles.
        method: "integral" solves the first-passage equation, for Brownian paths. "particles"
            extrapolates conditional sampling, for fractional paths too. "auto" takes the first
            that applies.
        budget: The most work to do, in about seconds on two cores. It is counted and not timed,
            so the answer does not depend on the machine. If it runs out, `converged` is false.
        density_times, density_bins: As for `simulate`. They need the integral method.
        seed, confidence, folder, client: For particles, as for `replicate`.
        options: For particles, `backend`, `prune`, `threads` and `max_memory`.
    """
    problem = recorded(problem)
    method = _chosen_method(problem, method)
    tolerance = defaults.TOLERANCES[method] if tolerance is None else tolerance
    tolerance, budget = checks.positive("tolerance", tolerance), checks.positive("budget", budget)
    confidence = checks.fraction("confidence", confidence)
    if unknown := [name for name in options if name not in _MACHINE]:
        raise ParameterError(
            f"unknown option {unknown[0]!r}: solve chooses the scheme and its sizes itself, and "
            f"its options are {', '.join(_MACHINE)}"
        )
    machine = checked_settings(
        problem,
        particles=1,
        steps=1,
        seed=study_seed(seed, folder),
        sampling="conditional",
        **options,
    )

    if method == "integral":
        with metering(progress, "solving") as meter:
            limit = solve_integral(problem, tolerance, budget, density_times, density_bins, meter)
    elif density_times is not None:
        raise ParameterError(
            "density_times needs method='integral', and so Brownian paths: for others use "
            "simulate with sampling='conditional'"
        )
    else:
        with session("solving", folder, client, progress) as work:
            limit = solve_by_particles(problem, machine, tolerance, budget, confidence, work)
    return announced(replace(limit, notes=_remarks(problem) + limit.notes), limit.notes)


def has_integral_method(problem: Problem) -> bool:
    return noise_of(problem).is_brownian and not common_of(problem).is_random


def _chosen_method(problem: Problem, method: str) -> str:
    checks.choice("method", method, defaults.SOLVE_METHODS)
    if not noise_of(problem).has_law:
        raise ParameterError(
            f"{problem.driver!r} fixes the particles and the grid, so it has no limit to solve "
            "for: use simulate or replicate"
        )
    if common_of(problem).is_random:
        raise ParameterError(
            f"with common={problem.common!r} the loss is random, and has no single limit: use "
            "replicate with sampling='conditional', or solve for one path with common=run.common"
        )
    if method == "auto":
        return "integral" if has_integral_method(problem) else "particles"
    if method == "integral" and not has_integral_method(problem):
        raise ParameterError(
            f"method='integral' needs Brownian(), got {problem.driver!r}: use method='particles'"
        )
    return method


def _remarks(problem: Problem) -> tuple[str, ...]:
    if (positions := law_of(problem).positions) is None:
        return ()
    return (
        f"The {len(positions):,} positions are taken as their empirical law, with infinitely many "
        "particles. For the system of just those, use replicate.",
    )
