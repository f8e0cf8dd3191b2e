"""Finds the cheapest plan that is expected to meet the tolerance, from the last plan's errors."""

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

from ..._base import checks
from ..._model.problem import noise_of
from ..._results.estimates import student_factor
from . import costs
from .extrapolation import Extrapolated, combined, mesh_order
from .hierarchy import LEVELS, Hierarchy, Plan

_FIRST_PATHS = 2**9  # A replicate with fewer would cost no less.
_LEAST_REPLICATES = 16  # Student's factor is then within 9% of the normal one.
# The factors by which the next plan may have more of each. Sobol points and nested grids need
# powers of two.
_MORE_PATHS, _MORE_STEPS = (1, 2, 4, 16), (1, 2, 4, 8)
_MORE_REPLICATES = (1, 1.25, 1.5, 2, 2.5, 3, 4, 6, 9)
_MORE_COARSE_PATHS = (1, 2, 4, 8, 16, 32)
_COARSE_GROWTH = 1.25  # from one number of coarse replicates that is tried to the next

# The constants below only steer the search. If one is off, it costs time and not accuracy, since
# the errors of every plan are estimated afresh.
# The spread falls with the Sobol paths at these orders, where independent ones would give 0.5. The
# changes between grids come from the fine detail of the paths, which Sobol points hardly reach.
_SAMPLING_ORDER, _CHANGE_ORDER = 0.65, 0.55
_MESH_ORDER = 0.9  # The changes between grids tend to fall at this share of the assumed order.
# A plan aims at this share of the allowed margin, so that few just miss it. One that only adds
# replicates aims higher, since it is easy to predict and none of its work is lost if it misses.
_SAFETY, _SAFETY_OF_MORE_REPLICATES = 0.9, 0.98
# A prediction from much smaller runs is poor, so a plan may cost at most so many times all the
# work before it.
_GROWTH_LIMIT = 40
_WORTHWHILE = 0.85  # A plan that cannot meet the tolerance must narrow the margin to this share.
# These errors take no room from the samples on the coarsest grid, or take it as squares.
_NOT_IN_THE_WAY = ("sampling", "extremes", "bisection", "beta")


class _Candidate(NamedTuple):
    plan: Plan
    margin: float  # that it is expected to have
    cost: float


def first_plan(hierarchy: Hierarchy) -> Plan:
    """The smallest plan whose errors can be estimated."""
    steps = hierarchy.grids.coarsest_steps * 2 ** (LEVELS - 1)
    return Plan(_FIRST_PATHS, steps, _LEAST_REPLICATES)


def with_finer_grids(plan: Plan) -> Plan:
    """The same plan with twice the steps."""
    steps = 2 * plan.steps
    return plan._replace(paths=min(plan.paths, costs.most_paths(steps)), steps=steps)


def next_plan(
    hierarchy: Hierarchy, plan: Plan, found: Extrapolated, allowed: float, budget: float
) -> Plan | None:
    """The plan to try next for a margin of `allowed`, or None if no affordable one would help."""
    most = min(budget - hierarchy.spent, _GROWTH_LIMIT * hierarchy.spent)
    candidates = [
        _Candidate(other, margin, cost)
        for other, margin in _larger_plans(hierarchy, plan, found, allowed)
        if 0 < (cost := hierarchy.price(other)) <= most
    ]
    best = min((candidate.margin for candidate in candidates), default=math.inf)
    if best > max(_WORTHWHILE * found.margin, allowed):
        return None
    good = [one for one in candidates if one.margin <= _aim(plan, one.plan, allowed)]
    if not good:  # The cheapest of those that are nearly the best is then taken.
        enough = max(best / math.sqrt(_WORTHWHILE), allowed)
        good = [one for one in candidates if one.margin <= enough]
    return min(good, key=lambda candidate: (candidate.cost, candidate.margin)).plan


def _aim(plan: Plan, other: Plan, allowed: float) -> float:
    """The margin that the `other` plan should be expected to have, if it follows this one."""
    only_adds = not other.coarse_paths and other == plan._replace(replicates=other.replicates)
    return allowed * (_SAFETY_OF_MORE_REPLICATES if only_adds else _SAFETY)


