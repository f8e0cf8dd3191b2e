"""Chooses the paths, steps and replicates until the limit's interval is narrow enough."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._base.types import Floats
from ..._model.problem import Problem, common_of, steps_to_see_common
from ..._model.settings import Settings
from ..._results.estimates import Estimate
from ..._results.jumps import is_nearly_a_jump
from ..._results.limits import Limit, bounded, not_converged, rising_band
from ..session import Session
from . import extrapolation, jumps
from .extrapolation import Extrapolated
from .ladder import FEWER, Ladders, Plan, Rung

_FIRST = Plan(paths=2**10, steps=2**8, replicates=16)
_MOST_POINTS = 2**26  # of a replicate, which is held whole: 270 MB
_MOST_PATHS, _MOST_STEPS = 2**16, 2**16
_WATCHFUL_STEPS = 2**12  # A loss that is nearly a jump is looked at on so fine a grid.
_SYSTEMATIC = 0.55  # of the margin allowed, past which the errors of the grid need a finer one
_MOST_GROWTH = 4  # of the replicates at once, since their spread is itself a guess
_LEAST_GROWTH = 1.2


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
    plan, allowed = _FIRST, tolerance / 2
    if not ladders.is_corrected:
        needed = min(steps_to_see_common(ladders.problem, plan.steps), _WATCHFUL_STEPS)
        plan = plan._replace(steps=max(plan.steps, 2 ** math.ceil(math.log2(needed or 1))))
    while True:
        rungs = ladders.climb(plan)
        found = extrapolation.final_loss(ladders, plan, rungs)
        hidden = max(
            jumps.early_jump(rungs),
            jumps.late_jump(ladders, rungs),
            extrapolation.unresolved(rungs),
        )
        found = found._replace(
            errors=found.errors | {"mesh": max(found.errors["mesh"], hidden)},
            sure_mesh=max(found.sure_mesh, hidden),
        )
        work.meter(min(allowed / max(found.margin, allowed), 1.0) ** 2)
        better = next(filter(ladders.affords, _better(plan, rungs, found, allowed)), None)
        if better is None:
            return plan, rungs, found
        plan = better


def _better(plan: Plan, rungs: list[Rung], found: Extrapolated, allowed: float) -> Iterator[Plan]:
    """The plans that would help, from the best to the cheapest."""
    errors = found.errors
    room = _MOST_POINTS // (2 * plan.steps)
    finer = plan._replace(steps=2 * plan.steps, paths=min(plan.paths, room))
    can_refine = plan.steps < _MOST_STEPS
    if found.margin <= allowed:
        if plan.steps < _WATCHFUL_STEPS and _may_hide_a_jump(rungs[-1]):
            yield finer
        return
    if (floor := math.hypot(errors["law"], errors["bisection"])) >= allowed:
        allowed = 2 * floor  # No plan lowers those, so none aims far under them.
    if found.margin <= allowed:
        return
    systematic = math.hypot(found.sure_mesh, errors["beta"])
    noise = errors["sampling"] + errors["paths"] + errors["mesh"] - found.sure_mesh
    if can_refine and systematic > _SYSTEMATIC * allowed and systematic > noise / _MOST_GROWTH:
        yield finer
    # The noise falls as the root of the work, and somewhat faster with more paths.
    left = max(noise - (found.margin - allowed), noise / _MOST_GROWTH)
    growth = (noise / left) ** 2 if noise else 1.0
    has_room = FEWER * plan.paths <= min(_MOST_PATHS, 2 * room)
    if has_room and (growth > _MOST_GROWTH or errors["paths"] > errors["sampling"]):
        yield plan._replace(paths=FEWER * plan.paths)
    if noise > found.margin / (2 * _MOST_GROWTH):
        for factor in (min(max(growth, _LEAST_GROWTH), _MOST_GROWTH), _LEAST_GROWTH):
            yield plan._replace(replicates=2 * math.ceil(factor * plan.replicates / 2))
    elif can_refine:
        yield finer


def _may_hide_a_jump(rung: Rung) -> bool:
    study = rung.study
    if np.isfinite(study.jump_times).all():
        return False
    steepest = study.losses[np.argmax(np.diff(study.losses).max(axis=1))]
    return bool(len(rung.jumps) or study._undecided) or is_nearly_a_jump(study.problem, steepest)
