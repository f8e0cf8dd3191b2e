"""The limit from a ladder of grids, and each of its errors."""

import math
from typing import NamedTuple

import numpy as np

from ..._base.types import Floats
from ..._model import overshoot
from ..._model.problem import continuity_lifts, feedback_of, noise_of
from ..._results import estimates, unseen
from ..._results.estimates import Estimate
from ..._results.studies import Study
from .ladder import FEWER, RUNGS, Ladders, Plan, Rung

# The corrected loss converges at the order 1 at best, and 1/2 at worst. The changes still to come
# then add up to between 1 and 2.4 times the last. So once is added, and this much is in doubt.
_MESH_DOUBT = 1.5
# The effect of the continuity correction is measured with so many replicates, on this rung.
_BIAS_REPLICATES, _BIAS_RUNG = 4, 1
# Bisection's variances err by under 1e-3. That moved a loss of 0.17 by under 3e-5 at H = 0.3.
_BISECTION = 1.5e-4  # times loss * (1 - loss)
_UNSEEN = 3  # An event that was never drawn is expected so often at most, with 95% confidence.
_DELAY_STEPS = 2  # by which a delay that is half a step off may move the loss
_AMPLIFICATION = 4  # of the table's error, by the feedback
_INDEPENDENT = ("beta", "bisection")  # of the others, so that they add as squares


class Spreads(NamedTuple):
    """The standard deviations of one replicate's parts."""

    whole: float  # of its extrapolated loss
    change: float  # of that, less its loss on the coarsest grid
    coarsest: float  # of the loss on that grid: in the bulk, if there is one


class Extrapolated(NamedTuple):
    value: float
    stderr: float
    errors: dict[str, float]
    sure_mesh: float  # the part of the mesh's error that is more than the changes' noise
    spreads: Spreads

    @property
    def margin(self) -> float:
        return combined(self.errors)


def combined(errors: dict[str, float]) -> float:
    linked = sum(size for name, size in errors.items() if name not in _INDEPENDENT)
    return math.hypot(linked, *(errors[name] for name in _INDEPENDENT))


def _ratio(ladders: Ladders) -> float:
    """Of one change between grids to the one before, as the extrapolation takes it."""
    return 0.5 if ladders.is_corrected else 2 ** -noise_of(ladders.problem).hurst


def to_come(ladders: Ladders) -> float:
    """The sum of the changes on all the finer grids, against the last one."""
    return _ratio(ladders) / (1 - _ratio(ladders))


def mesh_doubt(ladders: Ladders, changes: Floats) -> Floats:
    """`changes` has a row for each pair of grids. The coarser ones stand in for the last too."""
    shrunk = np.abs(changes).T * _ratio(ladders) ** np.arange(len(changes))[::-1]
    return _MESH_DOUBT * to_come(ladders) * shrunk.max(axis=-1)


def final_loss(ladders: Ladders, plan: Plan, rungs: list[Rung]) -> Extrapolated:
    problem, finest = ladders.problem, rungs[-1].study
    losses = np.array([rung.study.final_losses for rung in rungs])
    changes = np.diff(losses, axis=0)
    found, spreads = _mean(ladders, plan, losses[-1] + to_come(ladders) * changes[-1], losses[0])
    noise = changes.std(axis=1, ddof=1) / math.sqrt(plan.replicates)
    sure = (np.abs(changes.mean(axis=1)) - 2 * noise).clip(0)
    correction, beta = _beta(ladders, plan, rungs)
    loss = min(max(found.value + correction, 0.0), 1.0)
    is_bisected = noise_of(problem).method == "bisection"
    errors = {
        "sampling": _sampling(found, finest._sampled_loss, plan),
        "mesh": float(mesh_doubt(ladders, changes.mean(axis=1))),
        "paths": _paths(ladders, plan, rungs[-1]),
        "extremes": unseen.extreme_paths(problem, finest.mean, plan.draws),
        "beta": beta,
        "bisection": _BISECTION * loss * (1 - loss) if is_bisected else 0.0,
        "law": _AMPLIFICATION * unseen.table_error(problem, loss),
    }
    return Extrapolated(loss, found.stderr, errors, float(mesh_doubt(ladders, sure)), spreads)


def _mean(
    ladders: Ladders, plan: Plan, whole: Floats, coarsest: Floats
) -> tuple[Estimate, Spreads]:
    change = whole - coarsest
    if not plan.bulk_replicates:
        spreads = Spreads(*(float(x.std(ddof=1)) for x in (whole, change, coarsest)))
        return estimates.mean(whole, ladders.confidence), spreads
    bulk = ladders.bulk(plan).final_losses
    parts = [estimates.mean(x, ladders.confidence) for x in (bulk, change)]
    value, margin = sum(p.value for p in parts), math.hypot(*(p.high - p.value for p in parts))
    found = Estimate(value, math.hypot(*(p.stderr for p in parts)), value - margin, value + margin)
    return found, Spreads(*(float(x.std(ddof=1)) for x in (whole, change, bulk)))


