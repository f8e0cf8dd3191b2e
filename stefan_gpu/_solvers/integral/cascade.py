"""A jump of the loss: it ends at the first loss whose barrier has no more mass under it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.types import Floats, Mask
from .measure import Measure

# Shares of the living mass at which the backlog is looked at. A search then narrows one cell.
_SHARES = np.union1d(np.linspace(0, 1, 2049), np.geomspace(1e-15, 1, 256))
_NARROWING, _NARROWINGS = np.linspace(0, 1, 65), 8
_TIE = 1e-13  # A backlog this close to 0 carries the barrier on.
_FIT_NOISE = 1e-10  # A backlog must grow by more to prove a supercritical density.
_ABRUPT = 1e-3  # A plateau ends abruptly if a nudge adds less than this share to its leap.


class Leap(NamedTuple):
    gain: float
    cut: float  # The mass at or under this position is absorbed.
    feeds_itself: bool
    early: float = 0.0  # the mass that the nudge absorbed before its time


def _edge(holds: Callable[[Floats], Mask], low: float, high: float) -> float:
    """The last point at which `holds` still does, given that it does at `low`."""
    for _ in range(_NARROWINGS):
        points = low + (high - low) * _NARROWING
        failing = np.flatnonzero(~holds(points)[1:])
        if not failing.size:
            return high
        low, high = points[failing[0]], points[failing[0] + 1]
    return low


def leap(
    living: Measure,
    room: float,
    barrier: Callable[[Floats], Floats],
    nudge: float,
    must_move: bool,
    noise: float,
) -> Leap:
    """`barrier` takes the loss gained, which is `room` at most. `noise` is the law's own error.

    A blow-up starts from nothing, in a layer that thins as it nears. The barrier is raised by
    `nudge` to get across that layer. If that sets off no cascade, the nudge is taken back,
    unless the march is stuck and `must_move`.
    """

    def backlog(gains: Floats, lift: float = 0.0) -> Floats:
        return living.cdf(barrier(gains) + lift) - gains

    gains = room * _SHARES
    stops = np.flatnonzero(backlog(gains, nudge) <= 0)
    if stops.size and stops[0] == 0:
        return Leap(0.0, float(barrier(gains[:1])[0]), False)
    nudged = room
    if stops.size:
        nudged = _edge(lambda g: backlog(g, nudge) > 0, *gains[stops[0] - 1 : stops[0] + 1])

    gains = np.append(gains[gains < nudged], nudged)
    plain = backlog(gains)
    last = int(np.flatnonzero(plain >= -_TIE).max(initial=0))
    end = _edge(lambda g: backlog(g) >= -_TIE, gains[last], gains[min(last + 1, len(gains) - 1)])

    if end < _FIT_NOISE and plain[0] <= 0:  # Only the tie has carried it.
        end = 0.0
    behind = plain[: last + 1]
    grows = (behind - np.minimum.accumulate(behind)).max() > _FIT_NOISE + noise
    is_plateau = plain[0] <= _FIT_NOISE < _ABRUPT * end and nudged - end < _ABRUPT * end
    cut = float(barrier(np.array([end]))[0])
    if must_move and end < nudged / 2:
        cut = float(barrier(np.array([nudged]))[0]) + nudge
        under, gain = living.cdf(np.array([cut - nudge, cut])).tolist()
        return Leap(gain, cut, bool(grows), gain - under)
    return Leap(float(living.cdf(np.array([cut]))[0]), cut, bool(grows or is_plateau))
