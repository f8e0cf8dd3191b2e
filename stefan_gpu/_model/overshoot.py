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
# At some H: by what share the table is too low, and a 95% bound on the error of that. The table
# stays as it is, since every seed's counts depend on it. From 0.25 to 0.4 these are from
# scripts/overshoot.py with 400,000 paths. Over 0.5 the bounds take in an independent sampler,
# which had 0.431 at H = 0.6 and had not settled from 0.8 on.
_CHECKED = np.array(
    [
        (0.15, 0.0, 0.02),
        (0.2, 0.0, 0.015),
        (0.25, 0.003, 0.003),
        (0.3, -0.002, 0.0015),
        (0.35, -0.0013, 0.0015),
        (0.4, -0.0017, 0.0015),
        (0.45, 0.0, 0.005),
        (0.5, 0.0, 0.0001),
        (0.6, 0.0, 0.035),
        (0.7, 0.0, 0.05),
        (0.8, 0.0, 0.1),
        (0.95, 0.0, 0.2),
    ]
)


def is_measured(hurst: float) -> bool:
    return bool(_HURSTS[0] - checks.ROUNDING <= hurst <= _HURSTS[-1] + checks.ROUNDING)


def table_correction(hurst: float) -> tuple[float, float]:
    """The share by which `overshoot` is too low, and a bound on the error of that."""
    indices, corrections, bounds = _CHECKED.T
    return float(np.interp(hurst, indices, corrections)), float(np.interp(hurst, indices, bounds))


def overshoot(hurst: float) -> float:
    low, high = _HURSTS[0], _HURSTS[-1]
    if not is_measured(hurst):
        raise ParameterError(
            f"monitoring='continuous' has been measured for {low} <= hurst <= {high}, "
            f"got {hurst:g}: use monitoring='grid'"
        )
    # With this factor, what is interpolated is nearly straight.
    flat = np.interp(hurst, _HURSTS, _MEASURED * _HURSTS / np.sqrt(1 - _HURSTS))
    return round(float(flat) * math.sqrt(1 - hurst) / hurst, 5)
