"""Marches to ever finer tolerances until the answer settles, and bounds its error."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._base.progress import Meter, portion, silent
from ..._base.types import Floats
from ..._model.problem import Problem, common_of, feedback_of, time_grid
from ..._results.limits import Limit, LimitJump, bounded, not_converged, rising_band
from ..._results.runs import Density
from ..density import checked_density, density_of
from .inputs import Inputs, inputs_of
from .march import BlowUp, March, Trace

CURVE_STEPS = 1000  # of the grid on which the curve is reported
_WORK_A_SECOND = 2000  # of the budget
_WORK_A_KINK = 14  # in two marches
# The marches' tolerances. The first is the width wanted, and each is finer than the last.
_COARSEST, _FINEST = 1e-5, 1e-11
_REFINEMENT = 12
_SAFETY = 2.0  # on the change between the last two marches
_UNCHECKED = 1000  # tolerances, by which a lone march is taken to err
_ROOM = 0.8  # of the width, which the mesh may take
_RELATIVE = 1e-3  # of a rare loss, which keeps its leading digits whatever the tolerance
_RARE = 1e-2  # Under this loss, the finest tolerance is relative too.
_ROUNDING = 2e-10  # of the loss: from the fitted laws and the quadratures
_RAREST = 1e-18  # A smaller loss is not told from none.
_CURVE_SHARE = 16  # Within a panel the curve may err by so many tolerances.
_TABLE_AMPLIFICATION = 50  # of the error of a tabulated feedback, in the loss
_MARCHES = 3  # that the progress bar expects


class Bracket(NamedTuple):
    """The marches whose inputs were moved by their errors, towards less loss and towards more."""

    less: Trace
    more: Trace


def solve_integral(
    problem: Problem, tolerance: float, budget: float, times: Any, bins: Any, meter: Meter
) -> Limit:
    """`times` and `bins` ask for the density."""
    wanted = edges = np.zeros(0)
    if times is not None:
        wanted, edges = checked_density(problem, times, bins)
    marches = _Marches(problem, tolerance, budget, np.unique(wanted), edges)
    bracket = marches.bracket()
    coarse, fine, step = marches.refined(meter)

    errors = _errors(problem, coarse, fine, step, bracket)
    final = bounded(fine.loss, sum(errors.values()))
    converged = final.high - final.low <= tolerance
    notes: tuple[str, ...] = ()
    if not converged:
        notes += (not_converged(final, tolerance, errors, _remedy(errors, marches)),)
    others = [trace for trace in (coarse, *(bracket or ())) if trace.time >= problem.horizon]
    if any(len(trace.blow_ups) != len(fine.blow_ups) for trace in others):
        notes += ("the problem lies on the edge of a blow-up, so a jump may be missing or false",)
    jumps = tuple(_jump(problem, blow_up, others, step) for blow_up in fine.blow_ups)
    common = common_of(problem)
    band = rising_band(*_curves(problem, fine, others, jumps, step), final)
    times = time_grid(problem.horizon, CURVE_STEPS)
    is_delayed = feedback_of(problem).delay is not None
    return Limit(
        problem=problem,
        final_loss=final,
        jumps=jumps,
        **band,
        _boundary=fine.memory.curve(times, band["loss"]) if is_delayed else None,
        errors=errors,
        converged=converged,
        options={"method": "integral", "tolerance": tolerance, "budget": budget},
        backend="numpy",
        density=_density(fine, wanted, edges) if len(wanted) else None,
        common=common.on_grid(CURVE_STEPS) if common.is_present else None,
        notes=notes,
    )


def blows_up(problem: Problem, budget: float) -> bool | None:
    """From one march. None if the budget does not reach."""
    trace = _Marches(problem, _COARSEST, budget, np.zeros(0), np.zeros(0)).first(silent)
    if trace.blow_ups:
        return True
    return False if trace.time >= problem.horizon else None


class _Marches:
    """They share one budget."""

    def __init__(
        self, problem: Problem, tolerance: float, budget: float, views: Floats, edges: Floats
    ) -> None:
        self._problem, self._tolerance, self._views = problem, tolerance, (views, edges)
        self._first = min(max(tolerance, _REFINEMENT * _FINEST), _COARSEST)
        self.left = budget * _WORK_A_SECOND
        self._kinks = max(int(self.left / _WORK_A_KINK), 1)
        self._inputs = self._leaning(0)

    def _leaning(self, lean: int) -> Inputs:
        roughness = self._first / _REFINEMENT
        seen = float(self._views[1].max(initial=0.0))
        return inputs_of(self._problem, roughness, self._kinks, seen, lean)

    def _run(self, inputs: Inputs, step: float, meter: Meter) -> Trace:
        trace = March(inputs, step, *self._views).run(self.left, meter)
        self.left -= trace.work
        return trace

    def first(self, meter: Meter) -> Trace:
        return self._run(self._inputs, self._first, meter)

    def bracket(self) -> Bracket | None:
        """More mass near the barrier or a higher barrier never lowers the minimal solution."""
        if not self._inputs.has_errors:
            return None
        return Bracket(*(self._run(self._leaning(x), self._first, silent) for x in (-1, 1)))

    def refined(self, meter: Meter) -> tuple[Trace, Trace, float]:
        """The last two marches, and the tolerance of the last."""
        step, count = self._first, 0
        coarse = fine = self.first(portion(meter, count, _MARCHES))
        while fine.time >= self._problem.horizon:
            scale = min(max(fine.loss, _RAREST) / _RARE, 1.0)
            aim = min(self._tolerance, _RELATIVE * max(fine.loss, _RAREST))
            is_settled = count and 2 * _mesh_error(coarse, fine, step) <= _ROOM * aim
            if is_settled or (count and step <= _FINEST * scale):
                break
            count += 1
            finer = max(min(step, aim) / _REFINEMENT, _FINEST * scale)
            share = portion(meter, min(count, _MARCHES - 1), _MARCHES)
            found = self._run(self._inputs, finer, share)
            if found.time < self._problem.horizon:
                break
            coarse, fine, step = fine, found, finer
        return coarse, fine, step


def _mesh_error(coarse: Trace, fine: Trace, step: float) -> float:
    if coarse is fine:  # Nothing is left to check it by.
        return _UNCHECKED * step + fine.error
    return _SAFETY * abs(fine.loss - coarse.loss) + step + fine.error


def _errors(
    problem: Problem, coarse: Trace, fine: Trace, step: float, bracket: Bracket | None
) -> dict[str, float]:
    errors = {"mesh": _mesh_error(coarse, fine, step), "inputs": 0.0}
    if bracket is not None:
        more = bracket.more.loss if bracket.more.time >= problem.horizon else 1.0
        errors["inputs"] = max(more - fine.loss, fine.loss - bracket.less.loss, 0.0)
    errors["inputs"] += _TABLE_AMPLIFICATION * feedback_of(problem).shape.error * fine.loss
    errors["rounding"] = _ROUNDING * fine.loss + _RAREST
    if fine.time < problem.horizon:
        errors["unfinished"] = 1 - fine.loss
    return errors


def _remedy(errors: dict[str, float], marches: _Marches) -> str:
    if marches.left <= 0:
        return "raise budget"
    if errors["inputs"] > errors["mesh"]:
        return (
            "the law is known by a table alone, or the common path was thinned; give a law with a "
            "quick cdf or a TabulatedDensity, or raise budget"
        )
    return "double precision allows no less on this problem"


def _jump(problem: Problem, found: BlowUp, others: list[Trace], step: float) -> LimitJump:
    """Its errors include how far the same jump lies in the other marches."""
    size, middle = found.after - found.before, (found.before + found.after) / 2
    # An error in the loss moves the jump as much as the loss before it took time.
    time_error = found.time_error + found.time * _CURVE_SHARE * step / max(found.before, step)
    size_error = found.before_error + _CURVE_SHARE * step
    for trace in others:
        twin = next((b for b in trace.blow_ups if b.before <= middle <= b.after), None)
        if twin is None:
            size_error += size
            continue
        time_error += _SAFETY * abs(twin.time - found.time)
        size_error += _SAFETY * abs(twin.after - twin.before - size)
    return LimitJump(bounded(found.time, time_error, problem.horizon), bounded(size, size_error))


def _curves(
    problem: Problem, fine: Trace, others: list[Trace], jumps: tuple[LimitJump, ...], step: float
) -> tuple[Floats, Floats, Floats]:
    times = time_grid(problem.horizon, CURVE_STEPS)
    loss = fine.curve(times)
    error = _CURVE_SHARE * step + fine.error + _ROUNDING * loss + _RAREST
    for trace in others:
        error = error + _SAFETY * np.abs(trace.curve(times) - loss)
    # A jump or a shock may come a little earlier or later.
    widest = max([jump.time.high - jump.time.low for jump in jumps], default=0.0)
    doubt = np.where(times > 0, widest + step * times, 0.0)
    low, high = fine.curve((times - doubt).clip(0)) - error, fine.curve(times + doubt) + error
    return loss, low, np.where(times > fine.time, 1.0, high)


def _density(fine: Trace, wanted: Floats, edges: Floats) -> Density:
    """NaN marks the times that the march did not reach."""
    distinct, rows = np.unique(wanted, return_inverse=True)
    masses = np.full((len(distinct), len(edges) - 1), math.nan)
    for row, under in enumerate(fine.survivors):
        masses[row] = np.diff(under).clip(0)
    return density_of(wanted, edges, masses[rows], 1 - fine.curve(wanted))