def _larger_plans(
    hierarchy: Hierarchy, plan: Plan, found: Extrapolated, allowed: float
) -> Iterator[tuple[Plan, float]]:
    """Yields each plan that may follow this one, with the margin that it is expected to have."""
    student = student_factor(plan.replicates, hierarchy.confidence)
    hurst, spreads = noise_of(hierarchy.problem).hurst, found.spreads
    for paths, steps, replicates in product(_MORE_PATHS, _MORE_STEPS, _MORE_REPLICATES):
        other = Plan(
            plan.paths * paths, plan.steps * steps, math.ceil(plan.replicates * replicates)
        )
        is_too_fine = other.steps > costs.most_steps(hierarchy.grids)
        if is_too_fine or other.paths > costs.most_paths(other.steps):
            continue
        order = _CHANGE_ORDER if spreads.change > spreads.whole / 2 else _SAMPLING_ORDER
        noise_ratio = paths**-order * replicates**-0.5
        errors = _expected_errors(hierarchy, found, plan, other, noise_ratio)
        spread_to_margin = student * noise_ratio / math.sqrt(plan.replicates)
        if plan.coarse_paths:
            errors["sampling"] = spread_to_margin * spreads.whole
        yield other, combined(errors)

        # Samples on the coarsest grid may bring the margin down to the aim.
        aim = _SAFETY * allowed
        room = math.sqrt(max(aim**2 - errors["bisection"] ** 2 - errors["beta"] ** 2, 0.0))
        room -= sum(size for name, size in errors.items() if name not in _NOT_IN_THE_WAY)
        # A change between finer grids is smaller, as a step's noise is.
        of_changes = spread_to_margin * spreads.change * steps**-hurst
        for sampled in _with_coarse_samples(plan, other, found, room, of_changes, student):
            yield sampled, aim


def _expected_errors(
    hierarchy: Hierarchy, found: Extrapolated, plan: Plan, other: Plan, noise_ratio: float
) -> dict[str, float]:
    """The errors of the `other` plan, whose sampling noise is `noise_ratio` times this one's."""
    errors, hurst = found.errors, noise_of(hierarchy.problem).hurst
    step_ratio = plan.steps / other.steps
    mesh_ratio = step_ratio ** (_MESH_ORDER * mesh_order(hierarchy))
    path_ratio = (plan.paths / other.paths) ** _SAMPLING_ORDER
    mesh_noise = (errors["mesh"] - found.systematic_mesh_error) * noise_ratio * step_ratio**hurst
    return errors | {
        "sampling": errors["sampling"] * noise_ratio,
        "mesh": found.systematic_mesh_error * mesh_ratio + mesh_noise,
        "paths": errors["paths"] * noise_ratio**2,  # It is a bias of order 1 / n, or chance.
        "extremes": errors["extremes"] * plan.draws / other.draws,
        "survivors": errors["survivors"] * (mesh_ratio + path_ratio) / 2,
        "beta": errors["beta"] * step_ratio**hurst,
        "threshold": errors["threshold"] * (mesh_ratio + path_ratio) / 2,
        "bounds": errors["bounds"] * mesh_ratio,
    }


def _with_coarse_samples(
    plan: Plan, other: Plan, found: Extrapolated, room: float, of_changes: float, student: float
) -> Iterator[Plan]:
    """Yields the `other` plan with just enough samples on its coarsest grid, of each size.

    `room` is the margin that is left for sampling and for extreme paths. The changes between the
    grids take `of_changes` of it.
    """
    if room <= of_changes or not found.spreads.coarsest:
        return
    known_paths = plan.coarse_paths or plan.paths
    for more in _MORE_COARSE_PATHS:
        paths = known_paths * more
        if paths > costs.most_paths(other.steps // 2 ** (LEVELS - 1)):
            return
        of_one = student * found.spreads.coarsest * more**-_SAMPLING_ORDER
        extremes_of_one = found.errors["extremes"] * plan.draws / paths
        replicates = _LEAST_REPLICATES
        while replicates <= checks.MAX_REPLICATES:
            sampling = math.hypot(of_changes, of_one / math.sqrt(replicates))
            if sampling + extremes_of_one / replicates <= room:
                yield other._replace(coarse_paths=paths, coarse_replicates=replicates)
                break
            replicates = math.ceil(_COARSE_GROWTH * replicates)
