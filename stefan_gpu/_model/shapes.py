"""The function f by which a loss is felt: linear, the logarithm, or the user's own."""

import math
import warnings
from functools import cache, cached_property
from typing import Any

import numpy as np

from .._base import checks, portable
from .._base.errors import ParameterError
from .._base.types import Counts, Floats
from . import defaults, shape_table
from .shape_table import TABLE_ERROR, Function

_LOG_KNOTS = 2**13  # They are even in (1 - loss)**(1/4), and the chords err by 3e-8 at first.
_MOST_EXACT_PARTICLES = 2**18  # A knot for each of them takes 6 MB on a device.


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

    def for_positions(self, alpha: float, positions: Floats, has_given_paths: bool) -> "Shape":
        """Return the shape for a system of particles that start at these positions."""
        return self

    def same_as(self, other: "Shape") -> bool:
        return type(self) is type(other)


class Tabulated(Shape):
    """A function that is linear between its knots. It stands for a user's function in files."""

    error = TABLE_ERROR
    # The same function's table before its steps were located, which is what format 3 stored.
    first_pass: "Tabulated | None" = None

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

    def rounded_beside_steps(self, parts: Counts, total: int) -> Counts:
        """Keep each rounded mass `parts / total` on the side of a step where it was meant to be."""
        points = shape_table.Points(self.knots, self.values)
        return shape_table.rounded_beside_steps(points, parts, total)

    def blurred_step(self, particles: int) -> float | None:
        """Find a loss k/n that lies inside a step's cell, as it can in a table of format 3."""
        return shape_table.blurred_step(shape_table.Points(self.knots, self.values), particles)

    def same_as(self, other: Shape) -> bool:
        if not isinstance(other, Tabulated):
            return False
        return np.array_equal(self.knots, other.knots) and np.array_equal(self.values, other.values)


class FunctionTable(Tabulated):
    """The table of a user's function, which is still at hand. Its pickle is the table alone."""

    first_pass: Tabulated

    def __init__(self, function: Function) -> None:
        name = getattr(function, "__name__", type(function).__name__)
        curve, at_one = shape_table.follow_curve(function), shape_table.value_at_one(function)
        self.first_pass = Tabulated(*shape_table.closed(curve, at_one), name, at_one)
        points, left_out = shape_table.locate_steps(function, curve)
        if left_out:
            warnings.warn(
                f"feedback={name} has more steps than its table can hold, so it may be off by "
                f"{left_out:.1g} near them: use at most 100,000 steps, or a continuous function",
                stacklevel=5,
            )
        super().__init__(*shape_table.closed(points, at_one), name, at_one)
        self._function, self._curve, self._points = function, curve, points
        self._exact: dict[int, Tabulated] = {}  # by the number of particles

    def for_positions(self, alpha: float, positions: Floats, has_given_paths: bool) -> Tabulated:
        """Return a table that is exact at each loss k/n, if a particle may tie with the boundary.

        A chord's error is far under any noise, but it decides the fate of a particle that stands
        exactly at alpha * f(k/n). Such ties are to be expected at the start, and on given paths.
        """
        particles = len(positions)
        if particles > _MOST_EXACT_PARTICLES:
            return self
        if particles not in self._exact:
            self._exact[particles] = self._exact_for(particles)
        exact, losses = self._exact[particles], np.arange(particles) / particles
        ordered = np.sort(positions)
        reached = [np.searchsorted(ordered, alpha * f(losses), "right") for f in (self, exact)]
        return exact if has_given_paths or not np.array_equal(*reached) else self

    def _exact_for(self, particles: int) -> Tabulated:
        losses = np.arange(particles) / particles
        # The function may read a variable that has changed since it was tabulated.
        again = shape_table.finite_values(self._function, self._curve.knots)
        if not np.allclose(again, self._curve.values, rtol=TABLE_ERROR, atol=0):
            return self
        values = shape_table.finite_values(self._function, losses)
        if np.array_equal(values, self(losses)):
            return self
        points = shape_table.closed(self._points.joined(losses, values), self.at_one)
        exact = Tabulated(*points, self.__name__, self.at_one)
        exact.first_pass = self.first_pass
        return exact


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
        return FunctionTable(feedback)
    if not isinstance(feedback, str) or feedback not in defaults.FEEDBACKS:
        raise ParameterError(
            "feedback must be 'linear', 'log' or a function of the loss, "
            f"got {checks.shown(feedback)}"
        )
    return Shape() if feedback == "linear" else Logarithm()
