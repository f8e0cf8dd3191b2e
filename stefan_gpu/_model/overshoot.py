"""How far a grid misses a path's extreme: beta(H) standard deviations of a step, on average."""

import math

import numpy as np

from .._base import checks, portable
from .._base.errors import ParameterError
from .common import Random
from .drivers import Brownian, FractionalBrownian
from .problem import Problem

BROWNIAN = 0.5826  # -zeta(1/2) / sqrt(2 pi), after Broadie, Glasserman and Kou (1997)
# At H = 0.15, 0.2, ..., 0.95, from scripts/overshoot.py. No formula is known to us.
_MEASURED = (
    *(1.911, 1.505, 1.234, 1.0435, 0.8904, 0.769, 0.668, BROWNIAN, 0.5095),
    *(0.4453, 0.3883, 0.3367, 0.2889, 0.2436, 0.1997, 0.1547, 0.1041),
)
_HURSTS = np.arange(3, 20) / 20


def overshoot(hurst: float) -> float:
    low, high = _HURSTS[0], _HURSTS[-1]
    if not low - checks.ROUNDING <= hurst <= high + checks.ROUNDING:
        raise ParameterError(
            f"monitoring='continuous' has been measured for {low} <= hurst <= {high}, "
            f"got {hurst:g}: use monitoring='grid'"
        )
    # With this factor, what is interpolated is nearly straight.
    flat = np.interp(hurst, _HURSTS, _MEASURED * _HURSTS / np.sqrt(1 - _HURSTS))
    return round(float(flat) * math.sqrt(1 - hurst) / hurst, 5)


def continuity_shift(driver: Brownian | FractionalBrownian, spread: float, steps: int) -> float:
    """By how much to raise the barrier, for a path with this `spread` at the horizon."""
    if isinstance(driver, Brownian):
        return BROWNIAN * spread / math.sqrt(steps)
    return overshoot(driver.hurst) * spread / portable.power(steps, driver.hurst)


def monitored_share(problem: Problem) -> float:
    """The volatility of what moves between the steps, against that of Z. A given path does not."""
    driver, common = problem.driver, problem.common
    if not (isinstance(common, Random) and isinstance(driver, Random)):
        return 1.0
    if getattr(driver, "hurst", 0.5) != getattr(common, "hurst", 0.5):
        raise ParameterError(
            f"monitoring='continuous' needs one Hurst index for Z and C, got {driver!r} and "
            f"{common!r}: use monitoring='grid'"
        )
    ratio = common.volatility / driver.volatility
    return math.sqrt(1 + ratio * ratio)
