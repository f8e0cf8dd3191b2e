"""The final loss in the limit, from a hierarchy of grids, with an estimate of each error.

docs/methods/particle-limit.md has the equations.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._base.types import Floats
from ..._model import bounds, overshoot
from ..._model.problem import common_of, feedback_of, law_of, noise_of
from ..._results import estimates, unseen
from ..._results.estimates import Estimate
from . import jumps
from .bisection_error import equivalent_rise
from .grids import EvenGrids
from .hierarchy import FEWER_PATHS, LEVELS, Hierarchy, Level, Plan

# The loss may converge at only half of the order that is assumed. The changes still to come then
# add up to at most 2.4 times what the extrapolation adds. This multiple of that covers the rest.
MESH_SAFETY = 1.5
_SIGNIFICANT = 2  # A mean is taken as real in so far as it exceeds so many standard errors.
# The effect of the continuity correction is large, so a few replicates of a cheap level measure it.
_UNCORRECTED_REPLICATES, _BETA_LEVEL = 4, 1
# An event that is expected so often is missed altogether with a probability of under 2%.
_UNSEEN_DRAWS = 4
# Feedback magnifies an error in the law by 1 / (1 - gain). This allows for a gain of up to 3/4.
_LAW_AMPLIFICATION = 4
# Under steep feedback a small error in the survivors is not forgotten, and the last of them
# collapse too early. With logarithmic feedback and its critical law, that happened when the true
# survival was about twice the error that the grid had shown until then. Twice that is allowed.
_COLLAPSE = 4
_STEEP_FEEDBACK = 8  # times its slope over the first half of the loss
# A loss that is under so many times the error from extreme paths rests on a few of them.
_FEW_PATHS = 10
# Those paths are harmless if the boundary that they make is this many times too low to reach a
# mass that is so many times theirs. A flat density passes that test just when it is subcritical.
_HARMLESS = 50
_INDEPENDENT = ("beta", "bisection")  # These are independent of the others, so they add as squares.


class Spreads(NamedTuple):
    """The standard deviations, between replicates, of the parts of the estimate."""

    whole: float  # of the extrapolated loss
    change: float  # of the extrapolated loss less the loss on the coarsest grid
    coarsest: float  # of the loss on that grid, from its own samples if it has any


class Extrapolated(NamedTuple):
    """The estimate of the final loss from one plan."""

    value: float
    stderr: float
    errors: dict[str, float]
    systematic_mesh_error: float  # the part of the mesh's error that more samples would not remove
    spreads: Spreads

    @property
    def margin(self) -> float:
        """The distance from the value to either end of its interval."""
        return combined(self.errors)


def combined(errors: dict[str, float]) -> float:
    """The margin that these errors make together."""
    added = sum(size for name, size in errors.items() if name not in _INDEPENDENT)
    return math.hypot(added, *(errors[name] for name in _INDEPENDENT))


def mesh_order(hierarchy: Hierarchy) -> float:
    """The order of convergence in the step that the extrapolation assumes.

    A plain grid errs by a step's noise, which has the order H. The continuity correction leaves
    terms of the orders 1 and 2H. The second was measured to matter below H = 1/4 only, where it is
    taken as the slowest order that `MESH_SAFETY` must cover.
    """
    hurst = noise_of(hierarchy.problem).hurst
    return min(4 * hurst, 1.0) if hierarchy.is_corrected else hurst


def _change_ratio(hierarchy: Hierarchy) -> float:
    """The ratio of one change between grids to the one before, at that order."""
    return 2 ** -mesh_order(hierarchy)


def remaining_changes(hierarchy: Hierarchy) -> float:
    """The sum of the changes on all the finer grids, as a multiple of the last one."""
    return _change_ratio(hierarchy) / (1 - _change_ratio(hierarchy))


def mesh_error(hierarchy: Hierarchy, changes: Floats) -> Floats:
    """The error that is left after extrapolation. `changes` has a row for each pair of grids.

    The last change may be small by chance, so each earlier one also predicts it.
    """
    predictions = np.abs(changes).T * _change_ratio(hierarchy) ** np.arange(len(changes))[::-1]
    return MESH_SAFETY * remaining_changes(hierarchy) * predictions.max(axis=-1)


def final_loss(hierarchy: Hierarchy, plan: Plan, levels: list[Level]) -> Extrapolated:
    """Extrapolates the final loss, and estimates each of its errors."""
    finest = levels[-1]
    losses = np.array([level.study.final_losses for level in levels])
    changes = np.diff(losses, axis=0)
    extrapolated = losses[-1] + remaining_changes(hierarchy) * changes[-1]
    mean, spreads = _multilevel_mean(hierarchy, plan, extrapolated, losses[0])
    effect = _effect_of_correction(hierarchy, plan, levels)
    beta_correction, beta_error = _beta_correction(hierarchy, effect)
    loss = min(max(mean.value + beta_correction, 0.0), 1.0)

    # All the grids may share these errors, and the changes between them then show nothing.
    hidden = max(
        jumps.early_jump_error(levels),
        jumps.late_jump_error(hierarchy, levels),
        _trough_error(hierarchy, finest),
    )
    errors = {
        "sampling": _sampling_error(mean, finest.study._sampled_loss),
        "mesh": max(float(mesh_error(hierarchy, changes.mean(axis=1))), hidden),
        "paths": _paths_error(hierarchy, plan, finest),
        "extremes": _extremes_error(hierarchy, plan, finest),
        "survivors": _survivors_error(hierarchy, plan, levels, loss),
        "beta": beta_error,
        "bisection": _bisection_error(hierarchy, plan, effect, loss),
        "law": _LAW_AMPLIFICATION * unseen.table_error(finest.study.problem, loss),
    }
    errors["threshold"] = max(
        _false_jump_error(hierarchy, plan, levels, loss),
        _unseen_trigger_error(hierarchy, finest, errors["extremes"], loss),
    )
    errors["bounds"] = _bounds_error(hierarchy, loss, combined(errors))
    systematic = max(float(mesh_error(hierarchy, _significant_part(changes))), hidden)
    return Extrapolated(loss, mean.stderr, errors, systematic, spreads)


def _significant_part(samples: Floats) -> Floats:
    """By how much the mean along the last axis is further from 0 than its noise explains."""
    stderr = samples.std(axis=-1, ddof=1) / math.sqrt(samples.shape[-1])
    return np.maximum(np.abs(samples.mean(axis=-1)) - _SIGNIFICANT * stderr, 0.0)


def _multilevel_mean(
    hierarchy: Hierarchy, plan: Plan, extrapolated: Floats, coarsest: Floats
) -> tuple[Estimate, Spreads]:
    """The mean of the extrapolated losses, with the coarsest grid's part from its own samples."""
    change = extrapolated - coarsest
    if plan.coarse_replicates:
        coarsest = hierarchy.coarse_samples(plan).final_losses
        parts = [estimates.mean(part, hierarchy.confidence) for part in (coarsest, change)]
        value = sum(part.value for part in parts)
        stderr = math.hypot(*(part.stderr for part in parts))
        margin = math.hypot(*(part.high - part.value for part in parts))
        mean = Estimate(value, stderr, value - margin, value + margin)
    else:
        mean = estimates.mean(extrapolated, hierarchy.confidence)
    return mean, Spreads(*(float(part.std(ddof=1)) for part in (extrapolated, change, coarsest)))


