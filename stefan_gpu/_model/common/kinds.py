"""What the solvers ask of a common path, and the two kinds that hold no values."""

import math
from typing import Any

import numpy as np

from ..._base.errors import ParameterError
from ..._base.types import Floats
from ..drivers import Brownian, FractionalBrownian
from ..noise import Noise, noise_for

# Measured at 2**22 steps: the path, the barrier's shifts, their peaks and the temporaries between.
_HELD_BYTES = 42
_TRANSFORM_BYTES = 110  # the embedding's covariances, its normals and their transform


class Common:
    """What the solvers ask of a common path. This base class stands for having none."""

    value: Any = None  # as `Problem.common` shows it
    is_random = is_given = uses_fft = False
    hurst = 0.5
    is_linear_between = True  # the points of its `outline`

    def __init__(self, horizon: float) -> None:
        self.horizon = horizon

    @property
    def is_present(self) -> bool:
        return self.is_random or self.is_given

    def step_size(self, steps: int) -> float:
        """The root mean square of a step's noise. A given path has none."""
        return 0.0

    def deviation(self, time: float) -> float:
        return 0.0

    @property
    def step_bytes(self) -> int:
        """The most that making it and holding it take, for each step."""
        if self.uses_fft:
            return _HELD_BYTES + _TRANSFORM_BYTES
        return _HELD_BYTES if self.is_present else 0

    def monitored_share(self, noise: Noise) -> float:
        """The volatility of all that moves between the steps, against that of Z."""
        return 1.0

    def on_grid(self, steps: int) -> Floats:
        """Its values, or a random path's mean."""
        return np.zeros(steps + 1)

    def at(self, times: Floats) -> Floats:
        """The values of a path that is not random, at any times."""
        return np.zeros(len(times))

    def outline(self) -> tuple[Floats, Floats]:
        """Times from 0 to the horizon that show all its features, and its values there."""
        return np.array([0.0, self.horizon]), np.zeros(2)

    def recorded(self) -> Any:
        """A `value` that will not change, whatever becomes of the user's objects."""
        return self.value

    def same_as(self, other: "Common") -> bool:
        return type(self) is type(other) and bool(np.array_equal(self.value, other.value))


class RandomCommon(Common):
    is_random = True

    def __init__(self, driver: Brownian | FractionalBrownian, horizon: float) -> None:
        super().__init__(horizon)
        self.value, self._noise = driver, noise_for(driver)
        self.uses_fft, self.hurst = self._noise.uses_fft, self._noise.hurst

    def __repr__(self) -> str:
        return repr(self.value)

    def step_size(self, steps: int) -> float:
        return self._noise.step_size(self.horizon, steps)

    def deviation(self, time: float) -> float:
        return self._noise.deviation(time)

    def on_grid(self, steps: int) -> Floats:
        return self._noise.drift * np.linspace(0.0, self.horizon, steps + 1)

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
