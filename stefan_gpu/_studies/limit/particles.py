"""Chooses the paths, steps and replicates until the limit's interval is narrow enough."""

from dataclasses import replace

import numpy as np

from ..._base.types import Floats
from ..._model.problem import Problem, common_of, feedback_of, steps_to_see_common
from ..._model.settings import Settings
from ..._results.estimates import Estimate
from ..._results.jumps import is_nearly_a_jump
from ..._results.limits import Limit, bounded, not_converged, rising_band
from ..._results.notes import unresolved_delay
from ..session import Session
from . import extrapolation, jumps, planning
from .extrapolation import Extrapolated
from .ladder import Ladders, Plan, Rung

_WATCHFUL_STEPS = 2**12  # A loss that is nearly a jump is looked at on so fine a grid.


def solve_by_particles(
    problem: Problem,
    machine: Settings,
    tolerance: float,
    budget: float,
    confidence: float,
    work: Session,
) -> Limit:
    work.claim("solve", problem, {"seed": machine.seed})
    ladders = Ladders(problem, machine, budget, confidence, work)
    plan, rungs, found = _refined(ladders, tolerance, work)
    limit_jumps = jumps.limit_jumps(ladders, rungs)
    final = bounded(found.value, found.margin, stderr=found.stderr)
    converged = final.high - final.low <= tolerance

    notes: tuple[str, ...] = ()
    if not converged:
        notes += (not_converged(final, tolerance, found.errors, "raise budget"),)
    if not all(one.is_sure for one in limit_jumps):
        notes += ("these grids cannot tell whether a jump whose size may be 0 is one, or in time",)
    elif not limit_jumps and _may_hide_a_jump(rungs[-1]):
        notes += (f"the loss is so steep that {plan.steps:,} steps may hide a small jump",)
    notes += unresolved_delay(problem, plan.steps)
    common = common_of(problem)
    loss, low, high = extrapolation.band(ladders, rungs, found)
    for one in limit_jumps:
        _allow_for(one, rungs[-1].study.times, low, high)
    options = {"method": "particles", "tolerance": tolerance, "budget": budget}
    return Limit(
        problem=problem,
        final_loss=final,
        jumps=tuple(replace(one.jump, time=_by(one.jump.time, problem)) for one in limit_jumps),
        **rising_band(loss, low, high, final),
        errors=found.errors,
        converged=converged,
        options=options | {"seed": machine.seed, "confidence": confidence},
        backend=work.backend,
        common=common.on_grid(plan.steps) if common.is_present else None,
        notes=notes,
    )


def _by(time: Estimate, problem: Problem) -> Estimate:
    value, low, high = np.minimum([time.value, time.low, time.high], problem.horizon).tolist()
    return Estimate(value, time.stderr, low, high)


def _allow_for(found: jumps.Found, times: Floats, low: Floats, high: Floats) -> None:
    """While the jump may or may not have come, the band spans it."""
    first, last = np.searchsorted(times, [found.jump.time.low, found.jump.time.high])
    if last:
        low[first:last] = low[max(first - 1, 0)]
        high[first:last] = high[min(last, len(times) - 1)]


def _refined(
    ladders: Ladders, tolerance: float, work: Session
) -> tuple[Plan, list[Rung], Extrapolated]:
    """Each choice depends on the results alone, so a resumed study makes the same ones."""
    plan, allowed = planning.FIRST, tolerance / 2
    needed = feedback_of(ladders.problem).steps_to_resolve(plan.steps)
    if not ladders.is_corrected:
        needed = max(needed, steps_to_see_common(ladders.problem, plan.steps))
    while plan.steps < min(needed, _WATCHFUL_STEPS):
        plan = planning.finer(plan)
    while True:
        rungs = ladders.climb(plan)
        found = extrapolation.final_loss(ladders, plan, rungs)
        hidden = max(
            jumps.early_jump(rungs),
            jumps.late_jump(ladders, rungs),
            extrapolation.unresolved(rungs),
            extrapolation.rounded_delay(rungs),
        )
        found = found._replace(
            errors=found.errors | {"mesh": max(found.errors["mesh"], hidden)},
            sure_mesh=max(found.sure_mesh, hidden),
        )
        work.meter(min(allowed / max(found.margin, allowed), 1.0) ** 2)
        better = None
        if found.margin > allowed:
            better = planning.next_plan(ladders, plan, found, allowed)
        elif plan.steps < _WATCHFUL_STEPS and _may_hide_a_jump(rungs[-1]):
            better = planning.finer(plan)
        if better is None or ladders.price(better) > ladders.left:
            return plan, rungs, found
        plan = better


def _may_hide_a_jump(rung: Rung) -> bool:
    study = rung.study
    if np.isfinite(study.jump_times).all():
        return False
    steepest = study.losses[np.argmax(np.diff(study.losses).max(axis=1))]
    return bool(len(rung.jumps) or study._undecided) or is_nearly_a_jump(study.problem, steepest)