def _sampling_error(mean: Estimate, finest: Estimate) -> float:
    """Student's margin, or the finest grid's own if that is wider because the loss is rare."""
    is_rare = 0 < finest.value < 1 and estimates.is_rare(finest.value, finest.stderr)
    own = max(finest.high - finest.value, finest.value - finest.low) if is_rare else 0.0
    return max(mean.high - mean.value, own)


def _paths_error(hierarchy: Hierarchy, plan: Plan, finest: Level) -> float:
    """The bias that comes from the paths of a replicate sharing one barrier."""
    study = finest.study
    gaps = hierarchy.with_fewer_paths(plan).final_losses - study.final_losses
    # The bias falls as 1 / n, or as 1 / sqrt(n) near a jump.
    bias = float(_significant_part(gaps)) / (math.sqrt(FEWER_PATHS) - 1)
    # The replicates may also jump at several steps, where the limit jumps at one.
    scatter = study._for_the_limit(Estimate(0.0, 0.0, 0.0, 0.0), study.final_losses)
    return max(bias, scatter.high, -scatter.low)


def _extremes_error(hierarchy: Hierarchy, plan: Plan, finest: Level) -> float:
    """What paths that are more extreme than any that were drawn may add or take away."""
    loss = finest.study.mean
    if isinstance(hierarchy.grids, EvenGrids) and loss[-1] < 1:
        return unseen.extreme_paths(hierarchy.problem, loss, plan.draws)
    return _UNSEEN_DRAWS / plan.draws


