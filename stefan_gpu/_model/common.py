"""The path C that all the particles share: random, a function of time, or an array."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from .._base import checks
from .._base.errors import ParameterError, one_line
from .._base.types import Floats
from .drivers import Brownian, FractionalBrownian

Random = Brownian | FractionalBrownian


def checked_common(common: Any, horizon: float) -> Any:
    if common is None or isinstance(common, Random):
        return common
    if callable(common):
        given_values(common, horizon, 1)
        return common
    if isinstance(common, str) or not hasattr(common, "__len__") or len(common) < 2:
        raise ParameterError(
            "common must be Brownian(), FractionalBrownian(hurst), a function of t or an array of "
            f"two or more values, got {checks.shown(common)}"
        )
    return checks.vector("common", _from_zero(checks.vector("common", common)))


def _from_zero(values: Floats) -> Floats:
    if abs(values[0]) > checks.ROUNDING * np.abs(values).max():
        raise ParameterError(
            f"the common path must start at C_0 = 0, got {values[0]:g}: subtract that from it"
        )
    return np.append(0.0, values[1:])


def _called(function: Callable[[Any], Any], times: Floats) -> Floats:
    """At all the times at once if it can be, and otherwise at each."""
    with np.errstate(all="ignore"):
        with suppress(Exception):
            values = np.asarray(function(times.copy()))
            if values.shape == times.shape and values.dtype.kind in "fiub":
                return values.astype(np.float64)
        values = np.empty(len(times))
        for i, time in enumerate(times.tolist()):
            try:
                values[i] = float(function(time))
            except Exception as error:
                raise ParameterError(
                    f"common fails at t = {time:g} ({one_line(error)}): "
                    "it must take a time and give a number"
                ) from error
    return values


def on_grid(values: Floats, steps: int) -> Floats:
    """From one even grid to another, exactly where they share a point."""
    cell, rest = np.divmod(np.arange(steps + 1) * (len(values) - 1), steps)
    return values[cell] + rest / steps * (
        values[np.minimum(cell + 1, len(values) - 1)] - values[cell]
    )


def given_values(common: Any, horizon: float, steps: int) -> Floats:
    if not callable(common):
        return on_grid(common, steps)
    times = np.linspace(0.0, horizon, steps + 1)
    values = _called(common, times)
    if not np.isfinite(values).all():
        at = int(np.argmin(np.isfinite(values)))
        raise ParameterError(f"common must be finite, got {values[at]} at t = {times[at]:g}")
    # On one step, a wave would show nothing but rounding.
    return (
        _from_zero(values)
        if steps > 1 or not values[0]
        else given_values(common, horizon, 97)[[0, -1]]
    )


def describe_common(common: Any) -> str:
    if callable(common):
        return f"<function {getattr(common, '__name__', type(common).__name__)}>"
    return repr(common) if isinstance(common, Random) else f"<{len(common):,} values>"
