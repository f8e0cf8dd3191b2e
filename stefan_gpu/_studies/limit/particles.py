"""The particle method of `solve`: it tries larger plans until the interval is narrow enough."""

import math
from typing import NamedTuple

import numpy as np

from ..._model.problem import Problem, common_of
from ..._model.settings import Settings
from ..._results.estimates import Estimate
from ..._results.limits import Limit, LimitJump, bounded, not_converged, rising_band
from ..session import Session
from . import costs, extrapolation, jumps, planning
from .band import limit_band
from .extrapolation import Extrapolated
from .hierarchy import Hierarchy, Level, Plan

# Once the final loss is good enough, the grids are still refined for the sake of the jumps: up to
# the first number of steps to time a jump well, and up to the second to find a small one. Each
# costs about a second at most.
_STEPS_TO_TIME_A_JUMP, _STEPS_TO_FIND_A_JUMP = 2**10, 2**12


class _Attempt(NamedTuple):
    """A plan, and what came of it."""

    plan: Plan
    levels: list[Level]
    final: Extrapolated
    jumps: list[jumps.MeasuredJump]


def solve_by_particles(
    problem: Problem,
    machine: Settings,
    tolerance: float,
    budget: float,
    confidence: float,
    work: Session,
) -> Limit:
    """Estimates the limit by conditional sampling on nested grids.

    `machine` holds the seed and the options of the backend. Every choice depends on the results
    alone, so a study that is resumed from a folder makes the same ones.
    """
    work.claim("solve", problem, {"seed": machine.seed})
    hierarchy = Hierarchy(problem, machine, confidence, work)
    plan: Plan | None = planning.first_plan(hierarchy)
    while plan is not None:
        levels = hierarchy.levels(plan)
        final = extrapolation.final_loss(hierarchy, plan, levels)
        trusted_loss = final.value - final.errors["survivors"] - final.errors["threshold"]
        attempt = _Attempt(plan, levels, final, jumps.limit_jumps(hierarchy, levels, trusted_loss))
        allowed = _allowed_margin(final, tolerance)
        work.meter((allowed / max(final.margin, allowed)) ** 2)
        plan = _next_plan(hierarchy, attempt, allowed, budget)

    final_loss = bounded(final.value, final.margin, stderr=final.stderr)
    converged = final_loss.high - final_loss.low <= tolerance
    notes = _notes_on_jumps(attempt)
    if not converged:
        remedy = _remedy(hierarchy, attempt, allowed)
        notes = (not_converged(final_loss, tolerance, final.errors, remedy), *notes)
    common = common_of(problem)
    options = {"method": "particles", "tolerance": tolerance, "budget": budget}
    return Limit(
        problem=problem,
        final_loss=final_loss,
        jumps=tuple(LimitJump(_by_the_horizon(j.time, problem), j.size) for j in attempt.jumps),
        **rising_band(*limit_band(hierarchy, levels, final, attempt.jumps), final_loss),
        errors=final.errors,
        converged=converged,
        options=options | {"seed": machine.seed, "confidence": confidence},
        backend=work.backend,
        common=common.on_grid(attempt.plan.steps) if common.is_present else None,
        notes=notes,
    )


def _allowed_margin(final: Extrapolated, tolerance: float) -> float:
    """Half of the tolerance, or more where the interval is cut off at 0 or at 1."""
    return tolerance - min(tolerance / 2, final.value, 1 - final.value)


def _next_plan(
    hierarchy: Hierarchy, attempt: _Attempt, allowed: float, budget: float
) -> Plan | None:
    """The plan to try after this attempt, or None if it is the last."""
    plan = attempt.plan
    if attempt.final.margin > allowed:
        return planning.next_plan(hierarchy, plan, attempt.final, allowed, budget)
    wanted_steps = 0
    if jumps.may_hide_a_jump(attempt.levels[-1]):
        wanted_steps = _STEPS_TO_FIND_A_JUMP
    elif not all(jump.is_resolved for jump in attempt.jumps):
        wanted_steps = _STEPS_TO_TIME_A_JUMP
    if plan.steps >= min(wanted_steps, costs.most_steps(hierarchy.grids)):
        return None
    finer = planning.with_finer_grids(plan)
    return finer if hierarchy.spent + hierarchy.price(finer) <= budget else None


def _remedy(hierarchy: Hierarchy, attempt: _Attempt, allowed: float) -> str:
    """What to do about an interval that is too wide."""
    if planning.next_plan(hierarchy, attempt.plan, attempt.final, allowed, math.inf):
        return "raise budget"
    return "more work would hardly narrow it, so raise tolerance"


def _notes_on_jumps(attempt: _Attempt) -> tuple[str, ...]:
    if not all(jump.is_certain for jump in attempt.jumps):
        return (
            "these grids cannot tell whether the jump whose size may be 0 is a true jump, or "
            "whether it comes before the horizon",
        )
    if not attempt.jumps and jumps.may_hide_a_jump(attempt.levels[-1]):
        return (
            f"the loss is so steep that {attempt.plan.steps:,} steps may hide a small jump, or a "
            "large one that a shock sets off and that only just sustains itself",
        )
    return ()


def _by_the_horizon(time: Estimate, problem: Problem) -> Estimate:
    value, low, high = np.minimum([time.value, time.low, time.high], problem.horizon).tolist()
    return Estimate(value, time.stderr, low, high)
