"""The cascade: how much is absorbed in one instant, at a blow-up or a shock.

Let S be the CDF of the survivors, and b(g) the barrier after a further loss g. The *backlog*
S(b(g)) - g is the mass that lies behind the barrier and is not yet counted. The cascade ends at

    the least g for which the backlog is not positive.

With several types, g is a vector, and this is the least fixed point of the monotone map S(b(g)).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.types import Floats, Mask
from .budget import Budget
from .measure import Measure

# A monotone map takes points as the columns of an array, with a row for each type.
MonotoneMap = Callable[[Floats], Floats]

# A ray is scanned at these shares of its length. The even ones find a dip of the backlog that is
# 1/2048 of the ray wide, and the geometric ones find a narrower one near the start.
_SHARES = np.union1d(np.linspace(0, 1, 2049), np.geomspace(1e-15, 1, 256))
# The first cell with a zero is then cut into 64 parts 8 times, which reaches double precision.
_NARROWING, _NARROWINGS = np.linspace(0, 1, 65), 8
# A backlog within this share of the loss is 0 but for the rounding of the fitted CDF.
_TIE = 1e-13
# Before each ray, this many damped iterations turn the backlog of several types towards the Perron
# vector of the map, along which a long ray stays under the fixed point.
_ALIGNMENTS = 16
# A plateau, on which the backlog is exactly 0, ends abruptly if the offset adds less than this
# share to its cascade. A density that only touches the critical value at a point adds far more.
_ABRUPT = 1e-3


class Coupling(NamedTuple):
    """After the further loss g, the barriers stand at `base + exposures @ felt(g)`."""

    base: Floats
    exposures: Floats
    felt: MonotoneMap

    def barriers(self, gains: Floats) -> Floats:
        return self.base[:, None] + self.exposures @ self.felt(gains)


class Cascade(NamedTuple):
    """The outcome of a cascade, for each type."""

    gains: Floats
    cuts: Floats  # The mass at or under these positions is absorbed.
    early: Floats  # the part of the gain that the offset absorbed before its time
    is_blow_up: bool


def _last_that_holds(holds: Callable[[Floats], Mask]) -> float:
    """Return the end of the interval from 0, within [0, 1], on which a condition holds."""
    shares = _SHARES
    for _ in range(_NARROWINGS + 1):
        failing = np.flatnonzero(~holds(shares[1:]))
        if not failing.size:
            return float(shares[-1])
        low, high = shares[failing[0]], shares[failing[0] + 1]
        shares = low + (high - low) * _NARROWING
    return float(low)


def _along_ray(mapping: MonotoneMap, start: Floats, direction: Floats, most: Floats) -> Floats:
    """Follow a ray for as long as every moving type has a positive backlog.

    Such a ray cannot cross the least fixed point. Where it first met it in some type, that type's
    backlog would be 0 or less, because the map is monotone.
    """
    moving = direction[:, 0] > 0
    step = direction * ((most - start)[moving] / direction[moving]).min()

    def has_backlog(shares: Floats) -> Mask:
        points = start + step * shares
        return (mapping(points) > points)[moving].all(axis=0)

    return start + step * _last_that_holds(has_backlog)


def _climb(mapping: MonotoneMap, most: Floats) -> Floats:
    """Return points that rise from 0 to the least fixed point under `most`, as columns.

    Plain iteration would take millions of steps where the map is nearly critical, so each round
    follows a whole ray. With one type, the first ray ends at the fixed point.
    """

    def backlog(point: Floats) -> Floats:
        excess = np.minimum(mapping(point), most) - point
        return np.where(excess > _TIE * point, excess, 0.0)

    points = [np.zeros(most.shape)]
    while (direction := backlog(points[-1])).any():
        point = points[-1] + direction
        for _ in range(_ALIGNMENTS if len(most) > 1 else 0):
            point = point + backlog(point) / 2
        points.append(point)
        if (direction := backlog(point)).any():
            points.append(_along_ray(mapping, point, direction, most))
    return np.hstack(points)


def _spectral_radii(matrices: Floats, budget: Budget) -> Floats:
    """Return each nonnegative matrix's spectral radius, or an upper bound where that is under 1."""
    radii = matrices.sum(axis=2).max(axis=1)
    if (types := matrices.shape[1]) > 1 and (large := radii > 1).any():
        budget.spend(np.count_nonzero(large) * 10 * types**2)
        radii[large] = np.abs(np.linalg.eigvals(matrices[large])).max(axis=1)
    return radii


