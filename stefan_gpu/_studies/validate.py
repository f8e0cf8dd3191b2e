"""Checks particles against the tree, or for a network against the integral equation."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._base import checks
from .._base.errors import ParameterError
from .._base.progress import Progress, silent
from .._model import defaults
from .._model.network.network import Network, matrix_of, nodes_of
from .._model.problem import Problem, recorded_model
from .._model.settings import Settings, checked_settings
from .._results.estimates import Estimate
from .._results.jumps import Verdict
from .._results.ledger import verdict_rows
from .._results.limits import Limit
from .._results.reports import Validation, table_of
from .._results.runs import announced
from .._solvers.integral.solver import solve_integral
from .._solvers.tree.donsker import require_brownian, solve_tree
from .comparison import (
    FEATURES,
    Comparison,
    Studies,
    compare_curves,
    compare_features,
    features,
    levy_distance,
    particle_studies,
)
from .limit.solve import check_network
from .opinions import integral_limit
from .session import checked_replicates

_TREE_REFINEMENT = 16
# A barrier that moves by this share of the noise's spread changes a loss by about the check's
# error.
_FELT_SHARE = 1e-3


def validate(
    problem: Problem | Network,
    replicates: int = defaults.REPLICATES,
    particles: int = defaults.VALIDATION_PARTICLES,
    steps: int = defaults.STEPS,
    *,
    tree_steps: int | None = None,
    tree_alpha: float | None = None,
    sampling: str = defaults.VALIDATION_SAMPLING,
    monitoring: str = defaults.VALIDATION_MONITORING,
    progress: Progress = None,
    **options: Any,
) -> Validation:
    """Check particles and the Donsker tree against each other on a Brownian problem.

    The two solvers are compared in the final loss, in the time and size of the largest jump, and in
    the Lévy distance between their curves. The tolerances are measured in the same call. A network
    has no tree, so its particles are compared with the integral equation, in each type's loss too.

    Parameters
    ----------
    problem : Problem or Network
        The problem to solve. Its driver must be `Brownian`. If its common path is random, both
        solvers and all the replicates take the path of replicate 0. A network must be one that
        `solve` takes.
    replicates : int, default 32
        The number of replicates of the particles, at least 8.
    particles : int, default 131072
        The number of particles in each replicate, or in each type of a network.
    steps : int, default 3200
        The number of time steps of the particles.
    tree_steps : int, optional
        The number of time steps of the tree. The default is 16 times `steps`, limited to 2**18
        unless `steps` itself is larger.
    tree_alpha : float, optional
        A different alpha for the tree. Use it to learn how small an error the check would catch.
    sampling : str, default "sobol"
        The sampling method, as in `simulate`.
    monitoring : str, default "continuous"
        How hits are detected, as in `simulate`.
    progress : bool or callable, optional
        How to report progress, as in `simulate`.
    **options
        Any of ``seed``, ``scheme``, ``backend``, ``prune``, ``threads`` and ``max_memory``. They
        are described in `simulate`.

    Returns
    -------
    Validation
        Its table has a row for each ``quantity``, with the ``particle_value``, the ``tree_value``,
        their ``gap``, its ``tolerance``, and whether it ``passed``. Unless the common path is
        random, ``integral_value`` shows the integral equation's answer, which does not affect the
        verdict. For a network, ``integral_value`` takes the place of ``tree_value``.

    Raises
    ------
    ParameterError
        If the driver is not Brownian, or an argument is invalid. The other errors are those of
        `simulate`.

    See Also
    --------
    donsker : Solve a problem on the tree.
    solve : Compute the limit, with an estimate of its error.

    Notes
    -----
    Each tolerance is ``4 * stderr + 2 * mesh_error + finite_error``. These three columns measure
    the sampling error, the effect of coarser grids, and the effect of fewer particles. See
    :doc:`/how-to/validate`.

    Examples
    --------
    >>> import stefan_gpu as sg
    >>> from scipy import stats
    >>> problem = sg.Problem(alpha=0.5, initial=stats.gamma(2, scale=1 / 3), horizon=0.02)
    >>> check = sg.validate(problem, replicates=8, particles=4096, steps=100, seed=1)
    >>> check.passed
    True
    """
    problem = recorded_model(problem)
    if isinstance(problem, Network):
        _check_network(problem, tree_steps, tree_alpha)
    else:
        require_brownian(problem)
    replicates = checked_replicates(replicates, 8)
    fine = checked_settings(
        problem,
        replicates,
        particles=checks.count("particles", particles, 4, checks.MAX_PARTICLES),
        steps=checks.count("steps", steps, 4, checks.MAX_STEPS),
        sampling=sampling,
        monitoring=monitoring,
        **options,
    )
    if isinstance(problem, Network):
        validation = _against_integral(problem, fine, replicates, progress)
    else:
        validation = _against_tree(problem, fine, replicates, tree_steps, tree_alpha, progress)
    return announced(validation, validation.notes[1:])


def _verdict(comparisons: list[Comparison], other: str) -> str:
    agree = all(one.row(other)["passed"] for one in comparisons)
    return f"Particles and {other} {'agree' if agree else 'DISAGREE'}."


def _against_tree(
    problem: Problem,
    fine: Settings,
    replicates: int,
    tree_steps: int | None,
    tree_alpha: float | None,
    progress: Progress,
) -> Validation:
    if tree_steps is None:
        tree_steps = min(_TREE_REFINEMENT * fine.steps, max(fine.steps, 2**18))
    tree_steps = checks.count("tree_steps", tree_steps, 4, checks.MAX_STEPS)
    for_tree = problem
    if tree_alpha is not None:
        for_tree = replace(problem, alpha=checks.non_negative("tree_alpha", tree_alpha))

    # The tree's error oscillates with the mesh, so two coarser meshes measure it.
    fine = replace(fine, common_steps=tree_steps, one_common_path=True)
    solved = [
        solve_tree(for_tree, Settings(1, tree_steps // k, fine.seed, common_steps=tree_steps))
        for k in (1, 2, 4)
    ]
    trees = [tree.loss for tree in solved]
    studies, backend = particle_studies(problem, fine, replicates, progress)

    times, sizes, _ = verdict_rows(Verdict(tree.jumps) for tree in solved).T
    theirs, *rougher = np.array(list(map(partial(features, problem.horizon), trees, times, sizes)))
    tree_errors = np.abs(theirs - rougher).max(axis=0)
    comparisons = [
        *compare_features(studies, theirs, tree_errors, min(fine.steps, tree_steps)),
        compare_curves(studies, trees[0], max(levy_distance(trees[0], t) for t in trees[1:])),
    ]
    rows = [one.row("tree") for one in comparisons]
    curves = {"particles (median)": studies.fine.quantiles(0.5), "tree": trees[0]}
    limit = integral_limit(problem)
    if limit is not None:
        curves["integral equation"] = limit.loss
        third = {name: found.value for name, found in _findings(limit).items()}
        rows = [row | {"integral_value": third.get(row["quantity"], math.nan)} for row in rows]
    return Validation(
        problem=problem,
        kind="validate",
        options=fine.options()
        | {"replicates": replicates, "tree_steps": tree_steps, "tree_alpha": for_tree.alpha},
        backend=backend,
        table=table_of(rows),
        estimates={"integral_final_loss": limit.final_loss} if limit else {},
        curves=curves,
        notes=(_verdict(comparisons, "tree"), *studies.fine.notes, *solved[0].notes),
    )


def _findings(limit: Limit) -> dict[str, Estimate]:
    """Return a limit's final loss, and the time and the size of its largest jump if it has one."""
    found = {"final_loss": limit.final_loss}
    if limit.jumps:
        jump = max(limit.jumps, key=lambda jump: jump.size.value)
        found |= {"jump_time": jump.time, "jump_size": jump.size}
    return found


