"""The problem that every solver takes."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._base import checks
from .._base.errors import ParameterError
from .._base.types import Floats
from .common import between_steps
from .common.checked import checked_common
from .common.kinds import Common
from .drivers import Brownian, Driver
from .feedback import Feedback, checked_delay
from .laws import Law
from .noise import Noise, noise_for
from .shapes import Shape, shape_for


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """X_t = X_0 + Z_t - Λ_t, where Λ_t = alpha * P(X has hit 0 by t), up to t = horizon.

    `initial` is the law of X_0: a SciPy distribution, a `PolynomialDensity`, a
    `TabulatedDensity`, an array of positions, or a number for a point mass.

    `common` adds a path C that all the particles share, so that X = X_0 + Z + C - Λ. It is
    `Brownian` or `FractionalBrownian` for one random path a replicate, a function of t, a
    pandas Series of values at times or dates, or an array on an even grid from 0 to the horizon.

    `feedback` and `delay` make Λ_t = alpha * ∫ f(L_(t - s)) dK(s). `feedback` is f: "linear", "log"
    for -log(1 - L), or a function on [0, 1] that starts at 0 and never falls. `delay` is a number,
    or a SciPy law on [0, ∞) whose CDF is K.
    """

    alpha: float
    initial: Any
    horizon: float
    driver: Driver = field(default_factory=Brownian)
    common: Any = field(default=None, kw_only=True)
    feedback: Any = field(default="linear", kw_only=True)
    delay: Any = field(default=0.0, kw_only=True)
    # `dataclasses.replace` hands these on, so that a sweep builds each table once.
    _law: Law = field(default=None, kw_only=True)  # type: ignore[assignment]
    _shape: tuple[Any, Shape] | None = field(default=None, kw_only=True)  # with its `feedback`
    _delay: Law | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", checks.non_negative("alpha", self.alpha))
        object.__setattr__(self, "horizon", checks.positive("horizon", self.horizon))
        if not isinstance(self.driver, Driver):
            raise ParameterError(
                "driver must be Brownian(), FractionalBrownian(hurst) or Paths(array), "
                f"got {checks.shown(self.driver)}"
            )
        object.__setattr__(self, "common", self._common.value)
        if self._law is None or self._law.initial is not self.initial:
            object.__setattr__(self, "_law", Law(self.initial))
        object.__setattr__(self, "initial", self._law.initial)
        if self._shape is None or self._shape[0] is not self.feedback:
            object.__setattr__(self, "_shape", (self.feedback, shape_for(self.feedback)))
        if self._delay is None or self._delay.initial is not self.delay:
            object.__setattr__(self, "_delay", checked_delay(self.delay))
        object.__setattr__(self, "delay", 0.0 if self._delay is None else self._delay.initial)

    @cached_property
    def _feedback(self) -> Feedback:
        assert self._shape is not None
        return Feedback(self.alpha, self._shape[1], self._delay, self.horizon)

    @cached_property
    def _common(self) -> Common:
        return checked_common(self.common, self.horizon)

    @cached_property
    def _noise(self) -> Noise:
        return noise_for(self.driver)

    def __eq__(self, other: object) -> bool:
        """By contents. A function is equal only to itself."""
        return (
            isinstance(other, Problem)
            and (self.alpha, self.horizon, self.driver)
            == (other.alpha, other.horizon, other.driver)
            and self._common.same_as(other._common)
            and self._law.same_as(other._law)
            and self._feedback.shape.same_as(other._feedback.shape)
            and _same_delay(self._delay, other._delay)
        )

    def __hash__(self) -> int:
        return hash((self.alpha, self.horizon, self.driver))

    def __reduce__(self) -> tuple[Any, ...]:
        parts = self._law, self.horizon, self.driver, self.common
        return _unpickled, (self.alpha, *parts, self._feedback.shape.value, self._delay)

    def __repr__(self) -> str:
        more = "" if self.common is None else f", common={self._common!r}"
        if self._feedback.shape.table is not None:
            more += f", feedback={self._feedback.shape!r}"
        if self._delay is not None:
            more += f", delay={self._delay!r}"
        return (
            f"Problem(alpha={self.alpha!r}, initial={self._law!r}, "
            f"horizon={self.horizon!r}, driver={self.driver!r}{more})"
        )


def _same_delay(one: Law | None, other: Law | None) -> bool:
    return one is other or (one is not None and other is not None and one.same_as(other))


def _unpickled(
    alpha: float,
    law: Law,
    horizon: float,
    driver: Driver,
    common: Any,
    feedback: Any,
    delay: Law | None,
) -> Problem:
    problem = Problem(
        alpha, law.initial, horizon, driver, common=common, feedback=feedback, _law=law
    )
    return with_delay(problem, delay)


def checked_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise ParameterError(f"problem must be a Problem, got {checks.shown(problem)}")
    return problem


# These are functions, so that the public class gains no attributes.


def law_of(problem: Problem) -> Law:
    return problem._law


def noise_of(problem: Problem) -> Noise:
    return problem._noise


def common_of(problem: Problem) -> Common:
    return problem._common


def feedback_of(problem: Problem) -> Feedback:
    return problem._feedback


def with_law(problem: Problem, law: Law) -> Problem:
    return replace(problem, initial=law.initial, _law=law)


def with_delay(problem: Problem, delay: Law | None) -> Problem:
    return problem if delay is None else replace(problem, delay=delay.initial, _delay=delay)


def time_grid(horizon: float, steps: int) -> Floats:
    return np.linspace(0.0, horizon, steps + 1)


def recorded(problem: Any) -> Problem:
    """Checked, and with a record in place of a function of time. Each result holds such a one."""
    common = common_of(checked_problem(problem)).recorded()
    return problem if common is problem.common else replace(problem, common=common)


def continuity_shift(problem: Problem, spread: float, steps: int) -> float:
    """By how much continuous monitoring raises the barrier, where Z ends with this `spread`."""
    noise = noise_of(problem)
    return noise.continuity_shift(spread * common_of(problem).monitored_share(noise), steps)


def continuity_lifts(problem: Problem, steps: int) -> Floats | None:
    """What a given path's troughs and shocks add to that at each step, if it has any."""
    noise = noise_of(problem)
    usual = continuity_shift(problem, noise.deviation(problem.horizon), steps)
    step_noise = noise.deviation(problem.horizon / steps)
    return between_steps.lifts(common_of(problem), steps, step_noise, usual, noise.hurst)


def steps_to_see_common(problem: Problem, steps: int) -> int:
    """0, unless a plain grid of so many steps passes over a trough of a given path."""
    step_size = partial(noise_of(problem).step_size, problem.horizon)
    return between_steps.steps_to_see(common_of(problem), steps, step_size)
