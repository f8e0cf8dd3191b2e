"""Brownian and fractional paths at uneven times, made from Brownian paths on an even grid.

A Brownian path on 2**k even steps is a sum of hat functions with independent normal coefficients
(Lévy's construction). The same normals give the path at the uneven times: first its end, and then
the points in the order in which the grid is halved, each given the ones before it. So the paths on
a grid are those on the next finer one, and the Sobol points still set the weightiest normals.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from ..._base.types import Counts, Floats, Singles

_BLOCK_POINTS = 2**18  # that are transformed together, so that they stay in the processor's cache
# Two times may be so close that their correlation rounds to 1. This variance is added to that of
# each point, as a share of it. It moves a point by about ten of float32's roundings.
_NUGGET = 1e-12
_NEGLIGIBLE = 1e-10  # of a point's deviation. A smaller weight could make subnormal products.


def _halvings(steps: int) -> Iterator[tuple[slice, slice, slice]]:
    """The left ends, the middles and the right ends of each level's spans, coarsest first."""
    span = steps
    while span > 1:
        yield slice(0, -1, span), slice(span // 2, None, span), slice(span, None, span)
        span //= 2


def _order_of_points(steps: int) -> Counts:
    points = np.arange(steps + 1)
    return np.concatenate([[steps], *(points[middle] for _, middle, _ in _halvings(steps))])


def _even_deviations(steps: int) -> Floats:
    """The deviation of each point of an even grid on [0, 1], given the points before it."""
    points = np.arange(steps + 1)
    deviations = np.sqrt((points & -points) / (2 * steps))
    deviations[[0, -1]] = 1.0
    return deviations


def _subtract_chords(paths: Singles) -> None:
    """Replaces each point by its distance from the chord of the span whose middle it is."""
    for left, middle, right in reversed(list(_halvings(len(paths) - 1))):
        chords = paths[left] + paths[right]
        chords *= np.float32(0.5)
        paths[middle] -= chords


@lru_cache(8)
def _bridge_weights(times: tuple[float, ...]) -> list[tuple[Singles, Singles]]:
    """For each level: where each middle lies on its chord, and by what its distance is scaled."""
    shares, even = np.array(times) / times[-1], _even_deviations(len(times) - 1)
    levels = []
    for left, middle, right in _halvings(len(times) - 1):
        place = (shares[middle] - shares[left]) / (shares[right] - shares[left])
        scale = np.sqrt(place * (shares[right] - shares[middle])) / even[middle]
        levels.append((place.astype(np.float32)[:, None], scale.astype(np.float32)[:, None]))
    return levels


def _add_bridges(paths: Singles, times: tuple[float, ...]) -> None:
    levels = zip(_halvings(len(paths) - 1), _bridge_weights(times), strict=True)
    for (left, middle, right), (place, scale) in levels:
        chords = paths[right] - paths[left]
        chords *= place
        chords += paths[left]
        paths[middle] *= scale
        paths[middle] += chords


def _fractional_correlations(shares: Floats, hurst: float) -> Floats:
    """The correlations of fractional Brownian motion, without cancellation at distant times."""
    ratios = np.minimum.outer(shares, shares) / np.maximum.outer(shares, shares)
    with np.errstate(divide="ignore"):
        rest = -np.expm1(2 * hurst * np.log1p(-ratios))
    powers = ratios**hurst
    return (powers + rest / powers) / 2


@lru_cache(8)
def _fractional_factor(times: tuple[float, ...], hurst: float) -> Singles:
    """The matrix that takes the distances from the chords to the points of a fractional path."""
    order = _order_of_points(len(times) - 1)
    shares = np.array(times)[order] / times[-1]
    correlations = _fractional_correlations(shares, hurst) + _NUGGET * np.eye(len(order))
    lower = np.linalg.cholesky(correlations)
    lower[np.abs(lower) < _NEGLIGIBLE] = 0.0
    factor = np.zeros((len(times), len(times)), np.float32)
    even = _even_deviations(len(order))[order]
    factor[np.ix_(order, order)] = shares[:, None] ** hurst * lower / even
    return factor


def move_to_times(paths: Singles, times: tuple[float, ...], hurst: float) -> None:
    """Turns Brownian paths on an even grid into paths with this Hurst index at `times`, in place.

    `paths` has a row for each time, and the number of steps is a power of two. The paths keep
    their values at the last time.
    """
    width = max(_BLOCK_POINTS // (len(paths) - 1), 1)
    for first in range(0, paths.shape[1], width):
        block = paths[:, first : first + width]
        _subtract_chords(block)
        if hurst == 0.5:
            _add_bridges(block, times)
        else:
            block[:] = _fractional_factor(times, hurst) @ block
