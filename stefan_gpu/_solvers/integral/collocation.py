"""The collocation equations for the loss on one panel, and Newton's method for them.

At each node t of the panel, the surviving mass under the barrier must vanish:

    R(t) = (the mass under b_t, had the panel absorbed none)
           - (the integral of Φ((b_t - b_s) / (σ √(t - s))) dL_s, from the panel's start to t) = 0.

The unknowns are the *gains*, which are the loss at each node less the loss at the panel's start.
Each type of particle has its own equations. The types are coupled through their barriers alone.
"""

import math
from collections.abc import Callable, Mapping
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..._base.types import Floats
from . import polynomials
from .budget import Budget
from .heat import Heat
from .panels import DEGREE, DERIVATIVE, NODES, Panel
from .sinks import Sinks

# Within the panel, the kernel changes in a layer before each node, which is the thinner the faster
# the barrier moves. The integral is cut into pieces that narrow by this factor towards the node,
# and a Gauss rule of this many points integrates each to about 1e-13.
_NARROWING = 3.0
_POINTS = 14
# This many pieces reach a layer of 1e-22 of the panel, which holds no loss that could be seen.
_MOST_PIECES = 24
# Newton's method needs two to four iterations from a good guess. On a steep start it gains only a
# constant factor in each, so it is allowed many more.
_MOST_ITERATIONS = 30
# It is given up, for a shorter panel, when its correction has failed to shrink this many times.
_MOST_SETBACKS = 3
# Under a concave feedback like √L, a guess that is too small sends Newton's method the wrong way.
# At an origin it is then started again from this many times the guess.
_RESTART_FACTOR = 4.0
_NORMAL_PEAK = 1 / math.sqrt(2 * math.pi)

# A response takes the gains, with a row for each type and a column for each node but the first.
# It gives the barriers in the same shape, and the Jacobian of the flattened arrays.
Response = Callable[[Floats], tuple[Floats, Floats]]


class _Rule(NamedTuple):
    """A quadrature rule from the panel's start up to each node.

    The axes are the node, the quadrature point, and in the two matrices the node of a
    polynomial's value, for a polynomial that is 0 at the panel's start.
    """

    back: Floats  # how far each point lies before its node
    drop: Floats  # gives the polynomial at the node, less the polynomial at the point
    mass: Floats  # gives the derivative at the point, times the point's weight


@cache
def _rule(pieces: int) -> _Rule:
    """Build a Gauss rule in the root of the distance to the node, in which the kernel is smooth."""
    cuts = np.append(0.0, _NARROWING ** np.arange(1.0 - pieces, 1))
    nodes, weights = polynomials.gauss(_POINTS)
    root = np.concatenate([a + (b - a) * nodes for a, b in pairwise(cuts)])
    weight = np.concatenate([(b - a) * weights for a, b in pairwise(cuts)])
    node = NODES[1:, None]
    back = node * root**2

    def slopes(u: Floats) -> Floats:
        return polynomials.basis(u, DEGREE) @ DERIVATIVE.T

    # The drop is taken as the slope's integral, since a difference would cancel close to the node.
    drop = np.einsum(
        "ijkl,k->ijl", slopes((node - back)[..., None] + back[..., None] * nodes), weights
    )
    mass = slopes(node - back) * (2 * node * root * weight)[..., None]
    return _Rule(back, (drop * back[..., None])[..., 1:], mass[..., 1:])


def _normal_density(z: Floats) -> Floats:
    return _NORMAL_PEAK * np.exp(-0.5 * np.minimum(z * z, 1000.0))  # An underflow would be slow.


class Linearisation(NamedTuple):
    """The residual R at the nodes, and the derivatives of -R by the gains and by the barrier."""

    residual: Floats
    by_gains: Floats
    by_barrier: Floats


