"""The path C that all the particles share: absent, random or given."""

import math
from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from .._base import checks
from .._base.errors import ParameterError, one_line
from .._base.types import Floats
from .drivers import Brownian, FractionalBrownian
from .noise import Noise, noise_for

# A function's start is compared with its size on so many steps: a prime, which no wave fits.
_PROBING_STEPS = 97
_OUTLINE_STEPS = 2**14  # A function is looked at so often. A shorter pulse may go unseen.


class Common:
    """What the solvers ask of a common path. This base class stands for having none."""

    value: Any = None  # as `Problem.common` shows it
    is_random = is_given = uses_fft = False
    is_linear_between = True  # the points of its `outline`

    @property
    def is_present(self) -> bool:
        return self.is_random or self.is_given

    def step_size(self, steps: int) -> float:
        """The root mean square of a step's noise. A given path has none."""
        return 0.0

    def monitored_share(self, noise: Noise) -> float:
        """The volatility of all that moves between the steps, against that of Z."""
        return 1.0

    def on_grid(self, steps: int) -> Floats:
        """The values of a path that is not random."""
        return np.zeros(steps + 1)

    def at(self, times: Floats) -> Floats:
        """Likewise at any times."""
        return np.zeros(len(times))

    def outline(self, horizon: float) -> tuple[Floats, Floats]:
        """Times from 0 to the horizon that show all its features, and its values there."""
        return np.array([0.0, horizon]), np.zeros(2)

    def frozen(self, steps: int) -> Any:
        """A `value` that holds no code, and is the same on this grid."""
        return self.value


class RandomCommon(Common):
    is_random = True

    def __init__(self, driver: Brownian | FractionalBrownian, horizon: float) -> None:
        self.value, self._horizon, self._noise = driver, horizon, noise_for(driver)
        self.uses_fft = self._noise.uses_fft

    def __repr__(self) -> str:
        return repr(self.value)

    def step_size(self, steps: int) -> float:
        return self._noise.step_size(self._horizon, steps)

    def monitored_share(self, noise: Noise) -> float:
        if not noise.has_law:
            return 1.0
        if noise.hurst != self._noise.hurst:
            raise ParameterError(
                f"monitoring='continuous' needs one Hurst index for Z and C, got {noise!r} and "
                f"{self!r}: use monitoring='grid'"
            )
        ratio = self._noise.deviation(1.0) / noise.deviation(1.0)
        return math.sqrt(1 + ratio * ratio)


class GivenCommon(Common):
    is_given = True

    @abstractmethod
    def on_grid(self, steps: int) -> Floats: ...


class EvenCommon(GivenCommon):
    """Values on an even grid from 0 to the horizon, and linear in between."""

    def __init__(self, values: Any, horizon: float) -> None:
        self.value = checks.vector("common", _from_zero(checks.vector("common", values)))
        self._times = np.linspace(0.0, horizon, len(self.value))

    def __repr__(self) -> str:
        return f"<{len(self.value):,} values>"

    def on_grid(self, steps: int) -> Floats:
        return regridded(self.value, steps)

    def at(self, times: Floats) -> Floats:
        return np.interp(times, self._times, self.value)

    def outline(self, horizon: float) -> tuple[Floats, Floats]:
        return self._times, self.value


class FunctionCommon(GivenCommon):
    is_linear_between = False

    def __init__(self, function: Callable[[Any], Any], horizon: float) -> None:
        self.value, self._horizon = function, horizon
        self.on_grid(1)

    def __repr__(self) -> str:
        return f"<function {getattr(self.value, '__name__', type(self.value).__name__)}>"

    def at(self, times: Floats) -> Floats:
        values = _called(self.value, times)
        if not np.isfinite(values).all():
            at = int(np.argmin(np.isfinite(values)))
            raise ParameterError(f"common must be finite, got {values[at]} at t = {times[at]:g}")
        return values

    def outline(self, horizon: float) -> tuple[Floats, Floats]:
        return np.linspace(0.0, horizon, _OUTLINE_STEPS + 1), self.on_grid(_OUTLINE_STEPS)

    def on_grid(self, steps: int) -> Floats:
        values = self.at(np.linspace(0.0, self._horizon, steps + 1))
        if steps == 1 and values[0]:  # On one step, a wave would show nothing but rounding.
            return self.on_grid(_PROBING_STEPS)[[0, -1]]
        return _from_zero(values)

    def frozen(self, steps: int) -> Any:
        return self.on_grid(steps)


def checked_common(common: Any, horizon: float) -> Common:
    if common is None:
        return Common()
    if isinstance(common, Brownian | FractionalBrownian):
        return RandomCommon(common, horizon)
    if callable(common):
        return FunctionCommon(common, horizon)
    if isinstance(common, str) or not hasattr(common, "__len__") or len(common) < 2:
        raise ParameterError(
            "common must be Brownian(), FractionalBrownian(hurst), a function of t or an array of "
            f"two or more values, got {checks.shown(common)}"
        )
    return EvenCommon(common, horizon)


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


def regridded(values: Floats, steps: int) -> Floats:
    """From one even grid to another, exactly where they share a point."""
    last = len(values) - 1
    cell, rest = np.divmod(np.arange(steps + 1) * last, steps)
    rise = values[np.minimum(cell + 1, last)] - values[cell]
    return values[cell] + rest / steps * rise