def _sampling(found: Estimate, finest: Estimate, plan: Plan) -> float:
    """The finest grid's own interval is the wider one where the loss is rare."""
    if finest.value == 1:  # No path has left a survivor, and a rare one might.
        return _UNSEEN / (plan.paths * plan.replicates)
    is_rare = finest.value > 0 and estimates.is_rare(finest.value, finest.stderr)
    own = max(finest.high - finest.value, finest.value - finest.low) if is_rare else 0.0
    return max(found.high - found.value, own)


def _paths(ladders: Ladders, plan: Plan, finest: Rung) -> float:
    """The paths share a barrier, which biases the loss."""
    study = finest.study
    gaps = ladders.with_fewer_paths(plan).final_losses - study.final_losses
    noise = float(gaps.std(ddof=1)) / math.sqrt(len(gaps))
    # The bias falls as 1 / n, or as 1 / sqrt(n) near a blow-up.
    bias = max(abs(float(gaps.mean())) - 2 * noise, 0.0) / (math.sqrt(FEWER) - 1)
    edge = study._for_the_limit(Estimate(0.0, 0.0, 0.0, 0.0), study.final_losses)
    return max(bias, edge.high, -edge.low)


def _beta(ladders: Ladders, plan: Plan, rungs: list[Rung]) -> tuple[float, float]:
    """What the best value of beta(H) changes in the loss, and what its error may.

    That error fades as slowly as the correction itself, so the changes between grids hide it.
    """
    noise = noise_of(ladders.problem)
    if noise.is_brownian or not ladders.is_corrected:
        return 0.0, 0.0
    plain = ladders.uncorrected(plan._replace(replicates=_BIAS_REPLICATES), _BIAS_RUNG).final_losses
    gap = float((rungs[_BIAS_RUNG].study.final_losses[:_BIAS_REPLICATES] - plain).mean())
    finer = 2**-noise.hurst
    # As it stands on the finest grid but one, and then enters the extrapolated loss.
    gap *= finer ** (RUNGS - 2 - _BIAS_RUNG) * (finer + to_come(ladders) * (finer - 1))
    correction, bound = overshoot.doubt(noise.hurst)
    return correction * gap, bound * abs(gap)


def unresolved(rungs: list[Rung]) -> float:
    """An error that the changes between grids hide, if a trough or a shock lies within a step.

    Every grid may then read the paths at the same wrong time, which is up to a step late.
    """
    finest = rungs[-1].study
    if finest.monitoring == "grid":
        return 0.0
    lifts = continuity_lifts(finest.problem, finest.steps)
    if lifts is None:
        return 0.0
    steps, loss = np.flatnonzero(lifts), finest.mean
    return float(((loss[steps] - loss[steps - 1]) * (1 - loss[steps]) / steps).sum())


def rounded_delay(rungs: list[Rung]) -> float:
    """Likewise if every grid rounds a delay in the same way, as it does a fixed or a short one."""
    finest = rungs[-1].study
    feedback = feedback_of(finest.problem)
    if feedback.delay is None or not feedback.alpha:
        return 0.0
    if feedback.delay.atoms() is None and not feedback.steps_to_resolve(finest.steps):
        return 0.0
    last_tenth = finest.steps // 10
    return _DELAY_STEPS * float(finest.mean[-1] - finest.mean[-1 - last_tenth]) / last_tenth


def band(ladders: Ladders, rungs: list[Rung], found: Extrapolated) -> tuple[Floats, Floats, Floats]:
    """The loss on the finest grid, scaled to end at the limit, with a bound under and over it."""
    finest, coarsest = rungs[-1].study, rungs[0].study.steps
    means = np.array([rung.study.mean[:: rung.study.steps // coarsest] for rung in rungs])
    mesh = mesh_doubt(ladders, np.diff(means, axis=0)) * (1 + 1 / _MESH_DOUBT)
    # Between the coarsest grid's times, the larger of the two errors holds.
    between = np.repeat(np.maximum(mesh[:-1], mesh[1:]), finest.steps // coarsest)
    mean = finest.mean
    share = mean / mean[-1] if mean[-1] else mean
    student = estimates.student_factor(finest.replicates, ladders.confidence)
    rest = found.margin - found.errors["sampling"]
    error = np.append(mesh[0], between) + finest.stderr * student
    error += max(rest - mesh[-1], 0.0) * np.sqrt(share)
    error += [unseen.table_error(ladders.problem, loss) for loss in mean.tolist()]
    # At a jump, or at a start like sqrt(t), the grid may be a step early or late.
    earlier, later = (
        np.append(mean[:1], mean[:-1]),
        np.append(mean[:1], np.append(mean[2:], mean[-1])),
    )
    low, high = earlier - error, later + error
    # At first the loss may rest on paths too rare to be drawn. It is then known only to be less
    # than it is later.
    rare = slice(1, _first_well_sampled(finest))
    low[rare], high[rare] = low[0], 1.0
    return share * found.value, low, high


def _first_well_sampled(study: Study) -> int:
    """The first step after 0 whose loss is no rare event, or else the last."""
    loss, stderr = study.mean, study.stderr
    for step in range(1, study.steps):
        if loss[step] > 0.5 or not estimates.is_rare(loss[step], stderr[step]):
            return step
    return study.steps
