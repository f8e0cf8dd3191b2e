"""What `solve` returns: the limit of continuous time and infinitely many particles."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.types import Floats
from .display import estimate_rows, html_table
from .estimates import Estimate
from .runs import Curve


@dataclass(frozen=True)
class LimitJump:
    """A blow-up: its time, and its size in units of loss."""

    time: Estimate
    size: Estimate


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Limit(Curve):
    """The loss in continuous time and with infinitely many particles, with all its errors.

    `low` and `high` are a band around `loss`. `errors` has what each source of error adds to
    either side of the final loss's interval. `converged` tells whether that interval is within
    the tolerance. `solve(limit.problem, **limit.options)` repeats it.
    """

    final_loss: Estimate
    jumps: tuple[LimitJump, ...]
    loss: Floats
    low: Floats
    high: Floats
    errors: dict[str, float]
    converged: bool
    options: dict[str, Any]
    backend: str
    _boundary: Floats | None = None  # where the grid's own sum over the past would be less precise

    @property
    def boundary(self) -> Floats:
        return super().boundary if self._boundary is None else self._boundary

    @property
    def method(self) -> str:
        """The one that ran, never "auto"."""
        return str(self.options["method"])

    @property
    def tolerance(self) -> float:
        return float(self.options["tolerance"])

    @property
    def seed(self) -> int | None:
        """None for the integral method, which draws nothing."""
        return self.options.get("seed")

    @property
    def estimates(self) -> dict[str, Estimate]:
        found = {"final_loss": self.final_loss}
        for number, jump in enumerate(self.jumps, start=1):
            name = "jump" if len(self.jumps) == 1 else f"jump_{number}"
            found |= {f"{name}_time": jump.time, f"{name}_size": jump.size}
        return found

    def _errors_text(self) -> str:
        return ", ".join(f"{name} {size:.1e}" for name, size in self.errors.items())

    def __repr__(self) -> str:
        jumps = ", ".join(f"{j.size.value:.6g} at t={j.time.value:.6g}" for j in self.jumps)
        return (
            f"Limit(final_loss={self.final_loss}, jumps=[{jumps}], alpha={self.problem.alpha:g}, "
            f"method={self.method!r}, converged={self.converged})"
        )

    def _lines(self) -> list[tuple[str, str]]:
        lines = [(name.replace("_", " "), str(found)) for name, found in self.estimates.items()]
        if not self.jumps:
            lines.append(("jump", "none"))
        verdict = "within" if self.converged else "NOT within"
        return [
            *lines,
            ("errors", self._errors_text()),
            ("method", f"{self.method}, {verdict} the tolerance {self.tolerance:g}"),
        ]

    def __str__(self) -> str:
        width = max(len(name) for name, _ in self._lines())
        return "\n".join(
            [*(f"{name:<{width}}  {text}" for name, text in self._lines()), *self.notes]
        )

    def _repr_html_(self) -> str:
        level = f"{100 * self.options['confidence']:g}%" if "confidence" in self.options else ""
        remarks = [f"{name}: {text}" for name, text in self._lines()[-2:]]
        rows = estimate_rows(self.estimates, level)
        return html_table(f"The limit of {self.problem!r}", rows, [*remarks, *self.notes])


def bounded(value: float, error: float, most: float = 1.0, stderr: float = math.nan) -> Estimate:
    """A quantity between 0 and `most` that is known to within `error`."""
    low, value, high = np.clip([value - error, value, value + error], 0.0, most).tolist()
    return Estimate(value, stderr, low, high)


def rising_band(loss: Floats, low: Floats, high: Floats, final: Estimate) -> dict[str, Any]:
    """The curves of a `Limit`. The loss only rises, and they end at the final loss's interval."""
    low, high = np.append(low[:-1], final.low), np.append(high[:-1], final.high)
    low = np.maximum.accumulate(low.clip(0, final.low))
    high = np.minimum.accumulate(high.clip(0, 1)[::-1])[::-1]
    loss = np.maximum.accumulate(np.append(loss[:-1], final.value).clip(0, final.value))
    return {"loss": loss, "low": np.minimum(low, loss), "high": np.maximum(high, loss)}


def not_converged(found: Estimate, tolerance: float, errors: dict[str, float], remedy: str) -> str:
    largest = max(errors, key=errors.__getitem__)
    return (
        f"the final loss's interval is {found.high - found.low:.2g} wide, and misses "
        f"tolerance={tolerance:g}. Its largest part is {largest!r}: {remedy}"
    )
