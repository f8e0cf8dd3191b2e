"""What users type for numbers, sizes, lists and laws. It is parsed, and never evaluated."""

import math
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import click

from .._base.errors import ParameterError

_NUMBER = r"[-+]?(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?"
_EXAMPLES = {
    "--initial": "gamma:2,scale=1/3, or use --initial-file",
    "--delay": "expon:scale=0.002",
}
_UNITS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


def real(text: str) -> float:
    match = re.fullmatch(rf"({_NUMBER})(?:\s*/\s*({_NUMBER}))?", text.strip().replace("−", "-"))
    divisor = float(match[2] or 1) if match else 0
    if not match or divisor == 0 or not math.isfinite(float(match[1]) / divisor):
        raise ValueError(f"{text!r} is not a finite number: write it as 0.02, 2e-2 or 1/50")
    return float(match[1]) / divisor


def count(text: str) -> int:
    if power := re.fullmatch(r"(\d{1,3})(?:\^|\*\*)(\d{1,2})", text.strip()):
        return int(int(power[1]) ** int(power[2]))
    if re.fullmatch(_NUMBER, text.strip()) and len(text) < 100:
        value = Decimal(text.strip())
        if value == value.to_integral_value():
            return int(value)
    raise ValueError(f"{text!r} is not a whole number: write it as 1000000, 1_000_000, 1e6 or 2^20")


def size(text: str) -> int:
    match = re.fullmatch(rf"({_NUMBER})\s*(?:([kmgt])(i?))?b?", text.strip().lower())
    if not match:
        raise ValueError(f"{text!r} is not a size: write it as 2e9, 2GB or 512MiB")
    return int(Decimal(match[1]) * (1024 if match[3] else 1000) ** _UNITS[match[2] or ""])


def several(parse: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    return lambda text: [parse(part.strip()) for part in text.split(",")]


def reals(text: str) -> list[float]:
    """Values with commas between them, or FIRST:LAST:COUNT for evenly spaced ones."""
    if text.count(":") != 2:
        return several(real)(text)
    first, last, number = text.split(":")
    low, high, points = real(first), real(last), count(number)
    if not 2 <= points <= 100_000:
        raise ValueError(f"the count in {text!r} must lie between 2 and 100,000")
    return [float(f"{low + (high - low) * i / (points - 1):.14g}") for i in range(points)]


def increments(text: str) -> dict[int, float]:
    pairs = [part.split(":") for part in text.strip(" {}").split(",")]
    if all(len(pair) == 2 for pair in pairs):
        found = {count(move.replace("−", "-")): real(chance) for move, chance in pairs}
        if len(found) == len(pairs):
            return found
    raise ValueError(
        f"{text!r} must give each step once, with its chance: write -1:1/6,0:2/3,1:1/6"
    )


class Default(int):
    """A count that the user did not type."""


class Parsed(click.ParamType):
    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name, self._parse = name, parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(str(error), param, ctx)


REAL, COUNT, SIZE = Parsed("real", real), Parsed("count", count), Parsed("size", size)
REALS, COUNTS = Parsed("reals", reals), Parsed("counts", several(count))
INCREMENTS = Parsed("step:chance,...", increments)
WORDS = Parsed("names", several(str.lower))


def law(text: str, alpha: float, flag: str = "--initial") -> Any:
    """NAME:ARGUMENT,KEY=VALUE,... for a SciPy distribution, `point` or `polynomial`."""
    from .._model.densities import PolynomialDensity
    from .._model.laws import scipy_family

    name, _, rest = (part.strip() for part in text.partition(":"))
    if re.match(r"[-+.\d]", name):
        name, rest = "point", text
    families: dict[str, Any] = {
        "point": lambda x: x,
        "polynomial": lambda c, a, alpha=alpha: PolynomialDensity(alpha, c, a),
    }
    name = {"normal": "norm", "exponential": "expon"}.get(name.lower(), name.lower())
    family = families.get(name) or scipy_family(name)
    if family is None:
        raise ParameterError(
            f"{flag} must name a scipy.stats distribution, point or polynomial, got {name!r}: "
            f"write, say, {_EXAMPLES[flag]}"
        )
    try:
        pairs = [part.rpartition("=")[::2] for part in rest.split(",")] if rest else []
        keywords = {key.strip(): real(value) for key, value in pairs if key}
        if len(keywords) < sum(bool(key) for key, _ in pairs):
            raise ValueError("a parameter is given twice")
        return family(*(real(value) for key, value in pairs if not key), **keywords)
    except ParameterError:
        raise
    except ValueError as error:
        raise ParameterError(f"{flag} {text}: {error}") from None
    except TypeError:
        takes = {"point": "x", "polynomial": "c, a and optionally alpha"}.get(name)
        if takes is None:
            extras = "optionally loc" + (" and scale" if hasattr(family, "pdf") else "")
            takes = ", ".join(filter(None, (family.shapes, extras)))
        raise ParameterError(f"{flag} {name} takes {takes}, got {text!r}") from None
