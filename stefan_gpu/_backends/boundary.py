"""The feedback as the kernels take it, and the float32 bounds on the boundary that prune paths."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.types import Counts, Floats, Singles
from .._model.feedback import Feedback, OnGrid, echoes
from .shifts import SLACK

# These mirror kernels/params.h.
KNOT = np.dtype([("loss", "f8"), ("value", "f8"), ("slope", "f8")])
_GUIDES = 4096
_GUIDED_LOSS = 0.98  # The guides span the values up to this loss's, past which the logarithm soars.
_SMALLEST = 2.0**-100  # A smaller bound could make subnormal sums.
_LARGEST = 2.0**62  # A larger one could make products overflow. No position lies over it.
_FFT_ROUNDING = 1e-11  # of the largest sum of the past


def guide_top(feedback: Feedback) -> float:
    return float(feedback.felt(_GUIDED_LOSS)) or 1.0


def tables(grid: OnGrid) -> dict[str, NDArray[Any]]:
    """Those that this feedback needs, by their names in the kernels' Params."""
    found: dict[str, NDArray[Any]] = {}
    if (shape := grid.instant.shape.table) is not None:
        knots = np.zeros(len(shape.knots), KNOT)
        knots["loss"], knots["value"], knots["slope"][:-1] = shape.knots, shape.values, shape.slopes
        values = np.arange(_GUIDES) * (guide_top(grid.instant) / _GUIDES)
        guides = np.append(np.searchsorted(shape.values[1:-1], values), len(knots) - 2)
        found |= {"knots": knots.view(np.uint8), "guides": guides.astype(np.uint32)}
    if grid.weights is not None:
        found["weights"] = grid.weights
    return found


def remember(grid: OnGrid, particles: int, past: Floats, step: int, count: float) -> None:
    """As in kernels/feedback.h."""
    if grid.weights is not None and count:
        past[step:] += grid.instant.felt(count / particles) * grid.weights[: len(past) - step]


def rounded_down(positions: NDArray[Any]) -> Singles:
    """Round down to float32, but never to 0, as `position_bits` in kernels/thresholds.h does."""
    with np.errstate(over="ignore", under="ignore"):
        near = positions.astype(np.float32)
        below = np.where(near > positions, np.nextafter(near, np.float32(-np.inf)), near)
    return np.where(
        positions > 0, np.maximum(below, np.finfo(np.float32).smallest_subnormal), below
    )


def _above(boundary: Floats) -> Singles:
    return (np.minimum(boundary, _LARGEST) * (1 + SLACK) + _SMALLEST).astype(np.float32)


def _below(boundary: Floats) -> Singles:
    lower = np.minimum(boundary, _LARGEST) * (1 - SLACK)
    return np.where(lower < _SMALLEST, 0.0, lower).astype(np.float32)


def over_windows(
    grid: OnGrid, particles: int, past: Floats | None, first: Any, low: Any, high: Any
) -> tuple[Singles, Singles]:
    """Bounds on the boundary at each step of each replicate's window, if its counts stay in it.

    `past` has what the steps before the windows add to each step.
    """
    floor, ceiling = (
        grid.instant.of_count(counts.astype(float), particles) for counts in (low, high)
    )
    if past is None or grid.weights is None:
        return _below(floor), _above(ceiling)
    steps = np.minimum(first[:, None] + np.arange(low.shape[1]), past.shape[1] - 1)
    before = np.take_along_axis(past, steps, axis=1)
    # A first step that passes the second's ceiling ends the window, whatever its own is.
    high = np.column_stack([high[:, :2].min(axis=1), high[:, 1:]])
    least, most = (echoes(grid.instant.felt(c / particles), grid.weights) for c in (low, high))
    doubt = _FFT_ROUNDING * grid.weights.sum() * grid.instant.felt(high.max() / particles)
    return _below(floor + before + least - doubt), _above(ceiling + before + most + doubt)


def highest(
    grid: OnGrid, particles: int, past: Floats | None, counts: Counts, first: Counts, last: int
) -> Singles:
    """A bound from each replicate's step `first` up to step `last`, if it keeps to these counts."""
    boundary = grid.instant.of_count(counts.astype(float), particles)
    if past is not None and grid.weights is not None:
        arrived = np.cumsum(grid.weights)[(last - first).clip(0)]
        boundary += past[:, last] + arrived * grid.instant.felt(counts / particles)
    return _above(boundary)
