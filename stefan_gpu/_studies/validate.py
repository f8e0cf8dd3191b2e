"""Checks the particle solver and the tree against each other."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._base import checks
from .._base.progress import Progress
from .._base.types import Floats
from .._model import defaults
from .._model.problem import Problem, recorded
from .._model.settings import Settings, checked_settings
from .._results.jumps import Verdict
from .._results.ledger import verdict_rows
from .._results.limits import Limit
from .._results.reports import Validation, table_of
from .._results.runs import announced
from .._solvers.tree.donsker import require_brownian, solve_tree
from .opinions import integral_limit
from .session import checked_replicates, session

_SIGMAS = 4.0
# At order 1/2 a mesh's error equals its change from a mesh 4 times coarser. This allows
# for orders down to 0.29.
_SAFETY = 2.0
_TREE_REFINEMENT = 16


def levy_distance(first: Floats, second: Floats) -> float:
    """Between two loss curves on even grids, with time in units of the horizon.

    It is the largest gap between their graphs, with the jumps filled in, along the lines
    on which time + loss is constant.
    """

    def graph(loss: Floats) -> tuple[Floats, Floats]:
        heights = np.append(0.0, np.repeat(loss, 2)[:-1])
        return np.repeat(np.linspace(0, 1, len(loss)), 2) + heights, heights

    one, other = graph(first), graph(second)
    lines = np.concatenate([one[0], other[0]])
    return float(np.abs(np.interp(lines, *one) - np.interp(lines, *other)).max())


def _features(horizon: float, loss: Floats, time: float, size: float) -> tuple[float, ...]:
    """Final loss, jump time, jump size, and whether there is a jump.

    Without one the steepest step stands in, so that a borderline case has numbers to compare.
    """
    if not math.isnan(time):
        return loss[-1], time, size, True
    rise = np.diff(loss, prepend=0.0)
    return loss[-1], horizon * np.argmax(rise) / (len(loss) - 1), rise.max(), False


def validate(
    problem: Problem,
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
    the Lévy distance between their curves. The tolerances are measured in the same call.

    Parameters
    ----------
    problem : Problem
        The problem to solve. Its driver must be `Brownian`. If its common path is random, both
        solvers and all the replicates take the path of replicate 0.
    replicates : int, default 32
        The number of replicates of the particles, at least 8.
    particles : int, default 131072
        The number of particles in each replicate.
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
        verdict.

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
    problem = recorded(problem)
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
    runs = {
        "fine": (problem, fine),
        "coarse": (problem, replace(fine, steps=fine.steps // 4)),
        "few": (problem, replace(fine, particles=fine.particles // 4)),
    }
    with session("validating", None, None, progress) as work:
        studies = list(work.studies(runs, replicates, defaults.CONFIDENCE))

    features = partial(_features, problem.horizon)
    samples = [np.array(list(map(features, s.losses, s.jump_times, s.jump_sizes))) for s in studies]
    ours, coarse, few = (sample.mean(axis=0) for sample in samples)
    times, sizes, _ = verdict_rows(Verdict(tree.jumps) for tree in solved).T
    theirs, *rougher = np.array(list(map(features, trees, times, sizes)))
    noise = samples[0].std(axis=0, ddof=1) / math.sqrt(replicates)
    mesh = abs(ours - coarse) + np.abs(theirs - rougher).max(axis=0)
    # Neither side resolves less than one particle or one step.
    grain = (1 / fine.particles, problem.horizon / min(fine.steps, tree_steps), 1 / fine.particles)
    rows = [
        _row(name, ours[i], theirs[i], noise[i], mesh[i], abs(ours[i] - few[i]) + grain[i])
        for i, name in enumerate(("final_loss", "jump_time", "jump_size"))
        if i == 0 or ours[3] or theirs[3]
    ]

    # The median curve keeps a jump sharp, where the mean would smear it.
    median, *others = (study.quantiles(0.5) for study in studies)
    scatter = math.sqrt(np.mean([levy_distance(loss, median) ** 2 for loss in studies[0].losses]))
    rows.append(
        _row(
            "levy_distance",
            math.nan,
            math.nan,
            scatter * math.sqrt(math.pi / 2 / replicates),
            levy_distance(median, others[0]) + max(levy_distance(trees[0], t) for t in trees[1:]),
            levy_distance(median, others[1]) + 1 / fine.particles,
            gap=levy_distance(median, trees[0]),
        )
    )
    curves = {"particles (median)": median, "tree": trees[0]}
    limit = integral_limit(problem)
    if limit is not None:
        curves["integral equation"] = limit.loss
        third = _third_opinion(limit)
        rows = [row | {"integral_value": third.get(row["quantity"], math.nan)} for row in rows]
    agree = all(row["passed"] for row in rows)
    cautions = studies[0].notes + solved[0].notes
    validation = Validation(
        problem=problem,
        kind="validate",
        options=fine.options()
        | {"replicates": replicates, "tree_steps": tree_steps, "tree_alpha": for_tree.alpha},
        backend=work.backend,
        table=table_of(rows),
        estimates={"integral_final_loss": limit.final_loss} if limit else {},
        curves=curves,
        notes=("Particles and tree agree." if agree else "Particles and tree DISAGREE.", *cautions),
    )
    return announced(validation, cautions)


def _third_opinion(limit: Limit) -> dict[str, float]:
    found = {"final_loss": limit.final_loss.value}
    if limit.jumps:
        jump = max(limit.jumps, key=lambda jump: jump.size.value)
        found |= {"jump_time": jump.time.value, "jump_size": jump.size.value}
    return found


def _row(
    name: str,
    ours: float,
    theirs: float,
    stderr: float,
    mesh: float,
    finite: float,
    gap: float | None = None,
) -> dict[str, Any]:
    gap = abs(ours - theirs) if gap is None else gap
    tolerance = _SIGMAS * stderr + _SAFETY * mesh + finite
    row = {"quantity": name, "particle_value": ours, "tree_value": theirs, "gap": gap}
    errors = {"stderr": stderr, "mesh_error": mesh, "finite_error": finite}
    return row | errors | {"tolerance": tolerance, "passed": bool(gap <= tolerance)}
