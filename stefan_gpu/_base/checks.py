"""Limits, and the checks that turn a user's arguments into plain values."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from .arrays import adopted, on_host
from .errors import ParameterError, one_line
from .types import Floats

MAX_PARTICLES = 2_000_000_000  # counts must be exact as signed 32-bit integers
MAX_STEPS = 2**24  # step numbers must be exact in float32
MAX_REPLICATES = 10_000_000
MAX_THREADS = 4096
MAX_SEED = 2**64 - 1  # the width of a Philox key


# A value this close to a bound, against the size of its kind, misses it by rounding alone.
# Single precision is allowed for, since users' arrays often have it.
ROUNDING = 2.0**-22


def shown(value: object) -> str:
    """A value as an error message quotes it: on one short line."""
    return one_line(repr(value.item() if isinstance(value, np.generic) else value), 60)


def unwrapped(value: Any) -> Any:
    """The number in an array of one element, as SciPy's optimisers pass it."""
    shape = getattr(value, "shape", None)
    if isinstance(value, np.generic) or shape is None or math.prod(shape) != 1:
        return value
    return value if np.ma.is_masked(value) else on_host(adopted("a number", value)).item()


def count(name: str, value: Any, low: int, high: int) -> int:
    """A whole number in [low, high]. Floats such as 1e6 pass, and so does 1.1 * 1e6."""
    value = unwrapped(value)
    if (
        isinstance(value, float)
        and abs(value) < 2**40
        and math.isclose(value, round(value), rel_tol=1e-15)
    ):
        value = float(round(value))
    whole = isinstance(value, numbers.Integral) or (
        isinstance(value, numbers.Real) and float(value).is_integer()
    )
    if isinstance(value, bool) or not whole:
        raise ParameterError(f"{name} must be a whole number, got {shown(value)}")
    if not low <= int(value) <= high:
        raise ParameterError(f"{name} must lie between {low:,} and {high:,}, got {shown(value)}")
    if not isinstance(value, numbers.Integral) and abs(value) > 2**53:
        raise ParameterError(f"{name} is too large for a float, got {shown(value)}: pass an int")
    return int(value)


def real(name: str, value: Any) -> float:
    value = unwrapped(value)
    try:
        finite = isinstance(value, numbers.Real) and math.isfinite(value)
    except OverflowError:
        finite = False
    if isinstance(value, bool) or not finite:
        raise ParameterError(f"{name} must be a finite number, got {shown(value)}")
    return float(value)


def positive(name: str, value: Any) -> float:
    if (number := real(name, value)) <= 0:
        raise ParameterError(f"{name} must be greater than 0, got {shown(value)}")
    return number


def non_negative(name: str, value: Any) -> float:
    if (number := real(name, value)) < 0:
        raise ParameterError(f"{name} must be 0 or greater, got {shown(value)}")
    return number + 0.0


def fraction(name: str, value: Any) -> float:
    if not 0 < (number := real(name, value)) < 1:
        raise ParameterError(f"{name} must lie in (0, 1), got {shown(value)}")
    return number


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ParameterError(f"{name} must be one of {', '.join(options)}, got {shown(value)}")
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ParameterError(f"{name} must be True or False, got {shown(value)}")
    return bool(value)


def several(name: str, values: Any, least: int) -> list[Any]:
    """A list of at least `least` different values."""
    try:
        items = [] if isinstance(values, str) else list(map(unwrapped, values))
        distinct = len(set(items)) == len(items)
    except TypeError:
        items, distinct = [], False
    if len(items) < least or not distinct:
        raise ParameterError(
            f"{name} must list at least {least} values without repeats, got {shown(values)}"
        )
    return items


def vector(name: str, values: Any) -> Floats:
    """A private, read-only float64 copy of a non-empty row of finite numbers."""
    values = adopted(name, values)
    try:
        if np.ma.is_masked(values):
            raise ValueError
        array = on_host(values)
        if array.dtype.kind not in "fiuO":
            raise ValueError
        array = array.astype(np.float64)
    except (TypeError, ValueError):
        raise ParameterError(f"{name} must hold real numbers only, got {shown(values)}") from None
    if array.ndim != 1 or array.size == 0:
        raise ParameterError(
            f"{name} must be one-dimensional and not empty, got shape {array.shape}"
        )
    bad = np.flatnonzero(~np.isfinite(array))
    if bad.size:
        raise ParameterError(f"{name} must be finite, got {array[bad[0]]} at index {bad[0]}")
    array.flags.writeable = False
    return array


def between(name: str, values: Any, low: float, high: float, high_is: str = "") -> Floats:
    array, slack = vector(name, values), ROUNDING * (high - low)
    if (outside := array[(array < low - slack) | (array > high + slack)]).size:
        raise ParameterError(
            f"{name} must lie between {low:g} and {high_is}{high:.9g}, got {outside[0]:.9g}"
        )
    return array.clip(low, high)


def without_rounding(values: Floats) -> Floats:
    """Values that are negative by rounding alone become 0."""
    return np.where((values < 0) & (values >= -ROUNDING * values.max()), 0.0, values)
