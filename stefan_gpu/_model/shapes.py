"""The function f by which a loss is felt: linear, the logarithm, or the user's own."""

import math
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np

from .._base import checks, portable
from .._base.errors import ParameterError
from .._base.functions import values_of
from .._base.types import Floats
from . import defaults

_LOG_KNOTS = 2**13  # They are even in (1 - loss)**(1/4), and the chords err by 3e-8 at first.
# A function's table errs by this, times its size, over the root of what survives.
TABLE_ERROR = 2e-9
_FIRST_CELLS = 2**10
_DEPTH = 44  # The narrowest cell is 2**-44 wide, far less than any one particle weighs.
_MOST_KNOTS = 2**17


class Shape:
    """f(loss) = loss."""

    value: Any = "linear"  # as `Problem.feedback` shows it
    table: "Tabulated | None" = None  # from which every backend takes f
    error = 0.0  # of calling it

    def __repr__(self) -> str:
        return repr(self.value)

    def __call__(self, loss: Any) -> Any:
        return loss

    def slope(self, loss: Any) -> Any:
        return np.ones(np.shape(loss))

    def steepest(self, up_to: float) -> float:
        return 1.0

    def inverse(self, felt: Floats) -> Floats:
        """The least loss that is felt so much."""
        return felt

    def same_as(self, other: "Shape") -> bool:
        return type(self) is type(other)


class Tabulated(Shape):
    """Linear between its knots. It holds no code, so it stands for a function in files."""

    error = TABLE_ERROR

    def __init__(self, knots: Floats, values: Floats, name: str, at_one: float) -> None:
        """`at_one` is f(1), which may be infinite though the last of `values` is not."""
        self.knots, self.values, self.at_one, self.__name__ = knots, values, at_one, name
        self.value = self.table = self

    def __reduce__(self) -> tuple[Any, ...]:
        return Tabulated, (self.knots, self.values, self.__name__, self.at_one)

    def __repr__(self) -> str:
        return f"<function {self.__name__}>"

    @cached_property
    def slopes(self) -> Floats:
        return np.diff(self.values) / np.diff(self.knots)

    def _cell(self, loss: Any) -> Any:
        return np.searchsorted(self.knots[1:-1], loss, side="right")

    def finite(self, loss: Any) -> Any:
        """As `felt` in kernels/feedback.h rounds it."""
        cell = self._cell(loss)
        line = self.values[cell] + (loss - self.knots[cell]) * self.slopes[cell]
        return np.minimum(line, self.values[cell + 1])

    def __call__(self, loss: Any) -> Any:
        return np.where(np.asarray(loss) >= 1, self.at_one, self.finite(loss))[()]

    def slope(self, loss: Any) -> Any:
        return self.slopes[self._cell(loss)]

    def steepest(self, up_to: float) -> float:
        return float(self.slopes[: self._cell(up_to) + 1].max())

    def flattest(self, low: float, high: float) -> float:
        return float(self.slopes[self._cell(low) : self._cell(high) + 1].min())

    def inverse(self, felt: Floats) -> Floats:
        cell = np.searchsorted(self.values[1:-1], felt)
        run = (felt - self.values[cell]) / np.maximum(self.slopes[cell], 1e-200)
        return np.minimum(self.knots[cell] + run, self.knots[cell + 1])

    def same_as(self, other: Shape) -> bool:
        if not isinstance(other, Tabulated):
            return False
        return np.array_equal(self.knots, other.knots) and np.array_equal(self.values, other.values)


@cache
def _log_table() -> Tabulated:
    root = np.arange(_LOG_KNOTS, 0, -1) / _LOG_KNOTS
    values = 0.0 - 4 * portable.logarithm(root)
    knots = np.append(1 - (root * root) * (root * root), 1.0)
    return Tabulated(knots, np.append(values, values[-1]), "log", math.inf)


