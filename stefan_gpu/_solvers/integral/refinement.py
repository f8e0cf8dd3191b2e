"""Solves the equation at decreasing tolerances, within one budget of work."""

from typing import NamedTuple

import numpy as np

from ..._base.progress import Meter, portion, silent
from ..._base.types import Floats
from .budget import Budget
from .inputs import Inputs, inputs_of
from .path import CommonPath
from .solution import BlowUp, Solution
from .stepper import Stepper
from .system import System

# The first tolerance is the width that was asked for, within these limits. A coarser one would save
# little time, and a finer one would drown in the rounding of the equations.
COARSEST, _FINEST = 1e-5, 1e-11
# Each tolerance is this many times finer than the last, which makes the panels 1.4 times shorter.
_REFINEMENT = 12
# The error of the finer solution is taken as this many times its distance from the coarser one. It
# is an overestimate whenever the refinement has reduced the error by a third or more.
SAFETY = 2.0
# If the budget ends after one solution, nothing checks it, and it is given this many tolerances.
_UNCHECKED_TOLERANCES = 1000
# The error of the mesh may take this share of the width, which leaves the rest to the others.
_MESH_SHARE = 0.8

# A loss under `_RARE` is solved to a tolerance in proportion to it, until its interval is narrower
# than `_RARE_WIDTH` times the loss. That stops at `_RAREST`, and a loss under `NO_LOSS` is not told
# from none, because the laws and the heat kernel are cut off not far under it.
_RARE, _RARE_WIDTH = 1e-2, 1e-3
_RAREST, NO_LOSS = 1e-14, 1e-18

# The budget's seconds that two solutions take for each kink of a common path, for each type, as
# measured on a Brownian path. A delay takes `_DELAY_COST` times as long.
_SECONDS_PER_KINK = 0.007
_DELAY_COST = 2.0
_EXPECTED_SOLUTIONS = 3  # for the progress bar


class Bracket(NamedTuple):
    """The solutions whose inputs were moved by their errors, towards less loss and towards more.

    More mass near the barrier, or a higher barrier, never lowers the minimal solution. So the true
    loss lies between these two, but for their own errors.
    """

    less: Solution
    more: Solution


class Solutions(NamedTuple):
    """The last two solutions of a refinement. They are the same if there was only one."""

    coarse: Solution
    fine: Solution
    bracket: Bracket | None

    @property
    def others(self) -> list[Solution]:
        """The complete solutions with which the fine one can be compared."""
        candidates = (self.coarse, *(self.bracket or ()))
        return [one for one in candidates if one.is_complete and one is not self.fine]

    def mesh_errors(self) -> Floats:
        coarse, fine = self.coarse, self.fine
        if coarse is fine:
            return _UNCHECKED_TOLERANCES * fine.tolerances + fine.skipped
        return SAFETY * np.abs(fine.losses - coarse.losses) + fine.tolerances + fine.skipped

    def input_errors(self) -> Floats:
        losses = self.fine.losses
        if self.bracket is None:
            return np.zeros(len(losses))
        less, more = self.bracket
        highest = more.losses + more.imminent if more.is_complete else 1.0
        return np.maximum(highest - losses, losses - less.losses).clip(0)

    def twin(self, blow_up: BlowUp, other: Solution) -> BlowUp | None:
        """Return the blow-up of another solution that passes through the middle of this one."""
        kind = int(np.argmax(blow_up.sizes))
        middle = blow_up.before[kind] + blow_up.sizes[kind] / 2
        return next((b for b in other.blow_ups if b.before[kind] <= middle <= b.after[kind]), None)

    def time_error(self, blow_up: BlowUp) -> float:
        error = blow_up.time_error
        if not blow_up.is_shock:
            error += self.fine.time_error(blow_up.time, blow_up.before, blow_up.sizes)
        twins = filter(None, (self.twin(blow_up, other) for other in self.others))
        return error + SAFETY * sum(abs(twin.time - blow_up.time) for twin in twins)

    def late_jump_errors(self, horizon: float) -> Floats:
        """Return the size of any blow-up that may lie on either side of the horizon."""
        errors = self.fine.imminent
        for blow_up in self.fine.blow_ups:
            if not blow_up.is_shock and blow_up.time + self.time_error(blow_up) > horizon:
                errors = errors + blow_up.sizes + blow_up.before_error
        return errors


class Refinement:
    """Makes the solutions of one call. `views` and `edges` are as for `Stepper`."""

    def __init__(
        self, system: System, tolerance: float, seconds: float, views: Floats, edges: Floats
    ) -> None:
        self._system, self._tolerance, self._views = system, tolerance, (views, edges)
        self._first_tolerance = min(max(tolerance, _REFINEMENT * _FINEST), COARSEST)
        self.budget = Budget(seconds)
        with np.errstate(divide="ignore", over="ignore"):
            least_volatility = float((system.volatilities / np.abs(system.loadings)).min())
        kink_seconds = _SECONDS_PER_KINK * len(system.laws)
        kink_seconds *= 1.0 if system.feedback.delay is None else _DELAY_COST
        roughness = self._first_tolerance / _REFINEMENT * least_volatility
        self._path = CommonPath(system.common, roughness, seconds / kink_seconds)
        self._inputs = self._moved_inputs(0)

    def _moved_inputs(self, direction: int) -> Inputs:
        seen = float(self._views[1].max(initial=0.0))
        return inputs_of(self._system, self._path, seen, direction)

    def _solved(self, inputs: Inputs, tolerance: float, scales: Floats, meter: Meter) -> Solution:
        return Stepper(inputs, tolerance, scales, self.budget, *self._views).solve(meter)

    def first(self, meter: Meter = silent, direction: int = 0) -> Solution:
        """Return the solution at the first tolerance. `direction` is as for `inputs_of`."""
        inputs = self._moved_inputs(direction) if direction else self._inputs
        return self._solved(inputs, self._first_tolerance, np.ones(len(inputs.living)), meter)

    def _is_settled(self, found: Solutions) -> bool:
        errors = found.mesh_errors() + found.late_jump_errors(self._system.horizon)
        widths = np.minimum(self._tolerance, _RARE_WIDTH * np.maximum(found.fine.losses, _RAREST))
        return bool((2 * errors <= _MESH_SHARE * widths).all())

    def refined(self, meter: Meter) -> Solutions:
        """Refine until the last two solutions agree, or rounding or the budget forbids more."""
        first = self.first(portion(meter, 0, _EXPECTED_SOLUTIONS))
        bracket = None
        if self._inputs.has_errors:
            bracket = Bracket(self.first(direction=-1), self.first(direction=1))
        found, tolerance, count = Solutions(first, first, bracket), self._first_tolerance, 0
        while found.fine.is_complete and tolerance > _FINEST:
            tolerance, count = max(tolerance / _REFINEMENT, _FINEST), count + 1
            scales = ((found.fine.losses + found.fine.skipped) / _RARE).clip(_RAREST / _RARE, 1)
            share = portion(meter, min(count, _EXPECTED_SOLUTIONS - 1), _EXPECTED_SOLUTIONS)
            finer = self._solved(self._inputs, tolerance, scales, share)
            if not finer.is_complete:
                break
            found = Solutions(found.fine, finer, bracket)
            if self._is_settled(found):
                break
        return found