def _growth(absorbed: MonotoneMap, coupling: Coupling, route: Floats, budget: Budget) -> float:
    """Return the most that the backlog grows by itself, on a route from 0 to a cascade's end.

    It grows where a unit of loss causes more than a unit. For several types, the factor is the
    spectral radius of the matrix (density of type i at its barrier) * exposures[i, j].
    """
    totals = route.sum(axis=0)
    gains = np.array([np.interp(totals[-1] * _SHARES, totals, row) for row in route])
    steps, caused = np.diff(gains), np.diff(absorbed(gains)) - _TIE * gains[:, 1:]
    with np.errstate(all="ignore"):  # A type that does not move takes no part.
        felt = np.diff(coupling.felt(gains))
        densities, slopes = (
            np.nan_to_num(ratio, posinf=0.0).clip(0).T
            for ratio in (caused / (coupling.exposures @ felt), felt / steps)
        )
    radii = _spectral_radii(densities[:, :, None] * coupling.exposures * slopes[:, None], budget)
    backlog = np.append(0.0, np.cumsum((radii - 1) * steps.sum(axis=0)))
    return float((backlog - np.minimum.accumulate(backlog)).max())


def cascade(
    living: Sequence[Measure],
    room: Floats,
    coupling: Coupling,
    offsets: Floats,
    noise: float,
    must_move: bool,
    budget: Budget,
) -> Cascade:
    """Resolve the cascade in the laws `living`, whose types can lose at most `room`.

    A blow-up starts with no backlog, in a layer that is thinner than the shortest panel. To get
    across that layer, each barrier is first raised by its small offset. The offset is then taken
    back, and the loss falls to the next fixed point. If that undoes most of the cascade, there was
    no blow-up. But if the panels are stuck and `must_move`, the offset then stays in force.

    `noise` is the error of the CDFs. A backlog must grow by more to prove a blow-up.
    """

    def masses_under(positions: Floats) -> Floats:
        budget.spend(positions.size, routines=len(living) / 2)
        return np.array([law.cdf(row) for law, row in zip(living, positions, strict=True)])

    def absorbed(gains: Floats) -> Floats:
        return masses_under(coupling.barriers(gains))

    def absorbed_with_offsets(gains: Floats) -> Floats:
        return masses_under(coupling.barriers(gains) + offsets[:, None])

    route = _climb(absorbed_with_offsets, room[:, None])
    top = route[:, -1:]
    # The greatest fixed point under the top is the least one of the map turned upside down.
    end = top - _climb(lambda back: (1 - _TIE) * top - absorbed(top - back), top)[:, -1:]

    trigger = float(absorbed(0 * top).sum())
    size, excess = float(end.sum()), float((top - end).sum())
    is_plateau = trigger <= noise < _ABRUPT * size and excess < _ABRUPT * size
    feeds_itself = size > 0 and _growth(absorbed, coupling, np.minimum(route, end), budget) > noise
    is_blow_up = is_plateau or feeds_itself

    if must_move and size < excess:
        without_offsets = coupling.barriers(top)
        cuts = without_offsets + offsets[:, None]
    else:
        # Without a trigger, only rounding has carried a cascade that is no blow-up.
        without_offsets = cuts = coupling.barriers(end if is_blow_up or trigger > 0 else 0 * end)
    gains = masses_under(cuts).clip(0)
    early = (gains - masses_under(without_offsets)).clip(0)
    return Cascade(gains[:, 0], cuts[:, 0], early[:, 0], is_blow_up)