class Logarithm(Shape):
    """f(loss) = -log(1 - loss), after Nadtochiy and Shkolnikov."""

    value = "log"

    def __init__(self) -> None:
        self.table = _log_table()

    def __reduce__(self) -> tuple[Any, ...]:
        return Logarithm, ()

    def __call__(self, loss: Any) -> Any:
        with np.errstate(divide="ignore"):
            return 0.0 - np.log1p(-np.minimum(loss, 1.0))

    def slope(self, loss: Any) -> Any:
        return 1 / np.maximum(1 - loss, 2.0**-53)

    def steepest(self, up_to: float) -> float:
        return float(self.slope(up_to))

    def inverse(self, felt: Floats) -> Floats:
        return -np.expm1(-felt)


def shape_for(feedback: Any) -> Shape:
    if isinstance(feedback, Shape):
        return feedback
    if callable(feedback):
        return _tabulated(feedback)
    if not isinstance(feedback, str) or feedback not in defaults.FEEDBACKS:
        raise ParameterError(
            "feedback must be 'linear', 'log' or a function of the loss, "
            f"got {checks.shown(feedback)}"
        )
    return Shape() if feedback == "linear" else Logarithm()


def _values(function: Callable[[Any], Any], losses: Floats) -> Floats:
    values = values_of("feedback", "loss", "a loss", function, losses)
    if not np.isfinite(values).all():
        at = int(np.argmin(np.isfinite(values)))
        raise ParameterError(
            f"feedback must be finite below a loss of 1, got {values[at]} at {losses[at]:.9g}: "
            "cap it there"
        )
    return values


def _at_one(function: Callable[[Any], Any]) -> float:
    """A function that fails there, as math.log does, is taken as infinite."""
    with np.errstate(all="ignore"):
        try:
            found = float(values_of("feedback", "loss", "a loss", function, np.ones(1))[0])
        except ParameterError:
            return math.inf
    return math.inf if math.isnan(found) else found


def _tabulated(function: Callable[[Any], Any]) -> Tabulated:
    """Halves each cell until its chord follows the function."""
    ends = np.ldexp(1.0, -np.arange(1, _DEPTH + 1))
    knots = np.union1d(np.arange(_FIRST_CELLS) / _FIRST_CELLS, np.append(ends, 1 - ends))
    values = _values(function, knots)
    size = float(np.abs(values[knots <= 0.5]).max()) or 1.0
    unsettled = np.arange(len(knots) - 1)
    while len(unsettled) and len(knots) < _MOST_KNOTS:
        middles = (knots[unsettled] + knots[unsettled + 1]) / 2
        found = _values(function, middles)
        error = np.abs(found - (values[unsettled] + values[unsettled + 1]) / 2)
        bent = error > TABLE_ERROR * size / np.sqrt(1 - middles)
        bent &= middles - knots[unsettled] >= 2.0**-_DEPTH
        places = unsettled[bent] + 1
        knots, values = (
            np.insert(knots, places, middles[bent]),
            np.insert(values, places, found[bent]),
        )
        added = places + np.arange(len(places))
        unsettled = np.union1d(added - 1, added)

    at_one = _at_one(function)
    knots, values = (
        np.append(knots, 1.0),
        np.append(values, values[-1] if at_one == math.inf else at_one),
    )
    _check_rises(knots, values, checks.ROUNDING * size)
    values = np.maximum.accumulate(np.append(0.0, values[1:]))
    return Tabulated(knots, values, getattr(function, "__name__", type(function).__name__), at_one)


def _check_rises(knots: Floats, values: Floats, rounding: float) -> None:
    if abs(values[0]) > rounding:
        raise ParameterError(
            f"feedback must start at f(0) = 0, got {values[0]:g}: subtract that from it"
        )
    highest = np.maximum.accumulate(values)
    if (highest - values > rounding).any():
        at = int(np.argmax(highest - values))
        raise ParameterError(
            f"feedback must never fall, got {values[at]:g} at a loss of {knots[at]:g} after "
            f"{highest[at]:g}: use its running maximum"
        )
