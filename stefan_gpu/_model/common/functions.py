"""A given path that is a function of time, and the record of it that a result keeps."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ..._base.errors import ParameterError
from ..._base.functions import values_of
from ..._base.types import Floats
from .kinds import Common
from .tabulated import from_zero

OUTLINE_STEPS = 2**14  # A function is looked at so often. A shorter pulse may go unseen.
# A function's start is compared with its size on so many steps: a prime, which no wave fits.
_PROBING_STEPS = 97


def _at(function: Callable[[Any], Any], times: Floats) -> Floats:
    values = values_of("common", "t", "a time", function, times)
    if not np.isfinite(values).all():
        at = int(np.argmin(np.isfinite(values)))
        raise ParameterError(f"common must be finite, got {values[at]} at t = {times[at]:g}")
    return values


def _on_grid(function: Callable[[Any], Any], horizon: float, steps: int) -> Floats:
    values = _at(function, np.linspace(0.0, horizon, steps + 1))
    if steps == 1 and values[0]:  # On one step, a wave would show nothing but rounding.
        return _on_grid(function, horizon, _PROBING_STEPS)[[0, -1]]
    return from_zero(values)


class Recording:
    """A user's function of time, as it was when a result was computed.

    A function may read a variable that changes later. This then goes on giving the values that
    were used, and is linear between them. Its pickle holds no code.
    """

    def __init__(self, function: Callable[[Any], Any], horizon: float) -> None:
        self.function: Callable[[Any], Any] | None = function
        self.__name__ = getattr(function, "__name__", type(function).__name__)
        self._horizon = horizon
        self._grids: dict[int, Floats] = {}  # by their steps
        self.on_grid(1)
        with suppress(ParameterError):  # It may be defined on a run's grid alone.
            if not np.isclose(self.on_grid(OUTLINE_STEPS)[-1], self._grids[1][-1]):
                del self._grids[OUTLINE_STEPS]  # Or it may depend on the grid.

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"function": None}

    def __call__(self, t: Any) -> Any:
        self.check()
        return self.function(t) if self.function else np.interp(t, *self.known_on())

    def check(self) -> None:
        """Lets go of a function that has changed."""
        steps = max(self._grids, key=lambda steps: (steps == OUTLINE_STEPS, steps))
        with suppress(ParameterError):
            if self.function is None or np.array_equal(
                _on_grid(self.function, self._horizon, steps), self._grids[steps]
            ):
                return
        self.function = None

    def known_on(self, *grids: int) -> tuple[Floats, Floats]:
        """The times and values of its outline and of those grids. By default, of all it knows."""
        known = [*(grids or self._grids), len(self.outline()[0]) - 1]
        chosen = [steps for steps in known if steps in self._grids]
        times = [np.linspace(0.0, self._horizon, steps + 1) for steps in chosen]
        distinct, first = np.unique(np.concatenate(times), return_index=True)
        return distinct, np.concatenate([self._grids[steps] for steps in chosen])[first]

    def at(self, times: Floats) -> Floats:
        return _at(self.function, times) if self.function else np.interp(times, *self.known_on())

    def on_grid(self, steps: int) -> Floats:
        if steps not in self._grids:
            if self.function is None:
                return self.at(np.linspace(0.0, self._horizon, steps + 1))
            self._grids[steps] = _on_grid(self.function, self._horizon, steps)
        return self._grids[steps]

    def outline(self) -> tuple[Floats, Floats]:
        steps = OUTLINE_STEPS if OUTLINE_STEPS in self._grids else 1
        return np.linspace(0.0, self._horizon, steps + 1), self._grids[steps]

    def until(self, horizon: float) -> "Recording":
        if horizon == self._horizon:
            return self
        self.check()
        if self.function is None and horizon > self._horizon:
            raise ParameterError(
                f"this result's common path was recorded up to t = {self._horizon:g}, got "
                f"horizon={horizon:g}: pass the function again as common="
            )
        return Recording(self.function or self, horizon)


class FunctionCommon(Common):
    is_given, is_linear_between = True, False

    def __init__(self, function: Callable[[Any], Any], horizon: float) -> None:
        super().__init__(horizon)
        self.value: Any = function
        if isinstance(function, Recording):
            self.value = function.until(horizon)
        else:
            _on_grid(function, horizon, 1)  # A bad function is refused at once.

    def __repr__(self) -> str:
        return f"<function {getattr(self.value, '__name__', type(self.value).__name__)}>"

    def _recording(self) -> Recording:
        is_recorded = isinstance(self.value, Recording)
        return self.value if is_recorded else Recording(self.value, self.horizon)

    def recorded(self) -> Recording:
        if isinstance(self.value, Recording):
            self.value.check()
        return self._recording()

    def on_grid(self, steps: int) -> Floats:
        return self._recording().on_grid(steps)

    def at(self, times: Floats) -> Floats:
        return self._recording().at(times)

    def outline(self) -> tuple[Floats, Floats]:
        return self._recording().outline()

    def same_as(self, other: Common) -> bool:
        """A function is equal only to itself, and to a record of what it still does."""
        if not isinstance(other, FunctionCommon):
            return False
        if not any(isinstance(common.value, Recording) for common in (self, other)):
            return bool(self.value == other.value)
        return np.array_equal(self.outline(), other.outline())
