"""What `solve` returns: the limit of continuous time and infinitely many particles."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import checks
from .._base.signatures import hide_private_fields
from .._base.types import Floats
from .display import estimate_rows, html_table
from .estimates import Estimate
from .node_failures import node_numbers
from .node_limits import NodeLimits
from .runs import Curve, Density


@dataclass(frozen=True)
class LimitJump:
    """A blow-up: its time, and its size in units of loss."""

    time: Estimate
    size: Estimate


@dataclass(frozen=True)
class NetworkJump(LimitJump):
    """A blow-up of a network. `size` is that of the total loss, and `node_sizes` of each type's."""

    node_sizes: tuple[Estimate, ...]


@hide_private_fields
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Limit(Curve):
    """The loss in continuous time and with infinitely many particles, as `solve` returns it.

    Its intervals add up an estimate of each source of error. They are not rigorous bounds.

    Attributes
    ----------
    final_loss : Estimate
        The loss at the horizon, weighted by the sizes for a `Network`. Only the particle method
        gives it a standard error.
    jumps : tuple
        The jumps in order of time. Each has a ``time`` and a ``size``, which are `Estimate`
        objects. The size is in units of loss. For a `Network` each also has ``node_sizes``, with
        the size of the jump for each type.
    loss : numpy.ndarray
        The loss at each of `times`.
    low, high : numpy.ndarray
        The two sides of a band around the loss.
    errors : dict
        What each source of error adds to either side of the final loss's interval. The entries
        are explained in :doc:`/methods/integral-equation` and :doc:`/methods/particle-limit`.
    converged : bool
        Whether that interval is no wider than the tolerance. For a `Network`, the interval of
        every type must be.
    options : dict
        The arguments with which ``solve(limit.problem, **limit.options)`` repeats the call.
    backend : str
        The backend that did the work.
    density : Density or None
        The density of the survivors, if ``density_times`` was given. A `Network` has
        `node_densities` in its place.
    common : numpy.ndarray or None
        The common path at each of `times`, if the problem has one.
    problem : Problem or Network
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
    _nodes: NodeLimits | None = None  # for a network

    @property
    def boundary(self) -> Floats:
        """The boundary Λ at each of `times`, with a row for each type of a `Network`."""
        return super().boundary if self._boundary is None else self._boundary

    @property
    def node_losses(self) -> tuple[Estimate, ...]:
        """Each type's final loss, in the order of the labels. A `Problem` counts as one type."""
        return (self.final_loss,) if self._nodes is None else self._nodes.final_losses

    @property
    def node_densities(self) -> tuple[Density, ...]:
        """Each type's `Density`, in the order of the labels, if ``density_times`` was given."""
        if self._nodes is None:
            return () if self.density is None else (self.density,)
        return self._nodes.densities

    def node_curves(self, labels: Any = None, *, part: str = "loss") -> Floats:
        """Return the loss curves of a network's types, or one side of their bands.

        Parameters
        ----------
        labels : label or sequence of labels, optional
            The types whose curves are wanted. By default, all of them.
        part : {"loss", "low", "high"}, optional
            The curves themselves, or the lower or the upper side of the bands around them.

        Returns
        -------
        numpy.ndarray
            A row for each type, and a column for each of `times`.

        Raises
        ------
        ParameterError
            If a label is unknown, or if this is the limit of a `Problem`.

        See Also
        --------
        Limit.node_losses : The ends of these curves.

        Examples
        --------
        >>> import stefan_gpu as sg
        >>> network = sg.Network([[0, 0.1], [0.2, 0]], [1.0, 1.5], horizon=1, rows="creditors")
        >>> sg.solve(network).node_curves().shape
        (2, 1001)
        """
        chosen = node_numbers(self.problem, labels)
        checks.choice("part", part, ("loss", "low", "high"))
        return np.asarray(getattr(self._nodes, part)[chosen], np.float64)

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

    def _node_estimates(self) -> dict[str, Estimate]:
        """Name each type's final loss, and its part in each jump in which it has one."""
        labels = self.problem.labels if self._nodes else ()
        found = {f"loss of {x}": loss for x, loss in zip(labels, self.node_losses, strict=False)}
        for number, jump in enumerate(self.jumps, start=1):
            name = "jump" if len(self.jumps) == 1 else f"jump {number}"
            sizes = zip(labels, getattr(jump, "node_sizes", ()), strict=True)
            found |= {f"{name} of {label}": size for label, size in sizes if size.low > 0}
        return found

    def _errors_text(self) -> str:
        return ", ".join(f"{name} {size:.1e}" for name, size in self.errors.items())

    def __repr__(self) -> str:
        jumps = ", ".join(f"{j.size.value:.6g} at t={j.time.value:.6g}" for j in self.jumps)
        model = f"nodes={len(self.node_losses)}" if self._nodes else f"alpha={self.problem.alpha:g}"
        return (
            f"Limit(final_loss={self.final_loss}, jumps=[{jumps}], {model}, "
            f"method={self.method!r}, converged={self.converged})"
        )

    def _lines(self) -> list[tuple[str, str]]:
        lines = [(name.replace("_", " "), str(found)) for name, found in self.estimates.items()]
        if not self.jumps:
            lines.append(("jump", "none so far" if "unfinished" in self.errors else "none"))
        lines += [(name, str(found)) for name, found in self._node_estimates().items()]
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
        rows = estimate_rows(self.estimates | self._node_estimates(), level)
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
