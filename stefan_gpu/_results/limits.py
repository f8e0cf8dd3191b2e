"""What `solve` returns: the limit of continuous time and infinitely many particles."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.signatures import hide_private_fields
from .._base.types import Floats
from .display import estimate_rows, html_table
from .estimates import Estimate
from .runs import Curve


@dataclass(frozen=True)
class LimitJump:
    """A blow-up: its time, and its size in units of loss."""

    time: Estimate
    size: Estimate


@hide_private_fields
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Limit(Curve):
    """The loss in continuous time and with infinitely many particles, as `solve` returns it.

    Its intervals add up an estimate of each source of error. They are not rigorous bounds.

    Attributes
    ----------
    final_loss : Estimate
        The loss at the horizon. Only the particle method gives it a standard error.
    jumps : tuple
        The jumps in order of time. Each has a ``time`` and a ``size``, which are `Estimate`
        objects. The size is in units of loss.
    loss : numpy.ndarray
        The loss at each of `times`.
    low, high : numpy.ndarray
        The two sides of a band around the loss.
    errors : dict
        What each source of error adds to either side of the final loss's interval.
    converged : bool
        Whether that interval is no wider than the tolerance.
    options : dict
        The arguments with which ``solve(limit.problem, **limit.options)`` repeats the call.
    backend : str
        The backend that did the work.
    density : Density or None
        The density of the survivors, if ``density_times`` was given.
    common : numpy.ndarray or None
        The common path at each of `times`, if the problem has one.
    problem : Problem
        The problem that was solved.
    notes : tuple of str
        What to know before trusting the result.
    version : str
        The version of stefan-gpu that computed it.

    See Also
    --------
    solve : Compute a limit.
    load : Open a limit that was saved.

    Examples
    --------
    >>> import stefan_gpu as sg
    >>> limit = sg.solve(sg.Problem(0, 1.0, 1.0))
    >>> limit.converged, round(limit.final_loss.value, 6)
    (True, 0.317311)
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
        """The boundary Λ at each of `times`."""
        return super().boundary if self._boundary is None else self._boundary

    @property
    def method(self) -> str:
        """The method that was used, which is never "auto"."""
        return str(self.options["method"])

    @property
    def tolerance(self) -> float:
        """The width that was asked of the final loss's interval."""
        return float(self.options["tolerance"])

    @property
    def seed(self) -> int | None:
        """The seed, or None for the integral method, which draws no random numbers."""
        return self.options.get("seed")

    @property
    def estimates(self) -> dict[str, Estimate]:
        """The final loss and each jump's time and size, by name."""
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
    """Return the estimate of a quantity between 0 and `most` that is known to within `error`."""
    low, value, high = np.clip([value - error, value, value + error], 0.0, most).tolist()
    return Estimate(value, stderr, low, high)


def rising_band(loss: Floats, low: Floats, high: Floats, final: Estimate) -> dict[str, Any]:
    """Return the curves of a `Limit`, made to rise and to end at the final loss's interval."""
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
