"""What the solvers ask of a driver. The public classes in drivers.py only hold its parameters."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .._base import portable
from .._base.errors import ParameterError
from . import overshoot, tiles
from .drivers import Brownian, Driver, FractionalBrownian, Paths, PathSummary
from .sampler import Sampler, SavedSampler, Trial


class Noise(ABC):
    method: str  # how its paths are made: "bridge", "bisection", "circulant", "given" or "sampled"
    drift: float  # NaN if it is unknown
    hurst: float
    has_law: bool  # False for paths that the user made

    def __init__(self, driver: Driver) -> None:
        self._text = repr(driver)

    def __repr__(self) -> str:
        return self._text

    @property
    def is_brownian(self) -> bool:
        return self.method == "bridge"

    @property
    def is_local(self) -> bool:
        """Whether a point of a path can be made without the rest. Such paths nest."""
        return self.method in ("bridge", "bisection")

    @property
    def uses_fft(self) -> bool:
        """Such paths round differently on each backend."""
        return self.method == "circulant"

    @abstractmethod
    def deviation(self, time: float) -> float:
        """The standard deviation that Z is known to gain over a span of time."""

    @abstractmethod
    def step_size(self, horizon: float, steps: int) -> float:
        """The root mean square of one step of Z."""

    @abstractmethod
    def spread(self, horizon: float) -> float:
        """The root mean square of Z at the horizon."""

    @abstractmethod
    def continuity_shift(self, spread: float, steps: int) -> float:
        """By how much to raise the barrier, for a path with this `spread` at the horizon."""

    def sizes(
        self, particles: int | None, steps: int | None, replicates: int | None
    ) -> tuple[int | None, int | None]:
        """The particles and steps of a run, with those filled in that the paths fix."""
        return particles, steps

    def prepare(self, horizon: float, steps: int) -> None:  # noqa: B027
        """Check that paths can be made on this grid. Every run calls this before it starts."""

    def most_replicates(self, particles: int) -> float:
        return math.inf

    def rows(self, first: int, count: int, stride: int) -> Any:
        """Every `stride`-th point of some of the user's own paths."""
        raise NotImplementedError


class GaussianNoise(Noise):
    has_law = True

    def __init__(self, driver: Brownian | FractionalBrownian) -> None:
        super().__init__(driver)
        self.volatility, self.drift = driver.volatility, driver.drift

    def step_size(self, horizon: float, steps: int) -> float:
        return math.hypot(self.deviation(horizon / steps), self.drift * horizon / steps)

    def spread(self, horizon: float) -> float:
        return self.step_size(horizon, 1)


class BrownianNoise(GaussianNoise):
    method, hurst = "bridge", 0.5

    def deviation(self, time: float) -> float:
        return self.volatility * math.sqrt(time)

    def continuity_shift(self, spread: float, steps: int) -> float:
        return overshoot.BROWNIAN * spread / math.sqrt(steps)


class FractionalNoise(GaussianNoise):
    def __init__(self, driver: FractionalBrownian) -> None:
        super().__init__(driver)
        self.method, self.hurst = driver.method, driver.hurst

    def deviation(self, time: float) -> float:
        return self.volatility * portable.power(float(time), self.hurst)

    def continuity_shift(self, spread: float, steps: int) -> float:
        return overshoot.overshoot(self.hurst) * spread / portable.power(steps, self.hurst)


class UnknownNoise(Noise):
    """Paths that the user makes, whose law the package does not know."""

    drift, hurst, has_law = math.nan, math.nan, False

    def deviation(self, time: float) -> float:
        return 0.0

    def continuity_shift(self, spread: float, steps: int) -> float:
        raise ParameterError(
            f"monitoring='continuous' needs the law of the paths, got {self!r}: "
            "use monitoring='grid'"
        )


class GivenNoise(UnknownNoise):
    method = "given"

    def __init__(self, driver: Paths | PathSummary) -> None:
        super().__init__(driver)
        self.array = driver.array if isinstance(driver, Paths) else None
        self.summary = driver._summary if isinstance(driver, Paths) else driver

    def step_size(self, horizon: float, steps: int) -> float:
        # Only a convergence study skips points, and it takes the paths to be diffusive.
        return self.summary.step_size * math.sqrt((self.summary.shape[1] - 1) / steps)

    def spread(self, horizon: float) -> float:
        return self.summary.spread

    def sizes(
        self, particles: int | None, steps: int | None, replicates: int | None
    ) -> tuple[int, int]:
        rows, points = shape = self.summary.shape
        if self.array is None:
            raise ParameterError(
                f"the paths of shape {shape} were too large to be saved with this "
                "problem: use dataclasses.replace(problem, driver=Paths(array))"
            )
        if steps not in (None, points - 1):
            raise ParameterError(
                f"paths of shape {shape} have {points - 1:,} steps, got steps={steps:,}: "
                "leave steps out, or pass an array of shape (particles, steps + 1)"
            )
        if replicates is None and particles not in (None, rows):
            raise ParameterError(
                f"paths of shape {shape} drive {rows:,} particles, got {particles:,} particles "
                "or initial positions: pass one row for each"
            )
        particles = particles or rows
        if replicates is not None and replicates * particles > rows:
            raise ParameterError(
                f"each replicate takes its own {particles:,} paths, so {replicates:,} need "
                f"{replicates * particles:,}, got {rows:,}: lower particles or replicates"
            )
        return particles, points - 1

    def most_replicates(self, particles: int) -> float:
        return self.summary.shape[0] // particles

    def rows(self, first: int, count: int, stride: int) -> Any:
        assert self.array is not None
        return self.array[first : first + count, ::stride]


class SampledNoise(UnknownNoise):
    """The paths of a user's function. Their scales are measured on a small sample."""

    method = "sampled"

    def __init__(self, driver: Sampler | SavedSampler, reach: float = math.inf) -> None:
        super().__init__(driver)
        self._driver, self._reach = driver, reach

    @property
    def sampler(self) -> Sampler:
        if isinstance(self._driver, SavedSampler):
            raise ParameterError(
                f"the function {self._driver.name} was not saved with this problem, because files "
                "hold no code: use dataclasses.replace(problem, driver=Sampler(function))"
            )
        return self._driver

    @property
    def trials(self) -> tuple[Trial, ...]:
        """One for each grid that was prepared, from the coarsest to the finest."""
        if isinstance(self._driver, SavedSampler):
            return self._driver.trials
        return tuple(trial for _, trial in sorted(self._driver._trials.items()))

    def prepare(self, horizon: float, steps: int) -> None:
        times = np.linspace(0.0, horizon, steps + 1)
        self.sampler._trials[steps] = tiles.trial(self.sampler, times)

    def step_size(self, horizon: float, steps: int) -> float:
        # Advice on the steps to use asks about grids on which the function was never called, and
        # may not work. The paths are then taken to be diffusive.
        if not self.trials:
            return 0.0
        nearest = min(self.trials, key=lambda trial: abs(math.log(trial.steps / steps)))
        return nearest.step_size(self._reach) * math.sqrt(nearest.steps / steps)

    def spread(self, horizon: float) -> float:
        return max((trial.spread for trial in self.trials), default=0.0)


def noise_for(driver: Driver, reach: float = math.inf) -> Noise:
    """`reach` is how far the boundary moves for the whole loss, by which a jump is judged."""
    if isinstance(driver, Brownian):
        return BrownianNoise(driver)
    if isinstance(driver, FractionalBrownian):
        return FractionalNoise(driver)
    if isinstance(driver, Sampler | SavedSampler):
        return SampledNoise(driver, reach)
    return GivenNoise(driver)
