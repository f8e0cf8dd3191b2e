"""How far a grid misses a path's extreme: beta(H) standard deviations of a step, on average."""

import math

import numpy as np

from .._base import checks
from .._base.errors import ParameterError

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
