"""A user's function at many points."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from .errors import ParameterError, one_line
from .types import Floats

_SPOT_CHECKS = 17


def values_of(
    name: str, variable: str, noun: str, function: Callable[[Any], Any], points: Floats
) -> Floats:
    """At all the points at once if it can be, and otherwise at each."""
    with np.errstate(all="ignore"):
        with suppress(Exception):
            together = np.asarray(function(points.copy()))
            is_numeric = together.shape == points.shape and together.dtype.kind in "fiub"
            if is_numeric and not _is_truncated(function, points, together):
                return together.astype(np.float64)
        values = np.empty(len(points))
        for i, point in enumerate(points.tolist()):
            try:
                values[i] = float(function(point))
            except Exception as error:
                raise ParameterError(
                    f"{name} fails at {variable} = {point:g} ({one_line(error)}): "
                    f"it must take {noun} and give a number"
                ) from error
    return values


def _is_truncated(function: Callable[[Any], Any], points: Floats, together: Any) -> bool:
    """`numpy.vectorize` casts every value to the type of the first, which is often a plain 0."""
    try:
        first = np.asarray(function(float(points[0])))
        if first.ndim or not np.isfinite(first):
            return False
        if together.dtype.kind != "f":
            return True
        if not isinstance(function(points[:1].copy()), np.ndarray) or together[0] != first:
            return False
        # The truncated values may have been scaled since.
        spots = np.unique(np.linspace(0, len(points) - 1, _SPOT_CHECKS).astype(np.intp))
        alone = np.array([float(function(point)) for point in points[spots].tolist()])
    except Exception:  # It takes arrays only.
        return False
    return not np.allclose(alone, together[spots], rtol=1e-6, atol=1e-6 * np.abs(alone).max())
