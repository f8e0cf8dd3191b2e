"""The filters of fractional paths by local bisection. kernels/bisection.h applies them.

A coarse grid is drawn exactly. Each midpoint is then a weighted sum of its 2K neighbours on
the level above (Norros, Mannersalo and Wang, 1999), plus a moving average of its own level's
normals. By self-similarity, one pair of filters serves every level.
"""

import math
from functools import lru_cache

import numpy as np

from ..._backends.paths import COARSE_SPANS, FILTERS, TAPS, Bisection
from ..._base import checks, portable
from ..._base.types import Counts, Floats, Singles
from ..._model.noise import Noise

# From each Hurst index on, the K that keeps the error of Var(Z_t - Z_s) under 1e-3.
_NEIGHBOURS = (
    *((0.25, 32), (0.27, 28), (0.3, 20), (0.33, 16), (0.36, 12)),
    *((0.4, 8), (0.44, 6), (0.47, 4)),
)
# A path leaves its chord by this many standard deviations with a probability of about 1e-19.
_REACH = 9.0
_ROUNDING = 2.0**-18  # exceeds what a float32 path gathers through the levels, against its size
_UNPRUNED = 1e30
_NEGLIGIBLE_DRIFT = 1e-20  # A smaller one could make subnormal products.
_FITTED = 6  # The weights are fitted to 3 times as many points as there are neighbours.
_FACTOR_BLOCK = 16  # points that share an entry of `used` in kernels/bisection.h
_TAP_ROUNDS = 60  # of the iteration for the taps, which settles to the last bit in fewer
_NEAR_MARGIN = 8  # coarse points beyond each end that are drawn in pairs
_ROW = 32  # The CPU's loops run over whole multiples of this.


def neighbours(hurst: float) -> int:
    return max(pair for pair in _NEIGHBOURS if pair[0] <= hurst + checks.ROUNDING)[1]


def _variances(hurst: float, lags: Counts) -> Floats:
    """Of increments over so many units."""
    table = np.array([portable.power(lag, 2 * hurst) for lag in range(np.abs(lags).max() + 1)])
    return table[np.abs(lags)]


def _covariance(hurst: float, points: Counts) -> Floats:
    own = _variances(hurst, points)
    return (own[:, None] + own - _variances(hurst, points[:, None] - points)) / 2


@lru_cache(32)
def filters(hurst: float, half: int) -> tuple[Floats, Floats]:
    """The weights of the pairs of neighbours, and the taps from the centre out, for spans of 2.

    Kriging would get a midpoint's variance right against its neighbours, and leave all the error
    to the points beyond. Least squares over those too cuts the worst error by a third.
    """
    near, far = np.arange(1, 2 * half, 2), np.arange(1, _FITTED * half, 2)
    pairs = _variances(hurst, far[:, None] - near) + _variances(hurst, far[:, None] + near)
    wanted = _variances(hurst, far)
    # The nearest weight makes the sum 1. The last unknown is a constant, which the noise supplies.
    columns = np.column_stack([pairs[:, 1:] - pairs[:, :1], np.ones(len(far))]) / wanted[:, None]
    *outer, constant = portable.least_squares(columns, 1 - pairs[:, 0] / 2 / wanted)
    # On this grid they add up to 1 in float32 too, which the finest steps of smooth paths need.
    rounded = np.rint(np.array(outer) * 2**24) / 2**24
    weights = np.append(0.5 - portable.total(rounded), rounded)

    both, points = np.tile(weights, 2), np.append(near, -near)
    products, lags = np.multiply.outer(both, both), points[:, None] - points
    spread = np.array(
        [portable.total(products * _variances(hurst, lags + 2 * j)) for j in range(TAPS)]
    )
    # The noise's autocovariance, from Var(midpoint - midpoint j spans on).
    wanted = constant + (spread - _variances(hurst, 2 * np.arange(TAPS))) / 2
    taps = np.append(math.sqrt(wanted[0]), np.zeros(TAPS - 1))
    for _ in range(_TAP_ROUNDS):
        both = np.append(taps[:0:-1], taps)
        found = [portable.total(both[j:] * both[: len(both) - j]) for j in range(TAPS)]
        taps = taps + (wanted - found) / (2 * taps[0])
    return weights, taps


