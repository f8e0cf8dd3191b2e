"""One panel's losses, by Newton's method: at each node, nothing survives under the barrier."""

import math
from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..._base.types import Floats
from . import polynomials
from .heat import Heat
from .panels import DEGREE, INTERPOLATOR, NODES, Panel, Past

_POINTS = 14  # of Gauss's rule on each piece of the panel itself
_NARROWING = 3.0  # from one piece to the next, towards the node
_MOST_PIECES = 24
_MOST_ITERATIONS = 30  # From below, a steep start gains only a constant factor in each.
_PATIENCE = 3  # iterations whose corrections may fail to shrink
_NORMAL_PEAK = 1 / math.sqrt(2 * math.pi)

# From the loss gained at the nodes to the barrier there, and the matrix of its derivatives.
Response = Callable[[Floats], tuple[Floats, Floats]]


class Rule(NamedTuple):
    """A quadrature from the panel's start up to each node. The last axis takes values at nodes."""

    back: Floats  # how far each point lies before its node
    drop: Floats  # gives the value at the node, less that at the point
    mass: Floats  # gives the derivative at the point, times its weight


@cache
def _rule(pieces: int) -> Rule:
    """It is Gauss's in the root of the distance to the node, in which the kernel has no kink."""
    cuts = np.append(0.0, _NARROWING ** np.arange(1.0 - pieces, 1))
    nodes, weights = polynomials.gauss(_POINTS)
    root = np.concatenate([a + (b - a) * nodes for a, b in pairwise(cuts)])
    weight = np.concatenate([(b - a) * weights for a, b in pairwise(cuts)])
    node = NODES[1:, None]
    back = node * root**2

    def slopes(u: Floats) -> Floats:
        return polynomials.basis(u, DEGREE) @ (INTERPOLATOR @ polynomials.differentiator(DEGREE)).T

    # The drop is the slope's integral, since a difference would cancel close to the node.
    drop = np.einsum(
        "ijkl,k->ijl", slopes((node - back)[..., None] + back[..., None] * nodes), weights
    )
    mass = slopes(node - back) * (2 * node * root * weight)[..., None]
    return Rule(back, (drop * back[..., None])[..., 1:], mass[..., 1:])


def _normal_density(z: Floats) -> Floats:
    return _NORMAL_PEAK * np.exp(-0.5 * np.minimum(z * z, 1000.0))  # Underflow is slow.


class Equations:
    """Those of one panel. `start` is the barrier at its start."""

    def __init__(
        self, heat: Heat, past: Past, panel: Panel, volatility: float, start: float, lowest: float
    ) -> None:
        self._heat, self._panel, self._volatility, self._start = heat, panel, volatility, start
        self.iterations = 0
        elapsed = panel.elapsed(NODES[1:])
        self._deviations = volatility * np.sqrt(past.duration + elapsed)
        self._sinks = past.sinks(elapsed[0], volatility, lowest)
        self._sink_scales = 1 / (volatility * np.sqrt(self._sinks.ages + elapsed[:, None]))

    def _survivors(self, x: Floats) -> tuple[Floats, Floats]:
        """The mass under each node's x, and its density, had the panel itself absorbed none."""
        law = self._heat.windows(x, self._deviations)
        z = (x[:, None] - law.points) / self._deviations[:, None]
        mass = law.below + (law.masses * ndtr(z)).sum(axis=1)
        density = (law.masses * _normal_density(z)).sum(axis=1) / self._deviations
        z = (x[:, None] - self._sinks.positions) * self._sink_scales
        mass -= ndtr(z) @ self._sinks.masses
        density -= (_normal_density(z) * self._sink_scales) @ self._sinks.masses
        return mass, density

    def _correction(self, gains: Floats, barrier: Floats, slopes: Floats) -> Floats:
        root, width = self._panel
        rises = barrier - self._start
        # The faster the barrier, the thinner the layer in which the kernel changes.
        speed = np.abs(rises).max() / (self._volatility * math.sqrt(self._panel.duration))
        rule = _rule(min(1 + math.ceil(math.log(1 + speed, _NARROWING)), _MOST_PIECES))
        ages = width * rule.back * (2 * root + width * (2 * NODES[1:, None] - rule.back))
        scales = 1 / (self._volatility * np.sqrt(ages))
        z, masses = (rule.drop @ rises) * scales, rule.mass @ gains
        under = ndtr(z)

        mass, density = self._survivors(barrier)
        by_loss = (under[:, None, :] @ rule.mass)[:, 0]
        by_barrier = ((_normal_density(z) * scales * masses)[:, None, :] @ rule.drop)[:, 0]
        jacobian = by_loss + (by_barrier - np.diag(density)) @ slopes
        return np.linalg.solve(jacobian, mass - (under * masses).sum(axis=1))

    def solve(
        self, respond: Response, guess: Floats, allowed: Callable[[float], float]
    ) -> Floats | None:
        """The gains at the nodes, to what is `allowed` for the last. None if none are found."""
        gains, previous, setbacks = guess, math.inf, 0
        for _ in range(_MOST_ITERATIONS):
            self.iterations += 1
            barrier, slopes = respond(gains)
            if not np.isfinite(barrier).all():
                return None
            try:
                correction = self._correction(gains, barrier, slopes)
            except np.linalg.LinAlgError:
                return None
            gains, size = gains + correction, float(np.abs(correction).max())
            if size <= allowed(gains[-1]):
                return gains
            if size >= previous and gains[-1] < size:
                return None
            setbacks += size >= previous and self._panel.root > 0
            if setbacks == _PATIENCE or not size < 1:
                return None
            previous = size
        return None
