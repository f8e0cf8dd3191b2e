"""The cheapest plan that is expected to meet the tolerance, judged from the last one's errors."""

import math
from collections.abc import Iterator
from itertools import product

from ..._model.problem import noise_of
from ..._results.estimates import student_factor
from .extrapolation import Extrapolated, combined
from .ladder import RUNGS, Ladders, Plan

FIRST = Plan(paths=2**9, steps=2**8, replicates=16)
_MOST_POINTS = 2**26  # of a replicate, which may be held whole: 270 MB
_MOST_PATHS, _MOST_STEPS = 2**16, 2**16
_MORE_PATHS, _MORE_STEPS, _MORE_REPLICATES = (1, 4, 16), (1, 2, 4, 8), (1, 1.5, 2, 3, 4, 6, 9)
_SOBOL_ORDER = 0.6  # at which the spread falls with the paths. Independent ones would have 0.5.
_MESH_ORDER = 0.9  # at which the corrected changes fall
_AIM = 0.9  # of the margin that is allowed
_BOLDNESS = 40  # A plan may cost so many times all before it, whose errors are a guess at its own.
_PROGRESS = 0.85  # One that will not do must promise at least this much of a narrower interval.


def finer(plan: Plan) -> Plan:
    steps = 2 * plan.steps
    return Plan(min(plan.paths, _MOST_POINTS // steps), steps, plan.replicates)


def next_plan(ladders: Ladders, plan: Plan, found: Extrapolated, allowed: float) -> Plan | None:
    """None if the budget has no room for one that would help."""
    most = min(ladders.left, _BOLDNESS * ladders.spent)
    priced = (
        (ladders.price(other), margin, other)
        for other, margin in _candidates(ladders, plan, found, _AIM * allowed)
    )
    affordable = [choice for choice in priced if 0 < choice[0] <= most]
    if enough := [choice for choice in affordable if choice[1] <= _AIM * allowed]:
        return min(enough)[2]
    if not affordable:
        return None
    best = min(margin for _, margin, _ in affordable)
    if best > max(_PROGRESS * found.margin, allowed):
        return None
    return min(choice for choice in affordable if choice[1] <= max(best / _PROGRESS**0.5, allowed))[
        2
    ]


def _candidates(
    ladders: Ladders, plan: Plan, found: Extrapolated, aim: float
) -> Iterator[tuple[Plan, float]]:
    """Each with the margin that it is expected to have."""
    hurst, errors, spreads = noise_of(ladders.problem).hurst, found.errors, found.spreads
    order = _MESH_ORDER if ladders.is_corrected else hurst
    student = student_factor(plan.replicates, ladders.confidence)
    for paths, steps, replicates in product(_MORE_PATHS, _MORE_STEPS, _MORE_REPLICATES):
        other = Plan(
            plan.paths * paths, plan.steps * steps, math.ceil(plan.replicates * replicates)
        )
        too_large = other.paths > _MOST_PATHS or other.steps > _MOST_STEPS
        if too_large or other.paths * other.steps > _MOST_POINTS:
            continue
        quieter = paths**-_SOBOL_ORDER * replicates**-0.5
        noise = (errors["mesh"] - found.sure_mesh) * quieter * steps**-hurst
        expected = errors | {
            "sampling": 0.0,
            "mesh": found.sure_mesh * steps**-order + noise,
            "paths": errors["paths"] * quieter,
            "extremes": errors["extremes"] * plan.draws / other.draws,
            "beta": errors["beta"] * steps**-hurst,
        }
        stretch = student * quieter / math.sqrt(plan.replicates)  # from a spread to its margin
        alone = stretch * spreads.whole if plan.bulk_paths else errors["sampling"] * quieter
        yield other, combined(expected | {"sampling": alone})
        # What the other errors leave for sampling, and what the changes leave of that. A bulk
        # has so many paths that their extremes are left to the slack in the aim.
        left = math.sqrt(max(aim**2 - errors["bisection"] ** 2 - expected["beta"] ** 2, 0.0))
        left -= expected["mesh"] + expected["paths"] + expected["law"]
        if left > stretch * spreads.change and spreads.coarsest:
            for_bulk = math.sqrt(left**2 - (stretch * spreads.change) ** 2)
            yield from ((one, aim) for one in _with_bulk(plan, other, for_bulk / student, found))


def _with_bulk(plan: Plan, other: Plan, stderr: float, found: Extrapolated) -> Iterator[Plan]:
    """The bulks that have this standard error."""
    known = plan.bulk_paths or plan.paths
    most = min(_MOST_PATHS, _MOST_POINTS // (other.steps >> RUNGS - 1))
    for paths in (known * more for more in (1, 2, 4, 8, 16, 32) if known * more <= most):
        spread = found.spreads.coarsest * (known / paths) ** _SOBOL_ORDER
        replicates = max(math.ceil(min(spread / stderr, 1e6) ** 2), FIRST.replicates)
        yield other._replace(bulk_paths=paths, bulk_replicates=replicates)
