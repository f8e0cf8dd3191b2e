"""One call for the limit of continuous time and infinitely many particles."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from ..._base import checks
from ..._base.errors import ParameterError
from ..._base.progress import Progress, metering
from ..._base.types import PathLike, Seed
from ..._model import defaults
from ..._model.network.network import Network, nodes_of
from ..._model.problem import Problem, common_of, law_of, laws_of, noise_of, recorded_model
from ..._model.settings import checked_settings
from ..._results.limits import Limit
from ..._results.runs import announced
from ..._solvers.integral.solver import solve_integral
from ..._solvers.integral.system import types_as_problems
from ..session import session, study_seed
from .particles import solve_by_particles

# Newton's method has eight unknowns for each type. Beyond this many types its matrix takes most of
# the time, which then grows with their cube.
MOST_TYPES = 64
_MACHINE = ("backend", "prune", "threads", "max_memory")


def solve(
    problem: Problem | Network,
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
    """Compute the loss in continuous time and with infinitely many particles.

    The result has an interval that adds up an estimate of each source of error. It is not a
    rigorous bound. :doc:`/how-to/solve` tells how often it held the exact answer.

    Parameters
    ----------
    problem : Problem or Network
        The problem. Its driver must be Brownian or fractional, and its common path, if it has
        one, must be given and not random. An array of positions is taken as its empirical law.
        Each node of a network is taken as a type of infinitely many particles. There may be up to
        64 types, and each must have a positive volatility.
    tolerance : float, optional
        The width of the final loss's interval, from end to end. The default is 1e-6 for the
        integral method, and 1e-3 for particles. For a network it holds for every type.
    method : {"auto", "integral", "particles"}, optional
        "integral" solves the first-passage integral equation, which needs a Brownian driver.
        "particles" extrapolates conditional sampling, and takes a fractional driver too. "auto"
        takes the first of the two that applies. A network needs the integral method.
    budget : float, optional
        The most work to do, in about seconds on two cores. The work is counted and not timed, so
        the result does not depend on the machine.
    density_times : float or array_like, optional
        The times at which to record the density of the survivors. This needs the integral method.
    density_bins : int or array_like, optional
        The number of the density's bins, or their edges.
    seed : int, optional
        The seed of the particle method. By default a new one is drawn, and the result records it.
    confidence : float, optional
        The confidence level of the sampling error in the particle method.
    folder : str or path-like, optional
        A folder in which the particle method keeps its work, so that it can resume.
    client : distributed.Client, optional
        A Dask client whose workers share the work of the particle method.
    progress : bool or callable, optional
        Whether to show a progress bar, or a function that is called with the share that is done.
    **options
        ``backend``, ``prune``, ``threads`` and ``max_memory`` for the particle method, as in
        `simulate`.

    Returns
    -------
    Limit
        The final loss, the jumps and the loss curve, each with an interval. If the tolerance is
        out of reach, the interval is wider and ``converged`` is false.

    Raises
    ------
    ParameterError
        If the problem has no single limit, or the method does not apply to it.

    Warns
    -----
    UserWarning
        If the tolerance was not reached, if a jump is in doubt, or if the integral method was
        given ``backend``, ``folder`` or ``client``, which have no effect on it.

    See Also
    --------
    simulate : Simulate one system of finitely many particles on a grid.
    replicate : Simulate many such systems, as a random common path requires.

    Notes
    -----
    The integral method writes the loss as a polynomial of degree 8 in the square root of time, on
    intervals whose lengths adapt to the tolerance, and solves the Volterra equation of the first
    passage [1]_ by collocation. At a blow-up it finds the smallest jump that the physical jump
    condition allows, and starts again from the surviving law. It estimates its error by solving
    again with a finer tolerance. See :doc:`/methods/integral-equation`.

    The particle method simulates the same paths on nested grids, with the initial position
    integrated out and the barrier corrected for hits between the steps, and extrapolates to
    continuous time as in the multilevel method [2]_. See :doc:`/methods/particle-limit`.

    References
    ----------
    .. [1] A. Lipton, V. Kaushansky and C. Reisinger, "Semi-analytical solution of a McKean-Vlasov
       equation with feedback through hitting a boundary", arXiv:1808.05311.
    .. [2] M. B. Giles, "Multilevel Monte Carlo path simulation", Operations Research 56, 2008.

    Examples
    --------
    >>> import stefan_gpu as sg
    >>> from scipy import stats
    >>> limit = sg.solve(sg.Problem(1.5, stats.gamma(2, scale=1 / 3), 0.02))
    >>> print(f"{limit.final_loss:.6f} after a jump at t = {limit.jumps[0].time:.6f}")
    0.932007 after a jump at t = 0.009344
    """
    problem = recorded_model(problem)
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
        types_as_problems(problem)[0],
        particles=1,
        steps=1,
        seed=study_seed(seed, folder if method == "particles" else None),
        sampling="conditional",
        **options,
    )

    if method == "integral":
        _warn_of_unused(options.get("backend"), folder, client)
        with metering(progress, "solving") as meter:
            limit = solve_integral(problem, tolerance, budget, density_times, density_bins, meter)
    elif density_times is not None:
        raise ParameterError(
            "density_times needs method='integral', and so Brownian paths: for others use "
            "simulate with sampling='conditional'"
        )
    else:
        assert isinstance(problem, Problem)
        with session("solving", folder, client, progress) as work:
            limit = solve_by_particles(problem, machine, tolerance, budget, confidence, work)
    return announced(replace(limit, notes=_remarks(problem) + limit.notes), limit.notes)


def _warn_of_unused(backend: str | None, folder: PathLike | None, client: Any) -> None:
    """Warn that the integral method ignores the arguments that ask for a machine or for files."""
    unused = [f"backend={backend!r}"] if backend not in (None, "auto", "numpy") else []
    unused += [
        name for name, value in (("folder", folder), ("client", client)) if value is not None
    ]
    if unused:
        warnings.warn(
            f"{' and '.join(unused)} {'has' if len(unused) == 1 else 'have'} no effect on "
            "method='integral', which runs in this process on NumPy and writes no files: leave "
            f"{'it' if len(unused) == 1 else 'them'} out, or pass method='particles'",
            stacklevel=3,
        )


def has_integral_method(problem: Problem) -> bool:
    return noise_of(problem).is_brownian and not common_of(problem).is_random


def check_network(network: Network) -> None:
    """Refuse a network that the integral method cannot solve."""
    nodes = nodes_of(network)
    if len(nodes) > MOST_TYPES:
        raise ParameterError(
            f"the integral method takes at most {MOST_TYPES} types, got a network of "
            f"{len(nodes):,} nodes: use replicate"
        )
    if not nodes.volatility.all():
        label = nodes.labels[int(nodes.volatility.argmin())]
        raise ParameterError(
            f"the integral method needs a positive volatility for every type, got 0 for node "
            f"{label!r}: use simulate"
        )
    _check_common_is_given(network)


def _chosen_method(problem: Problem | Network, method: str) -> str:
    checks.choice("method", method, defaults.SOLVE_METHODS)
    if isinstance(problem, Network):
        check_network(problem)
        if method == "particles":
            raise ParameterError(
                "method='particles' does not support networks: use method='integral', or validate "
                "to set particles beside it"
            )
        return "integral"
    if noise_of(problem).method == "sampled":
        raise ParameterError(
            "solve needs the law of the driver to correct for hits between the steps, and "
            f"{problem.driver!r} gives only its paths: use convergence_study"
        )
    if not noise_of(problem).has_law:
        raise ParameterError(
            f"{problem.driver!r} fixes the particles and the grid, so it has no limit to solve "
            "for: use simulate or replicate"
        )
    _check_common_is_given(problem)
    if method == "auto":
        return "integral" if has_integral_method(problem) else "particles"
    if method == "integral" and not has_integral_method(problem):
        raise ParameterError(
            f"method='integral' needs Brownian(), got {problem.driver!r}: use method='particles'"
        )
    return method


def _check_common_is_given(problem: Problem | Network) -> None:
    if common_of(problem).is_random:
        how = "many particles" if isinstance(problem, Network) else "sampling='conditional'"
        raise ParameterError(
            f"with common={problem.common!r} the loss is random, and has no single limit: use "
            f"replicate with {how}, or solve for one path with common=run.common"
        )


def _remarks(problem: Problem | Network) -> tuple[str, ...]:
    """Return the notes that tell how the initial positions were understood."""
    if isinstance(problem, Network):
        if laws_of(problem):
            return ()
        return (
            "Each node is taken as a type of infinitely many particles. For a system of single "
            "banks, use replicate.",
        )
    if (positions := law_of(problem).positions) is None:
        return ()
    return (
        f"The {len(positions):,} positions are taken as their empirical law, with infinitely many "
        "particles. For the system of just those, use replicate.",
    )