def _survivors_error(hierarchy: Hierarchy, plan: Plan, levels: list[Level], loss: float) -> float:
    """How much too high the loss may be, if steep feedback acts on the last few survivors.

    Every grid may then end with none, and the changes between the final losses show nothing. So
    the survival is trusted only down to a multiple of the error that it had before the collapse.
    """
    finest, coarser = levels[-1].study, levels[-2].study
    spread = finest.stderr[::2] * math.sqrt(plan.replicates)
    errors = (np.abs(finest.mean[::2] - coarser.mean) + spread)[coarser.losses.max(axis=0) < 1]
    # The upper quartile passes over the early steps, and over the few in which a jump comes.
    error = float(np.quantile(errors, 0.75)) if len(errors) else 0.0
    trusted = max(1 - _COLLAPSE * (error + 1 / plan.paths), 0.0)
    feedback = feedback_of(hierarchy.problem)
    last_slope = (feedback.level(1.0) - feedback.level(trusted)) / (1 - trusted)
    if loss <= trusted or last_slope <= _STEEP_FEEDBACK * feedback.typical().alpha:
        return 0.0
    # A law with a thin tail is sure to collapse once it has lost that much. The grid may reach that
    # loss too early, so it is taken as reached only half as long again after that.
    problem, times = hierarchy.problem, levels[-1].times
    reached = float(times[min(int(np.searchsorted(finest.mean, trusted)), finest.steps)])
    reached += min(reached, problem.horizon - reached) / 2
    return max(loss - bounds.least_loss_given(problem, trusted, reached), 0.0)


def _false_jump_error(hierarchy: Hierarchy, plan: Plan, levels: list[Level], loss: float) -> float:
    """How much too high the loss may be, if all the grids have a jump that the limit just avoids.

    Where the barrier can recede, the loss may stall short of a jump and never go on. A grid without
    the continuity correction loses too little. So a jump is believed only if that grid passes it.
    """
    problem, highest = hierarchy.problem, jumps.highest_steep_loss(levels[-1])
    can_recede = noise_of(problem).drift > 0 or common_of(problem).is_given
    if highest is None or not can_recede or not hierarchy.is_corrected:
        return 0.0
    few = plan._replace(replicates=_UNCORRECTED_REPLICATES)
    least = float(hierarchy.uncorrected(few, LEVELS - 1).final_losses.min())
    return max(loss - least, 0.0) if least < highest else 0.0


