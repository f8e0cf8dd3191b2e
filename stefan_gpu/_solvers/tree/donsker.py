"""The paper's Donsker tree. It shares no numerical code with the particle solver."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._base import checks
from ..._base.errors import ParameterError
from ..._base.machine import require_memory
from ..._base.progress import Meter, Progress, metering, silent
from ..._base.types import Floats, Seed
from ..._model import defaults
from ..._model.problem import (
    Problem,
    checked_problem,
    common_of,
    feedback_of,
    law_of,
    noise_of,
    recorded,
)
from ..._model.settings import Settings, checked_seed
from ..._results.jumps import judge
from ..._results.missed_loss import missed_loss
from ..._results.notes import coarse_mesh, unresolved_delay, unseen_trough
from ..._results.runs import Tree, announced
from ..density import DensityRequest, density_request
from ..paths.common import common_paths
from .increments import Increments, checked_increments
from .lattice import KnownLevel, Lattice, Walk

_MAX_UPDATES = 10**13
_FAR = 2**18  # nodes: a boundary that leaps further gets a new stretch of lattice
_GUESS_GROWTH = 8  # of the guess at the boundary's rise, each time that it fails
_EXTINCT = 1e-11  # mass
_NODE_BYTES = 64  # two rows of masses, and the temporaries that make the first


def require_brownian(problem: Problem) -> None:
    if not noise_of(checked_problem(problem)).is_brownian:
        raise ParameterError(
            "the tree is a random walk, so it represents only Brownian(), "
            f"got {problem.driver!r}: use simulate for this driver"
        )


def donsker(
    problem: Problem,
    steps: int,
    *,
    scheme: str = defaults.SCHEME,
    masses: str = defaults.MASS,
    perturbation: bool = False,
    increments: Mapping[int, float] = defaults.INCREMENTS,
    seed: Seed | None = None,
    replicate: int | None = None,
    density_times: ArrayLike | None = None,
    density_bins: int | ArrayLike = defaults.DENSITY_BINS,
    progress: Progress = None,
) -> Tree:
    """Solve a Brownian problem on a Donsker tree, without sampling.

    The tree replaces Brownian motion by a random walk on a lattice, and computes the law of that
    walk exactly. It shares no numerical code with the other solvers, so it is an independent check
    on them.

    Parameters
    ----------
    problem : Problem
        The problem to solve. Its driver must be `Brownian`.
    steps : int
        The number of time steps N.
    scheme : {"implicit", "explicit"}, default "implicit"
        The implicit scheme iterates within each step until the boundary stops moving. The explicit
        scheme stops after the first iteration.
    masses : {"cdf", "density"}, default "cdf"
        How the initial law is put on the lattice. "cdf" gives each node the exact mass of the cell
        above it. "density" multiplies the density at the node by the spacing, which is less
        accurate.
    perturbation : bool, default False
        Whether to shift the initial positions up by floor(log(h)**2) nodes, where h is the step
        size. The convergence proofs in [1]_ assume this shift.
    increments : mapping of int to float, default {-1: 0.5, 1: 0.5}
        The probability of each step of the walk, in nodes. The mean must be 0. The lattice is
        scaled so that the walk has the variance of the driver.
    seed : int, numpy.random.Generator or numpy.random.SeedSequence, optional
        The seed of a random common path. The tree takes the same path as `simulate` does for this
        `seed` and `replicate`.
    replicate : int, optional
        The replicate whose random common path is taken, by default 0.
    density_times : array_like, optional
        The times at which to measure the density of the survivors, as in `simulate`.
    density_bins : int or array_like, default 256
        The number of bins of the density, or their edges.
    progress : bool or callable, optional
        How to report progress, as in `simulate`.

    Returns
    -------
    Tree
        The loss at each grid time, its jumps, and the number of iterations in each step.

    Raises
    ------
    ParameterError
        If the driver is not Brownian, an argument is out of range, or the tree is too large.
    ResourceError
        If the lattice does not fit in memory.

    Warns
    -----
    UserWarning
        If the grid is too coarse for the problem. The result's ``notes`` keep the text.

    See Also
    --------
    solve : Compute the limit to many more digits, with an estimate of the error.
    validate : Compare the tree with particles.

    Notes
    -----
    The method is that of Cuchiero, Reisinger and Rigger [1]_. Its error is of order 1/2 in the step
    size, and oscillates with N, because the boundary is rounded to a node. The running time grows
    as N**1.5. See :doc:`/methods/donsker-tree` for the equations.

    References
    ----------
    .. [1] C. Cuchiero, C. Reisinger and S. Rigger, "Implicit and fully discrete approximation of
       the supercooled Stefan problem in the presence of blow-ups".

    Examples
    --------
    >>> import stefan_gpu as sg
    >>> from scipy import stats
    >>> problem = sg.Problem(alpha=1.5, initial=stats.gamma(2, scale=1 / 3), horizon=0.02)
    >>> tree = sg.donsker(problem, steps=1600)
    >>> print(f"{tree.final_loss:.3f}, after a jump at t = {tree.jumps[0].time:.4f}")
    0.932, after a jump at t = 0.0094
    """
    require_brownian(problem := recorded(problem))
    steps = checks.count("steps", steps, 1, checks.MAX_STEPS)
    checks.choice("scheme", scheme, defaults.SCHEMES)
    options = (
        checks.choice("masses", masses, defaults.MASSES),
        checks.flag("perturbation", perturbation),
        checked_increments(increments),
        density_request(problem, steps, density_times, density_bins),
    )
    seed = checked_seed(seed)
    index = checks.count("replicate", replicate or 0, 0, checks.MAX_REPLICATES - 1)
    with metering(progress, "tree") as meter:
        tree = solve_tree(problem, Settings(1, steps, seed, scheme), index, *options, meter)
    if common_of(problem).is_random:
        tree = replace(tree, seed=seed, replicate=index)
    return announced(tree)


def solve_tree(
    problem: Problem,
    settings: Settings,
    replicate: int = 0,
    masses: str = defaults.MASS,
    perturbation: bool = False,
    law: Mapping[int, float] = defaults.INCREMENTS,
    request: DensityRequest | None = None,
    meter: Meter = silent,
) -> Tree:
    steps, scheme = settings.steps, settings.scheme
    driver, h = noise_of(problem), problem.horizon / steps
    increments, feedback = Increments(law), feedback_of(problem)
    spacing = checks.positive("volatility * sqrt(horizon / steps)", driver.deviation(1.0) * h**0.5)
    spacing /= math.sqrt(increments.variance)
    lift = math.floor(math.log(h) ** 2) if perturbation else 0
    reach = increments.reach(steps)
    drawn = common_paths(problem, settings, range(replicate, replicate + 1))
    common = None if drawn is None else drawn[0]
    path: Any = driver.drift * problem.horizon / steps * np.arange(steps + 1)
    path += 0.0 if common is None else common

    # Mass further than `reach` above the boundary is never absorbed, so it is left out.
    # The boundary's rise is guessed, and the guess is raised if it fails.
    walk, since = Walk(feedback, steps, scheme == "implicit", request), KnownLevel()
    ceiling = feedback.finite_level()(1.0) * (1 if feedback.delay is None else 1 + checks.ROUNDING)
    rise = first_rise = 2 * reach * spacing
    while True:
        limit = min(since.level + rise, ceiling)
        highest = max(limit, request.edges[-1] if request else 0) + float(-path.min())
        bottom = -math.ceil(min(path.max() / spacing + increments.down, reach))
        if since.level:
            bottom = math.floor((since.level - path[min(since.step, steps)]) / spacing) - 2 * reach
        _check_size(highest / spacing + reach - bottom, steps)
        top = math.ceil(highest / spacing) + reach
        lattice = Lattice(increments, spacing, path, bottom, top, lift)
        step = walk.run(lattice, _initial_masses(problem, lattice, masses), since, limit, meter)
        if step is None:
            break
        reached = KnownLevel(step + 1, walk.level)
        if scheme == "implicit" and feedback.delay is None:
            lag = (min(step * increments.up, reach) + lift + 1) * spacing + path[step]
            reached = KnownLevel(step, _sure_level(problem, reached.level, lag, spacing))
        is_far = feedback.delay is None and reached.level > limit + (
            _FAR + 4 * reach
        ) * spacing + np.ptp(path)
        since, rise = (reached, first_rise) if is_far else (since, _GUESS_GROWTH * rise)
    if math.isinf(feedback.highest):  # The boundary has left the lattice, but for rounding.
        walk.loss[walk.loss > 1 - _EXTINCT] = 1.0
    jumps, needed = judge(problem, walk.loss, math.inf, scheme, walk.cascades, common)
    density = request.density(walk.binned, 1 - walk.loss[request.steps]) if request else None
    return Tree(
        problem=problem,
        jumps=jumps,
        notes=coarse_mesh(steps, needed, "whether the loss blows up")
        + unseen_trough(problem, steps)
        + unresolved_delay(problem, steps)
        + missed_loss(problem, steps, walk.loss[-1], None),
        density=density,
        common=common,
        loss=walk.loss,
        iterations=walk.iterations[1:],
        scheme=scheme,
        masses=masses,
        perturbation=perturbation,
        increments=dict(law),
    )


def _sure_level(problem: Problem, level: float, lag: float, spacing: float) -> float:
    """How far a cascade must go on, fed by the mass that began more than `lag` behind it."""
    while True:
        behind = law_of(problem).cdf(np.array([level - lag]))[0]
        higher = feedback_of(problem).finite_level()(float(behind))
        if higher <= level + spacing:
            return level
        level = higher


def _check_size(nodes: float, steps: int) -> None:
    if not nodes * steps <= _MAX_UPDATES:
        fitting = int(steps * (_MAX_UPDATES / (nodes * steps)) ** (2 / 3))
        raise ParameterError(
            f"this tree has {nodes:.3g} nodes at each of {steps:,} steps, past the limit of "
            f"{_MAX_UPDATES:.0e} in all: use at most {fitting:,} steps, or simulate"
        )
    require_memory("the tree", int(nodes), _NODE_BYTES, "nodes")


def _initial_masses(problem: Problem, lattice: Lattice, masses: str) -> Floats:
    """Node i takes the cell [i, i + 1) * spacing, and the lowest node all below."""
    law = law_of(problem)
    nodes = np.arange(lattice.bottom, lattice.top + 2, dtype=np.float64)
    edges = (nodes - lattice.lift) * lattice.spacing
    # Nudged so that an atom on an edge, give or take rounding, lies in the cell above.
    below = law.cdf(edges - np.maximum(np.abs(edges) * 1e-15, 1e-300))
    cells = np.diff(below).clip(0)
    if masses == "density":
        cells = law.pdf(edges[:-1]) * lattice.spacing
        if not np.isfinite(cells).all():
            raise ParameterError(f"the density of {law!r} is unbounded: use masses='cdf'")
    cells[0] += below[0]
    return cells
