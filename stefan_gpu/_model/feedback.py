"""The one place where loss becomes boundary. kernels/feedback.h repeats it for a grid."""

import math
import numbers
import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._base import checks
from .._base.errors import ParameterError
from .._base.types import Floats
from .laws import Law
from .shapes import Shape

_NEGLIGIBLE = 1e-290  # Dividing by a smaller alpha could overflow.
_FLATTEST = 1e-30  # slope, which stands in for 0 in a tangent
_LEAST_ATOM = 1e-9  # A table cannot tell a smaller one from none.
_DIRECT = 2**18  # products, up to which a convolution needs no FFT
# A grid resolves a delay that is typically so many steps long, and resolves one well with so many.
_RESOLVED, _WELL_RESOLVED = 2, 8


@dataclass(frozen=True, eq=False)
class Feedback:
    """Λ_t = alpha * integral of f(L_(t - s)) dK(s), where K is the law of the delay."""

    alpha: Any  # a number, or in a tangent one for each of some losses
    shape: Shape = field(default_factory=Shape)
    delay: Law | None = None
    horizon: float = 1.0

    @property
    def is_plain(self) -> bool:
        return self.shape.table is None and self.delay is None

    @property
    def instant_share(self) -> float:
        """K(0)."""
        share = 1.0 if self.delay is None else float(self.delay.table.cdf(np.zeros(1))[0])
        return share if share > _LEAST_ATOM else 0.0

    @property
    def acts_at_once(self) -> bool:
        """Whether a loss moves the boundary in the same instant, as a cascade needs."""
        return self.alpha > 0 and self.instant_share > 0

    @property
    def highest(self) -> float:
        """Where the boundary ends if all is lost."""
        return float(self.level(1.0))

    def in_units(self, unit: float) -> "Feedback":
        return replace(self, alpha=self.alpha / unit)

    def undelayed(self, share: float = 1.0) -> "Feedback":
        return replace(self, alpha=self.alpha * share, delay=None)

    def level(self, loss: Any) -> Any:
        """Where this loss puts the boundary, once it has been felt in full."""
        return self.alpha * (self.shape(loss) if self.alpha else loss)

    def slope(self, loss: Floats) -> Floats:
        """The derivative of `level`."""
        return self.alpha * self.shape.slope(loss)

    def felt(self, loss: Any) -> Any:
        """f, from the one table that every grid shares. It is finite."""
        return loss if self.shape.table is None else self.shape.table.finite(loss)

    def of_count(self, count: Any, particles: int) -> Any:
        """`level` for a count, rounded as the kernels round it."""
        if self.shape.table is None:
            return self.alpha * count / particles
        return self.alpha * self.felt(count / particles)

    def finite_level(self) -> Callable[[float], float]:
        """`level` from the table, as a plain function for a loop that calls it very often."""
        if self.shape.table is None:
            return partial(operator.mul, self.alpha)
        return lambda loss: float(self.alpha * self.felt(loss))

    def gains_to_move(self, loss: float, distances: Floats) -> Floats:
        """What `loss` must gain to move the boundary by each distance."""
        if self.shape.table is None:
            return self.loss_to_move(distances)
        return self.shape.inverse(self.shape(loss) + distances / self.alpha) - loss

    # On a grid, a loss that is found at some step happened half a step earlier on average.

    def on_grid(self, steps: int) -> "OnGrid":
        if self.delay is None or not self.alpha:
            return OnGrid(self.undelayed(), None)
        arrived = self.delay.table.cdf((np.arange(steps + 1) + 0.5) * (self.horizon / steps))
        weights = self.alpha * np.diff(arrived, prepend=arrived[0])
        return OnGrid(self.undelayed(float(arrived[0])), weights if weights.any() else None)

    def on_times(self, times: Floats) -> "OnGrid":
        """The feedback on an uneven grid, over each step of which f(L) is taken to rise evenly.

        So a delay is not rounded to whole steps, and it may be much shorter than a step.
        """
        if self.delay is None or not self.alpha:
            return OnGrid(self.undelayed(), None)
        weights, lengths = np.zeros((len(times), len(times))), np.diff(times, prepend=times[0])
        arrived_later = np.zeros(0)
        for step in reversed(range(len(times))):
            # The share of this step's rise that has arrived by each time from this step on.
            arrived = self.delay.table.mean_cdf(times[step:] - times[step], lengths[step])
            weights[step, : len(arrived)] = arrived - np.append(0.0, arrived_later)
            arrived_later = arrived
        return OnGrid(self.undelayed(), self.alpha * weights.clip(0))

    def delayed(self, loss: Floats) -> Floats:
        """The part of the boundary that earlier steps fix, for a curve on an even grid."""
        weights = None if self.delay is None else self.on_grid(len(loss) - 1).weights
        if weights is None:
            return np.zeros(len(loss))
        return np.maximum.accumulate(echoes(self.felt(loss), weights))

    def boundary(self, loss: Floats) -> Floats:
        """For a curve on an even grid."""
        instant, weights = self.on_grid(len(loss) - 1)
        if weights is None:
            return instant.level(loss)
        boundary = instant.level(loss) + self.delayed(loss)
        if math.isinf(self.highest) and loss[-1] >= 1:
            boundary[int(np.argmax(loss >= 1) + np.argmax(weights > 0)) :] = math.inf
        return boundary

    def steps_to_resolve(self, steps: int) -> int:
        """Return 0 if this grid resolves the delay, or else a number of steps that does.

        That number is merely more than any grid may have if the delay is too short for them all.
        """
        if self.delay is None or not self.alpha or self.instant_share >= 1:
            return 0
        typical = float(self.delay.table.ppf(np.array([(1 + self.instant_share) / 2]))[0])
        if typical * steps >= _RESOLVED * self.horizon:
            return 0
        share = max(typical / self.horizon, 1 / checks.MAX_STEPS)
        return steps * 2 ** math.ceil(math.log2(_WELL_RESOLVED / share / steps))

    # Straight lines that stand for it, in the rules for jumps and in guesses.

    def tangent(self, loss: Any) -> "Feedback":
        """What acts at once on a small gain of this loss."""
        if self.is_plain:
            return self
        return Feedback(
            self.instant_share * self.alpha * np.maximum(self.shape.slope(loss), _FLATTEST)
        )

    def steepest(self, up_to: float = 1.0) -> "Feedback":
        return Feedback(self.instant_share * self.alpha * self.shape.steepest(up_to))

    def flattest(self, low: float, high: float) -> "Feedback":
        table = self.shape.table
        return Feedback(self.alpha * (1.0 if table is None else table.flattest(low, high)))

    def typical(self) -> "Feedback":
        """The chord up to half of the mass, with the delay run out."""
        return Feedback(2 * self.level(0.5))

    def distance(self, loss: Any) -> Any:
        """How far a straight line moves the boundary for so much more loss."""
        return self.alpha * loss

    def loss_to_move(self, distance: Any) -> Any:
        """The inverse of `distance`."""
        moves = self.alpha > _NEGLIGIBLE
        is_finite = moves.all() if isinstance(moves, np.ndarray) else moves
        return distance / self.alpha if is_finite else math.inf

    def gain(self, density: float) -> float:
        """The loss that a unit of loss sets off in mass of this density. A blow-up needs 1."""
        return self.alpha * density if self.alpha else 0.0