@lru_cache(32)
def coarse_factor(hurst: float, spans: int, margin: int) -> Floats:
    """Entry (j, i) is normal j's part in point i - margin. The weightiest normals come first."""
    order, queue = [spans], [(0, spans)]
    for begin, end in queue:
        if end - begin > 1:
            order.append(middle := (begin + end) // 2)
            queue += [(begin, middle), (middle, end)]
    # The far margins go a side at a time, which leaves more of the factor 0.
    order += [point for k in range(1, min(margin, _NEAR_MARGIN) + 1) for point in (-k, spans + k)]
    far = range(_NEAR_MARGIN + 1, margin + 1)
    order += [-k for k in far] + [spans + k for k in far]
    factor = np.zeros((len(order), spans + 2 * margin + 1))
    factor[:, np.array(order) + margin] = portable.cholesky(_covariance(hurst, np.array(order))).T
    return factor


def _singles(values: Floats, scale: float) -> Singles:
    """What is too small to matter becomes 0, so that no product is subnormal."""
    return np.where(np.abs(values) < 1e-12, 0, values * scale).astype(np.float32)


def plan(driver: Noise, horizon: float, steps: int, unit: float, prune: bool) -> Bisection:
    """The coarse spacing is 2**levels steps. So any count works, and N nests in 2N."""
    hurst, half = driver.hurst, neighbours(driver.hurst)
    levels = (steps - 1).bit_length() - COARSE_SPANS.bit_length() + 1
    spans, spacing = math.ceil(steps / 2**levels), horizon * (2**levels / steps)
    noise, drift = driver.deviation(spacing) / unit, driver.drift * spacing / unit
    if abs(drift) <= _NEGLIGIBLE_DRIFT:
        drift = 0.0
    margin = 2 * half if levels > 0 else 0
    unscaled, times = coarse_factor(hurst, spans, margin), np.arange(-margin, spans + margin + 1)
    factor = np.vstack([(drift * times).astype(np.float32), _singles(unscaled, noise)])

    # Over a span, the path leaves its chord by this many of the span's own deviations at most.
    bulge = _REACH * math.sqrt(portable.power(2, -2 * hurst) - 0.25) * noise
    slack = _ROUNDING * (4 + 2 * abs(drift) * spans) if prune else _UNPRUNED
    weights, taps = filters(hurst, half)
    record = np.zeros(1, FILTERS).view(np.recarray)[0]
    record.weights[:half] = _singles(weights, 1)
    for level in range(levels):
        record.taps[level] = _singles(taps, noise * portable.power(2, -(level + 1) * hurst))
        record.reach[level] = bulge * portable.power(2, -level * hurst) + slack
    middle = spans // 2
    scouted = np.array([0, middle // 2, middle, (middle + spans) // 2, spans])
    record.scout = factor[:5, margin + scouted[1:]]
    record.scout_reach = bulge * portable.power(int(np.diff(scouted).max()), hurst) + slack
    if levels < 0:  # The coarse grid is finer than the run's.
        factor, spans = factor[:, :: 2**-levels], steps
    record.levels, record.half, record.spans, record.margin = max(levels, 0), half, spans, margin
    record.normals, record.points = len(factor) - 1, factor.shape[1]
    record.row = -(-factor.shape[1] // _ROW) * _ROW
    factor = np.pad(factor, ((0, 0), (0, record.row - factor.shape[1])))
    for i, block in enumerate(np.hsplit(factor, record.row // _FACTOR_BLOCK)):
        record.used[i] = np.flatnonzero(block.any(axis=1)).max(initial=0)
    return Bisection(record, factor, hurst, driver.deviation(horizon / steps) / unit)
