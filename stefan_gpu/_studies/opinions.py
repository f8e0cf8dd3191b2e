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

# The budgets of the limit, and of each alpha that is tried. They keep an opinion to some seconds.
_BUDGET, _TRIAL_BUDGET = 5.0, 1.0
# The search first leaves its guess by this factor, and squares the factor at each further trial.
# Nine squarings reach a factor of 25,000.
_FIRST_FACTOR, _WIDENINGS = 1.02, 9
_FINEST_RESOLUTION = 1e-4
# Just over the critical alpha a jump can be too small to see. Where the size grows as the square of
# the distance, as with the feedback √L, the first one was seen 5e-4 over it. This is twice that.
_UNSEEN_JUMPS = 1e-3


def integral_limit(problem: Problem) -> Limit | None:
    """Return the limit, or None where the integral method does not apply."""
    if not has_integral_method(problem):
        return None
    return solve_integral(problem, defaults.TOLERANCES["integral"], _BUDGET, None, None, silent)


def integral_critical_alpha(problem: Problem, guess: float, resolution: float) -> Estimate | None:
    """Bisect for the critical alpha. Return None if the method does not apply or cannot tell."""
    if not has_integral_method(problem):
        return None
    low, high, trial, factor = 0.0, math.inf, guess, _FIRST_FACTOR
    while low < (1 - max(resolution, _FINEST_RESOLUTION)) * high:
        found = blows_up(replace(problem, alpha=trial), _TRIAL_BUDGET)
        if found is None or factor > _FIRST_FACTOR**2**_WIDENINGS:
            break
        low, high = (low, trial) if found else (trial, high)
        if low and math.isfinite(high):
            trial = (low + high) / 2
        else:
            trial, factor = (trial / factor if found else trial * factor), factor * factor
    if math.isinf(high):
        return None
    return Estimate((low + high) / 2, math.nan, low * (1 - _UNSEEN_JUMPS), high)
