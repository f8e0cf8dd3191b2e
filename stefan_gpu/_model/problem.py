"""The problem that every solver takes."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from .._base import checks
from .._base.errors import ParameterError
from .._base.signatures import hide_private_fields
from .._base.types import Floats
from .common import between_steps
from .common.checked import checked_common
from .common.kinds import Common
from .drivers import Brownian, Driver
from .feedback import Feedback, checked_delay
from .laws import Law
from .network import monitoring
from .network.network import Network
from .noise import Noise, noise_for
from .sampler import Sampler, untried
from .shapes import Shape, shape_for

_STANDARD_BROWNIAN = Brownian()


@hide_private_fields
@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """A supercooled Stefan problem, in the form that every solver takes.

    A particle starts at X_0, moves with the noise Z, and is absorbed when it first reaches 0.
    Every absorption moves the surviving particles towards 0::

        X_t = X_0 + Z_t + C_t - Λ_t,    Λ_t = alpha * L_t,    L_t = P(X has hit 0 by time t).

    L is called the loss, and Λ the boundary. C is an optional path that all particles share.

    Parameters
    ----------
    alpha : float
        The strength of the feedback, at least 0. It is the distance that the boundary has moved
        when all the particles have been absorbed.
    initial : distribution, array_like or float
        The law of X_0. It may be a SciPy distribution, any object with ``cdf`` and ``ppf``
        methods, a `PolynomialDensity`, a `TabulatedDensity`, an array of positions, or a number,
        which stands for a point mass.
    horizon : float
        The final time T, greater than 0.
    driver : Brownian, FractionalBrownian, Sampler or Paths, optional
        Each particle's own noise Z. The default is standard Brownian motion.
    common : Brownian, FractionalBrownian, callable, pandas.Series or array_like, optional
        The common path C, which must start at 0. `Brownian` or `FractionalBrownian` draws one
        random path for each replicate. A function of time, a Series of values at times or dates,
        or an array of values on an even grid from 0 to T gives a fixed path. By default C = 0.
    feedback : {"linear", "log"} or callable, default "linear"
        The function f in Λ_t = alpha * f(L_t). "linear" is f(L) = L, and "log" is
        f(L) = -log(1 - L). Your own function must be non-decreasing on [0, 1], with f(0) = 0.
    delay : float or distribution, default 0
        The time until a loss moves the boundary. A number is a fixed delay. A SciPy distribution
        on [0, ∞) with the CDF K spreads the effect over time: Λ_t = alpha * ∫ f(L_(t-s)) dK(s).

    Raises
    ------
    ParameterError
        If an argument is of the wrong kind or out of range.

    See Also
    --------
    solve : Compute the loss in continuous time, for infinitely many particles.
    simulate : Simulate one system of finitely many particles.
    read_initial : Read `initial` from a file.
    read_common : Read `common` from a file.

    Notes
    -----
    A problem is immutable. Use ``dataclasses.replace`` to vary it, which also reuses the tables
    that were computed for the unchanged parts. Problems with equal contents are equal, except
    that a function is equal only to itself and to the record of it that a result keeps.

    See :doc:`/getting-started/model` for the model, and :doc:`/how-to/problems` for examples of
    each argument.

    Examples
    --------
    >>> import stefan_gpu as sg
    >>> from scipy import stats
    >>> problem = sg.Problem(alpha=1.5, initial=stats.gamma(2, scale=1 / 3), horizon=0.02)
    >>> problem.driver
    Brownian(volatility=1.0, drift=0.0)

    This is the same problem with weaker feedback and a noise that all the particles share:

    >>> from dataclasses import replace
    >>> shared = replace(problem, alpha=0.5, common=sg.Brownian(volatility=0.6))
    >>> shared.alpha, shared.horizon
    (0.5, 0.02)
    """

    alpha: float
    initial: Any
    horizon: float
    driver: Driver = _STANDARD_BROWNIAN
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
                "driver must be Brownian(), FractionalBrownian(hurst), Sampler(function) or "
                f"Paths(array), got {checks.shown(self.driver)}"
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
        feedback_of(self)  # A user's function is read now, since it may change later.

    @cached_property
    def _feedback(self) -> Feedback:
        assert self._shape is not None
        shape = self._shape[1]
        if self._law.positions is not None:
            shape = shape.for_positions(self.alpha, self._law.positions, not self._noise.has_law)
        return Feedback(self.alpha, shape, self._delay, self.horizon)

    @cached_property
    def _common(self) -> Common:
        return checked_common(self.common, self.horizon)

    @cached_property
    def _noise(self) -> Noise:
        return noise_for(self.driver, reach=self.alpha)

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


Model = Problem | Network  # what `simulate` and `replicate` take
AnyModel = TypeVar("AnyModel", bound=Model)


def checked_problem(problem: Any) -> Problem:
    """Refuse anything but a `Problem`, on behalf of a function that takes no network."""
    if isinstance(problem, Network):
        raise ParameterError(
            f"this function does not support networks, got {problem!r}: pass a Problem, or give "
            "the network to simulate, replicate or, for types, solve"
        )
    if not isinstance(problem, Problem):
        raise ParameterError(f"problem must be a Problem, got {checks.shown(problem)}")
    return problem


# These are functions, so that the public class gains no attributes.


def law_of(problem: Problem) -> Law:
    return problem._law


def laws_of(problem: Model) -> tuple[Law, ...]:
    """Return a problem's one initial law, or the different laws of a network's nodes."""
    return problem._laws if isinstance(problem, Network) else (problem._law,)


def noise_of(problem: Problem) -> Noise:
    return problem._noise


def common_of(problem: Model) -> Common:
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
    return recorded_model(checked_problem(problem))


def recorded_model(problem: AnyModel) -> AnyModel:
    """Do the same for a function that takes a `Network` as well as a `Problem`."""
    if not isinstance(problem, Problem | Network):
        raise ParameterError(f"problem must be a Problem or a Network, got {checks.shown(problem)}")
    if isinstance(problem, Problem) and isinstance(problem.driver, Sampler):
        problem = replace(problem, driver=untried(problem.driver))
    common = common_of(problem).recorded()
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


def steps_to_see_common(problem: Model, steps: int) -> int:
    """0, unless a plain grid of so many steps passes over a trough of a given path."""
    if isinstance(problem, Network):
        return monitoring.steps_to_see_common(problem, steps)
    step_size = partial(noise_of(problem).step_size, problem.horizon)
    return between_steps.steps_to_see(common_of(problem), steps, step_size)
