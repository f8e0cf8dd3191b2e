"""Solves the equation at decreasing tolerances, within one budget of work."""

import math

import numpy as np

from ..._base.progress import Meter, portion, silent
from .accuracy import Accuracy
from .budget import Budget
from .estimates import Bracket, Solutions
from .inputs import Inputs, inputs_of
from .path import CommonPath
from .solution import Solution, Views
from .stepper import Stepper
from .system import System

# The first tolerance is the width that was asked for, within these limits. A coarser one would save
# little time, and a finer one would drown in the rounding of the equations.
COARSEST, _FINEST = 1e-5, 1e-11
# Each tolerance is this many times finer than the last, which makes the panels 1.4 times shorter.
_REFINEMENT = 12
# The error of the mesh may take this share of the width, which leaves the rest to the others.
_MESH_SHARE = 0.8

# A loss under `_RARE` is solved to a tolerance in proportion to it, until its interval is narrower
# than `_RARE_WIDTH` times the loss. Under `_RAREST`, rounding allows no finer tolerance.
_RARE, _RARE_WIDTH, _RAREST = 1e-2, 1e-3, 1e-14
# With a feedback like the logarithm, the perturbation is reduced to no less than this share. It is
# then about 1e-12 at the default tolerance, which is still more than rounding.
_LEAST_PERTURBATION_SHARE = 1e-3

# The budget's seconds that two solutions take for each kink of a common path, for each type, as
# measured on a Brownian path. A delay takes `_DELAY_COST` times as long.
_SECONDS_PER_KINK = 0.007
_DELAY_COST = 2.0
_EXPECTED_SOLUTIONS = 3  # for the progress bar


class Refinement:
    """Makes the solutions of one call."""

    def __init__(self, system: System, tolerance: float, seconds: float, views: Views) -> None:
        self._system, self._tolerance, self._views = system, tolerance, views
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
        seen = self._views.edges.max(axis=1, initial=0.0)
        return inputs_of(self._system, self._path, seen, direction)

    def _solved(self, inputs: Inputs, accuracy: Accuracy, meter: Meter) -> Solution:
        return Stepper(inputs, accuracy, self.budget, self._views).solve(meter)

    def first(self, direction: int, meter: Meter = silent, move_inputs: bool = False) -> Solution:
        """Return a solution at the first tolerance, which errs in the `direction` 1, 0 or -1."""
        inputs = self._moved_inputs(direction) if move_inputs else self._inputs
        accuracy = Accuracy(inputs, self._first_tolerance, np.ones(len(inputs.living)), direction)
        return self._solved(inputs, accuracy, meter)

    def _is_settled(self, found: Solutions) -> bool:
        errors = found.mesh_errors() + found.late_jump_errors(self._system.horizon)
        widths = np.minimum(self._tolerance, _RARE_WIDTH * np.maximum(found.fine.losses, _RAREST))
        return bool((2 * errors <= _MESH_SHARE * widths).all())

    def _perturbation_share(self, last: Solution) -> float:
        """Return 1, or the surviving fraction if the boundary depends on its digits."""
        if math.isfinite(self._system.feedback.highest):
            return 1.0
        return max(1 - float(last.losses.max()), _LEAST_PERTURBATION_SHARE)

    def refined(self, meter: Meter) -> Solutions:
        """Refine until the last two solutions agree, or rounding or the budget forbids more."""
        first = self.first(-1, portion(meter, 0, _EXPECTED_SOLUTIONS))
        bracket = None
        if self._inputs.has_errors:
            bracket = Bracket(*(self.first(direction, move_inputs=True) for direction in (-1, 1)))
        found, tolerance, count = Solutions(first, first, bracket), self._first_tolerance, 0
        while found.fine.is_complete and tolerance > _FINEST:
            tolerance, count = max(tolerance / _REFINEMENT, _FINEST), count + 1
            scales = ((found.fine.losses + found.fine.skipped) / _RARE).clip(_RAREST / _RARE, 1)
            share = portion(meter, min(count, _EXPECTED_SOLUTIONS - 1), _EXPECTED_SOLUTIONS)
            direction = (1 if count % 2 else -1) * self._perturbation_share(found.fine)
            accuracy = Accuracy(self._inputs, tolerance, scales, direction)
            finer = self._solved(self._inputs, accuracy, share)
            if not finer.is_complete:
                return found if count > 1 else Solutions(finer, first, bracket)
            found = Solutions(found.fine, finer, bracket)
            if self._is_settled(found):
                break
        return found
