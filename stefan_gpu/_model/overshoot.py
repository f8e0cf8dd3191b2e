"""How far a grid misses a path's extreme: beta(H) standard deviations of a step, on average."""

import math
from typing import Any

import numpy as np

from .._base import checks
from .._base.errors import ParameterError

BROWNIAN = 0.5826  # -zeta(1/2) / sqrt(2 pi), after Broadie, Glasserman and Kou (1997)
# At H = 0.15, 0.2, ..., 0.95. No formula is known to us. These values are good to about 0.5%,
# and they stay as they are because every seed's counts depend on them.
_MEASURED = (
    *(1.911, 1.505, 1.234, 1.0435, 0.8904, 0.769, 0.668, BROWNIAN, 0.5095),
    *(0.4453, 0.3883, 0.3367, 0.2889, 0.2436, 0.1997, 0.1547, 0.1041),
)
_HURSTS = np.arange(3, 20) / 20
# At the same H: the best values, from scripts/overshoot.py, and 95% bounds on their errors in
# percent.
_BEST, _BOUNDS = np.transpose(
    [
        (1.91411, 0.735),
        (1.50906, 0.281),
        (1.23871, 0.095),
        (1.04112, 0.084),
        (0.88955, 0.067),
        (0.76756, 0.052),
        (0.66708, 0.082),
        (BROWNIAN, 0.001),
        (0.50968, 0.076),
        (0.44585, 0.077),
        (0.38892, 0.074),
        (0.33687, 0.078),
        (0.28928, 0.073),
        (0.24395, 0.078),
        (0.20011, 0.076),
        (0.15483, 0.077),
        (0.10411, 0.086),
    ]
)


def is_measured(hurst: float) -> bool:
    return bool(_HURSTS[0] - checks.ROUNDING <= hurst <= _HURSTS[-1] + checks.ROUNDING)


def _flattening(hurst: Any) -> Any:
    """With this factor beta is nearly a straight line in H, and so is easy to interpolate."""
    return hurst / np.sqrt(1 - hurst)


def table_correction(hurst: float) -> tuple[float, float]:
    """The share by which `overshoot` is too low, and a bound on the error of that."""
    from scipy import interpolate

    # Straight lines between the best values would err by as much as they do.
    flat = interpolate.CubicSpline(_HURSTS, _BEST * _flattening(_HURSTS))
    best = flat(hurst) / _flattening(hurst)
    nearby = np.abs(_HURSTS - hurst) < _HURSTS[1] - _HURSTS[0] - checks.ROUNDING
    return float(best / overshoot(hurst) - 1), float(_BOUNDS[nearby].max() / 100)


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