def _check_network(network: Network, tree_steps: int | None, tree_alpha: float | None) -> None:
    if tree_steps is not None or tree_alpha is not None:
        raise ParameterError(
            "a network is validated against the integral equation, and has no tree: leave out "
            "tree_steps and tree_alpha"
        )
    check_network(network)


def _against_integral(
    network: Network, fine: Settings, replicates: int, progress: Progress
) -> Validation:
    studies, backend = particle_studies(network, fine, replicates, progress)
    limit = solve_integral(
        network, defaults.TOLERANCES["integral"], defaults.BUDGET, None, None, silent
    )
    found = [_findings(limit).get(name, Estimate(math.nan, 0.0, 0.0, 0.0)) for name in FEATURES]
    theirs = features(network.horizon, limit.loss, found[1].value, found[2].value)
    curve_steps = len(limit.loss) - 1
    comparisons = [
        *compare_features(
            studies, theirs, [_half_width(one) for one in found], min(fine.steps, curve_steps)
        ),
        *_compare_nodes(studies, limit),
        compare_curves(studies, limit.loss, 1 / curve_steps + _half_width(limit.final_loss)),
    ]
    return Validation(
        problem=network,
        kind="validate",
        options=fine.options() | {"replicates": replicates},
        backend=backend,
        table=table_of([one.row("integral") for one in comparisons]),
        estimates={"integral_final_loss": limit.final_loss},
        curves={"particles (median)": studies.fine.quantiles(0.5), "integral equation": limit.loss},
        notes=(
            _verdict(comparisons, "integral equation"),
            *studies.fine.notes,
            *limit.notes,
            *_unresolved_types(limit, fine.particles),
        ),
    )


def _unresolved_types(limit: Limit, particles: int) -> tuple[str, ...]:
    """Note the first type whose loss is too rare for the particles, and yet moves a barrier."""
    nodes, losses = nodes_of(limit.problem), np.array([one.value for one in limit.node_losses])
    spreads = nodes.volatility * math.sqrt(limit.problem.horizon)
    effects = (matrix_of(limit.problem).toarray() * losses / spreads[:, None]).max(axis=0)
    for kind in np.flatnonzero((losses * particles < 1) & (effects > _FELT_SHARE)).tolist():
        return (
            f"the loss of node {nodes.labels[kind]!r} is {losses[kind]:.2g}, which matters to its "
            f"creditors but is under one of the {particles:,} particles: raise particles",
        )
    return ()


def _half_width(found: Estimate) -> float:
    return (found.high - found.low) / 2


def _compare_nodes(studies: Studies, limit: Limit) -> list[Comparison]:
    losses = [*(study.node_losses for study in studies), limit.node_losses]
    return [
        Comparison(
            f"loss of {label}",
            fine.value,
            exact.value,
            gap=abs(fine.value - exact.value),
            # Where no replicate differs, a study's error allows for a rare collapse of the whole.
            stderr=fine.stderr if 0 < fine.value < 1 else 0.0,
            mesh_error=abs(fine.value - coarse.value) + _half_width(exact),
            finite_error=abs(fine.value - few.value) + 1 / studies.fine.particles,
        )
        for label, fine, coarse, few, exact in zip(limit.problem.labels, *losses, strict=True)
    ]