class OnGrid(NamedTuple):
    """Λ_k = instant.level(L_k) + the sum over j >= 1 of weights[j] * f(L_(k - j)).

    On an uneven grid the weights of a delay differ from step to step. Row k of `weights` then has
    what f(L_k) adds to the boundary at the steps k, k + 1, and so on.
    """

    instant: Feedback
    weights: Floats | None  # None where the past has none

    def at_step(self, step: int) -> "OnGrid":
        """How the loss at this step is felt, within the step and at each lag."""
        if self.weights is None or self.weights.ndim == 1:
            return self
        return OnGrid(replace(self.instant, alpha=self.weights[step, 0]), self.weights[step])


def echoes(felt: Floats, weights: Floats) -> Floats:
    """That sum at each step of `felt`'s last axis, to within rounding."""
    steps = felt.shape[-1]
    if felt.ndim == 1 and steps * steps <= _DIRECT:
        return np.asarray(np.convolve(felt, weights[:steps])[:steps], np.float64)
    size = 1 << (2 * steps - 1).bit_length()
    product = np.fft.rfft(felt, size) * np.fft.rfft(weights[:steps], size)
    return np.fft.irfft(product, size)[..., :steps].clip(0)


def checked_delay(delay: Any) -> Law | None:
    delay = checks.unwrapped(delay)
    if isinstance(delay, numbers.Real):
        if checks.real("delay", delay) < 0:
            raise ParameterError(
                f"delay must be 0 or greater, got {checks.shown(delay)}: use 0 for none"
            )
        return Law(float(delay)) if delay else None
    if not (hasattr(delay, "cdf") and (hasattr(delay, "ppf") or hasattr(delay, "icdf"))):
        raise ParameterError(
            f"delay must be a number or a SciPy distribution, got {checks.shown(delay)}"
        )
    try:
        law = Law(delay)
        below = float(law.cdf(np.array([-np.finfo(float).tiny]))[0])
        lowest = float(law.table.low[0])
    except ParameterError as error:
        raise ParameterError(str(error).replace("initial=", "delay=")) from None
    if below > 0 or lowest < 0:
        raise ParameterError(
            f"delay={law!r} has a mass of {below:.2g} below 0: use a law on [0, inf), such as "
            "stats.expon(scale=0.002), or truncate this one"
        )
    return law
