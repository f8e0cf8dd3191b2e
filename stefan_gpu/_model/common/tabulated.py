"""Given paths that are linear between some points."""

from typing import Any

import numpy as np

from ..._base import checks
from ..._base.errors import ParameterError
from ..._base.types import Floats
from .kinds import Common


class EvenCommon(Common):
    """Values on an even grid from 0 to the horizon."""

    is_given = True

    def __init__(self, values: Any, horizon: float) -> None:
        super().__init__(horizon)
        self.value = checks.vector("common", from_zero(checks.vector("common", values)))

    def __repr__(self) -> str:
        return f"<{len(self.value):,} values>"

    def on_grid(self, steps: int) -> Floats:
        return regridded(self.value, steps)

    def at(self, times: Floats) -> Floats:
        place = times * ((len(self.value) - 1) / self.horizon)
        cell = place.astype(np.intp).clip(0, len(self.value) - 2)
        return self.value[cell] + (place - cell) * (self.value[cell + 1] - self.value[cell])

    def outline(self) -> tuple[Floats, Floats]:
        return np.linspace(0.0, self.horizon, len(self.value)), self.value


class TimedCommon(Common):
    """Values at rising times, which reach from 0 to the horizon or past it."""

    is_given = True

    def __init__(self, value: Any, times: Floats, values: Floats, horizon: float) -> None:
        super().__init__(horizon)
        self.value, self._count = value, len(times)
        inside = (times > 0) & (times < horizon)
        self._times = np.concatenate([[0.0], times[inside], [horizon]])
        self._values = from_zero(np.interp(self._times, times, values))

    def __repr__(self) -> str:
        return f"<{self._count:,} values with their times>"

    def on_grid(self, steps: int) -> Floats:
        return self.at(np.linspace(0.0, self.horizon, steps + 1))

    def at(self, times: Floats) -> Floats:
        return np.interp(times, self._times, self._values)

    def outline(self) -> tuple[Floats, Floats]:
        return self._times, self._values

    def same_as(self, other: Common) -> bool:
        return isinstance(other, TimedCommon) and np.array_equal(self.outline(), other.outline())


def from_zero(values: Floats) -> Floats:
    if abs(values[0]) > checks.ROUNDING * np.abs(values).max():
        raise ParameterError(
            f"the common path must start at C_0 = 0, got {values[0]:g}: subtract that from it, "
            "or take a file's changes with read_common's changes= (--common-changes)"
        )
    return np.append(0.0, values[1:])


def regridded(values: Floats, steps: int) -> Floats:
    """From one even grid to another along the last axis, exactly where they share a point."""
    last = values.shape[-1] - 1
    if last % steps == 0:
        return np.ascontiguousarray(values[..., :: last // steps])
    cell, rest = np.divmod(np.arange(steps + 1) * last, steps)
    rise = values[..., np.minimum(cell + 1, last)] - values[..., cell]
    return values[..., cell] + rest / steps * rise