class Equations:
    """The collocation equations of one type of particle on one panel.

    `heat` holds the law that was last fitted, `age` ago, and `sinks` what has been absorbed since.
    `start` is the barrier at the panel's start.
    """

    def __init__(
        self,
        panel: Panel,
        volatility: float,
        heat: Heat,
        age: float,
        sinks: Sinks,
        start: float,
        budget: Budget,
    ) -> None:
        self._panel, self._volatility, self._start = panel, volatility, start
        self._heat, self._sinks, self._budget = heat, sinks, budget
        elapsed = panel.elapsed(NODES[1:])
        self._deviations = volatility * np.sqrt(age + elapsed)
        self._sink_scales = 1 / (volatility * np.sqrt(sinks.ages + elapsed[:, None]))

    def _unabsorbed(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the mass under each node's x, and its density, had the panel absorbed none."""
        law = self._heat.windows(x, self._deviations)
        self._budget.spend(law.points.size + self._sink_scales.size)
        z = (x[:, None] - law.points) / self._deviations[:, None]
        mass = law.below + (law.masses * ndtr(z)).sum(axis=1)
        density = (law.masses * _normal_density(z)).sum(axis=1) / self._deviations
        z = (x[:, None] - self._sinks.positions) * self._sink_scales
        mass -= ndtr(z) @ self._sinks.masses
        density -= (_normal_density(z) * self._sink_scales) @ self._sinks.masses
        return mass, density

    def linearised(self, gains: Floats, barrier: Floats) -> Linearisation:
        root, width = self._panel
        rises = barrier - self._start
        speed = np.abs(rises).max() / (self._volatility * math.sqrt(self._panel.duration))
        rule = _rule(min(1 + math.ceil(math.log(1 + speed, _NARROWING)), _MOST_PIECES))
        ages = width * rule.back * (2 * root + width * (2 * NODES[1:, None] - rule.back))
        scales = 1 / (self._volatility * np.sqrt(ages))
        z, masses = (rule.drop @ rises) * scales, rule.mass @ gains
        kernel = ndtr(z)

        mass, density = self._unabsorbed(barrier)
        by_gains = (kernel[:, None, :] @ rule.mass)[:, 0]
        by_barrier = ((_normal_density(z) * scales * masses)[:, None, :] @ rule.drop)[:, 0]
        residual = mass - (kernel * masses).sum(axis=1)
        return Linearisation(residual, by_gains, by_barrier - np.diag(density))


class _NewtonStep(NamedTuple):
    correction: Floats
    residual: Floats


def _newton_step(
    equations: Mapping[int, Equations], respond: Response, gains: Floats
) -> _NewtonStep | None:
    barriers, slopes = respond(gains)
    if not np.isfinite(barriers).all():
        return None
    if not gains.any():
        # A feedback like √L is infinitely steep at 0, so the first step leaves the feedback out.
        slopes = np.zeros(slopes.shape)
    jacobian, residual = np.eye(gains.size), np.zeros(gains.size)
    for kind, own in equations.items():
        rows = slice(kind * DEGREE, (kind + 1) * DEGREE)
        residual[rows], by_gains, by_barrier = own.linearised(gains[kind], barriers[kind])
        jacobian[rows] = by_barrier @ slopes[rows]
        jacobian[rows, rows] += by_gains
    try:
        correction: Floats = np.linalg.solve(jacobian, residual).astype(np.float64)
    except np.linalg.LinAlgError:
        return None
    return _NewtonStep(correction.reshape(gains.shape), residual.reshape(gains.shape))


def solved_gains(
    equations: Mapping[int, Equations],
    respond: Response,
    guess: Floats,
    allowed: Callable[[Floats], Floats],
    at_origin: bool,
) -> Floats | None:
    """Find the gains by Newton's method, or return None if it fails.

    `equations` holds the equations under the row of their type, and a type without any keeps its
    guess. `allowed` gives each type's accepted correction from its gain over the whole panel. At an
    origin the guess is poor, so the corrections may grow for longer before they shrink.
    """
    gains, previous, setbacks = guess, math.inf, 0
    for _ in range(_MOST_ITERATIONS):
        if (step := _newton_step(equations, respond, gains)) is None:
            return None
        goes_wrong_way = (step.residual > 0).all(axis=1) & (step.correction[:, -1] < 0)
        if at_origin and (goes_wrong_way & (gains[:, -1] > 0) & (gains[:, -1] < 1)).any():
            gains = gains * _RESTART_FACTOR
            continue
        ignored_feedback = not gains.any() and step.correction.any()
        gains, sizes = gains + step.correction, np.abs(step.correction).max(axis=1)
        # A very steep feedback makes the correction small even far from the solution.
        errors = np.maximum(sizes, np.abs(step.residual).max(axis=1))
        if (errors <= allowed(gains[:, -1])).all() and not ignored_feedback:
            return gains
        size = float(sizes.max())
        is_setback = size >= previous
        setbacks += is_setback and not at_origin
        has_turned_back = is_setback and gains[np.argmax(sizes), -1] < size
        if has_turned_back or setbacks == _MOST_SETBACKS or not size < 1:
            return None
        previous = size
    return None