def _unseen_trigger_error(hierarchy: Hierarchy, finest: Level, unseen: float, loss: float) -> float:
    """How much too low the loss may be, if an `unseen` loss could set off a cascade."""
    feedback, typical = feedback_of(hierarchy.problem), float(np.median(finest.study.final_losses))
    # If only some replicates have drawn such a path, it weighs as much as one of a replicate's.
    unseen = max(unseen, min(loss - typical, 1 / finest.study.particles))
    if typical >= _FEW_PATHS * unseen:
        return 0.0
    boundary = float(feedback.level(typical))
    reach = _HARMLESS * (feedback.level(min(typical + unseen, 1.0)) - boundary)
    within_reach = np.diff(law_of(hierarchy.problem).cdf(np.array([boundary, boundary + reach])))[0]
    return max(hierarchy.most_loss - loss, 0.0) if within_reach > _HARMLESS * unseen else 0.0


def _effect_of_correction(hierarchy: Hierarchy, plan: Plan, levels: list[Level]) -> float:
    """What the continuity correction adds to a fractional loss, on the grid `_BETA_LEVEL`."""
    if noise_of(hierarchy.problem).is_brownian or not hierarchy.is_corrected:
        return 0.0
    few = plan._replace(replicates=_UNCORRECTED_REPLICATES)
    uncorrected = hierarchy.uncorrected(few, _BETA_LEVEL)
    corrected = levels[_BETA_LEVEL].study.final_losses[: few.replicates]
    return float((corrected - uncorrected.final_losses).mean())


def _beta_correction(hierarchy: Hierarchy, effect: float) -> tuple[float, float]:
    """What the best known value of beta(H) changes in the loss, and what its error may change.

    That error fades as slowly as the continuity correction itself, so the changes between grids
    hide it.
    """
    if not effect:
        return 0.0, 0.0
    # The effect shrinks by this ratio from each grid to the next. It is taken to the second finest
    # grid, and then through the extrapolation.
    hurst = noise_of(hierarchy.problem).hurst
    ratio = 2**-hurst
    effect *= ratio ** (LEVELS - 2 - _BETA_LEVEL)
    effect *= ratio + remaining_changes(hierarchy) * (ratio - 1)
    relative_correction, relative_error = overshoot.table_correction(hurst)
    return relative_correction * effect, relative_error * abs(effect)


def _bisection_error(hierarchy: Hierarchy, plan: Plan, effect: float, loss: float) -> float:
    """The bias of bisected paths. The correction shows how the loss responds to the barrier."""
    noise = noise_of(hierarchy.problem)
    if not effect or noise.method != "bisection" or not isinstance(hierarchy.grids, EvenGrids):
        return 0.0
    correction = noise.continuity_shift(1.0, plan.steps // 2 ** (LEVELS - 1 - _BETA_LEVEL))
    # Extrapolation carries the bias on to about that of the next finer grid.
    return abs(effect) / correction * equivalent_rise(noise.hurst, 2 * plan.steps, loss)


def _trough_error(hierarchy: Hierarchy, finest: Level) -> float:
    """The error from troughs and shocks of the common path that lie within a step.

    Every grid may then read the paths at the same wrong time, which is up to a step late.
    """
    lifts = hierarchy.grids.lifts(finest.study.steps, hierarchy.is_corrected)
    if lifts is None:
        return 0.0
    steps, loss, times = np.flatnonzero(lifts), finest.study.mean, finest.times
    lateness = 1 - times[steps - 1] / times[steps]
    errors = (loss[steps] - loss[steps - 1]) * (1 - loss[steps]) * lateness
    if steps[:1].tolist() == [1]:  # No more can be misread than the noise has moved by then.
        moved = noise_of(hierarchy.problem).deviation(times[1])
        errors[0] = min(
            errors[0], _LAW_AMPLIFICATION * law_of(hierarchy.problem).table.most_mass(moved)
        )
    return float(errors.sum())


def _bounds_error(hierarchy: Hierarchy, loss: float, margin: float) -> float:
    """0, unless the loss breaks an independent bound. Then only the bounds are known to hold.

    A bound may equal the true loss, so the loss must break it by more than chance would.
    """
    least, most = hierarchy.least_loss, hierarchy.most_loss
    if least - 2 * margin <= loss <= most + 2 * margin:
        return 0.0
    return max(most - loss, loss - least)
