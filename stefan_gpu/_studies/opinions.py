"""What the integral equation says, as a third opinion beside a study's own findings."""

import math
from dataclasses import replace

from .._base.progress import silent
from .._model import defaults
from .._model.problem import Problem
from .._results.estimates import Estimate
from .._results.limits import Limit
from .._solvers.integral.solver import blows_up, solve_integral
from .limit.solve import has_integral_method

_BUDGET = 5.0  # for the limit
_TRIAL_BUDGET = 1.0  # for each alpha that is tried
_FIRST_FACTOR = 1.02  # by which the search leaves its guess. It is squared each time.
_WIDENINGS = 9  # They reach a factor of 25,000.
_FINEST = 1e-4  # resolution: nearer to the critical alpha, a jump is too small to be sure of


def integral_limit(problem: Problem) -> Limit | None:
    """None where the method does not apply."""
    if not has_integral_method(problem):
        return None
    return solve_integral(problem, defaults.TOLERANCES["integral"], _BUDGET, None, None, silent)


def integral_critical_alpha(problem: Problem, guess: float, resolution: float) -> Estimate | None:
    """The interval is the bisection's last. None where the method does not apply or cannot tell."""
    if not has_integral_method(problem):
        return None
    low, high, trial, factor = 0.0, math.inf, guess, _FIRST_FACTOR
    while low < (1 - max(resolution, _FINEST)) * high:
        found = blows_up(replace(problem, alpha=trial), _TRIAL_BUDGET)
        if found is None or factor > _FIRST_FACTOR**2**_WIDENINGS:
            break
        low, high = (low, trial) if found else (trial, high)
        if low and math.isfinite(high):
            trial = (low + high) / 2
        else:
            trial, factor = (trial / factor if found else trial * factor), factor * factor
    return Estimate((low + high) / 2, math.nan, low, high) if math.isfinite(high) else None
