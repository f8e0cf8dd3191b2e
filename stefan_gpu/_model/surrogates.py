"""Stand-ins for distribution functions that are too slow or too frail to be asked everywhere."""

import math
import time
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from .._base.types import Floats
from .quantiles import invert

Cdf = Callable[[Floats], Floats]

# A stand-in is refined until it errs by this times sqrt(tail probability) at the thirds of each
# cell: the quantile table's own error, or ten times that where values are costly.
FINE, COARSE, _FLOOR = 2e-6, 2e-5, 1e-9
_TAIL = 2.0**-34  # Random words cannot tell less from none.
_MASS_ERROR = 1e-6
_MAX_KNOTS = 10_000
_PATIENCE = 12.0  # seconds of computing, after which a law is refused as too slow
# A lattice law is summed over this many points, and then over blocks that grow by this factor.
_DENSE, _BLOCK = 2**20, 1 + 2.0**-10


class Unusable(Exception):
    """The law's own functions fail, or contradict each other."""


def _check_mass(total: float) -> None:
    if not abs(total - 1) < _MASS_ERROR:
        raise Unusable(f"its mass adds up to {total:.7g}")


def lattice_ppf(pmf: Cdf, first: float, last: float) -> Cdf:
    """The quantiles of a law on first, first + 1, ..., from its running sums."""
    points, sums = np.zeros(0), np.zeros(1)
    while sums[-1] < 1 - _TAIL and (start := points[-1] + 1 if len(points) else 0) <= min(
        last - first, 1e290
    ):
        if start < _DENSE:
            edges = np.arange(start, min(4 * start + 256, last - first + 1) + 1)
        else:
            edges = np.unique(
                np.floor(np.minimum(start * _BLOCK ** np.arange(2**12), last - first + 1))
            )
        middles = np.floor((edges[:-1] + edges[1:] - 1) / 2)
        # The mean of two neighbours stands for a block of even length.
        masses = pmf(first + middles)
        if start >= _DENSE:
            masses = (masses + pmf(first + edges[:-1] + edges[1:] - 1 - middles)) / 2
        points = np.append(points, edges[1:] - 1)
        sums = np.append(sums, sums[-1] + np.cumsum(masses * np.diff(edges)))
        if sums[-1] > 1 - _MASS_ERROR / 1000 and not masses[-1]:
            break
    _check_mass(sums[-1])
    return lambda level: first + points[np.searchsorted(sums[1:], np.minimum(level, sums[-1]))]


def integrated(pdf: Cdf, low: float, high: float) -> Cdf:
    """The CDF at sorted points that span the law, by quadrature between them."""
    from scipy import integrate

    known: dict[tuple[float, float], float] = {}

    def cdf(x: Floats) -> Floats:
        cells = list(pairwise([low, *x.clip(low, high).tolist(), high]))
        if new := [cell for cell in cells if cell not in known and cell[0] < cell[1]]:
            found = integrate.tanhsinh(pdf, *np.transpose(new), atol=1e-14, rtol=1e-10, maxlevel=6)
            known.update(zip(new, np.nan_to_num(found.integral).tolist(), strict=True))
        sums = np.cumsum([known.get(cell, 0.0) for cell in cells])
        return sums[:-1] / sums[-1] if abs(sums[-1] - 1) < _MASS_ERROR else sums[:-1]

    return cdf


def remembered(cdf: Cdf) -> Cdf:
    known: dict[float, float] = {}
    due = time.thread_time() + _PATIENCE

    def ask(x: Floats) -> Floats:
        for point in set(x.tolist()) - known.keys():
            known[point] = cdf(np.array([point])).item()
            if time.thread_time() > due:
                raise Unusable(f"its cdf gave only {len(known)} values in {_PATIENCE:g} s")
        return np.array([known[point] for point in x.tolist()])

    return ask


def fitted_ppf(
    cdf: Cdf,
    centre: float,
    scale: float,
    low: float,
    high: float,
    tolerance: float = FINE,
    marks: Sequence[float] = (),
) -> Cdf:
    """The quantiles of a continuous law, from a few hundred values of its CDF.

    `cdf` gets all the knots so far, in order. Between them, the normal score of the CDF is
    a monotone cubic in asinh((x - centre) / scale), which straightens light and heavy tails.
    `marks` are knots to start with, where there may be narrow bumps.
    """
    from scipy import interpolate, special

    def place(u: Floats) -> Floats:
        return (centre + scale * np.sinh(u)).clip(low, high)

    def fit(u: Floats, levels: Floats) -> Cdf:
        scores = special.ndtri(np.maximum.accumulate(levels).clip(_TAIL / 4, 1 - _TAIL / 4))
        # PCHIP's slopes are too crude on uneven knots. These are cut so that it still only rises.
        chords = np.pad(np.diff(scores) / np.diff(u), 1, "edge")
        slopes = np.gradient(scores, u).clip(0, 3 * np.minimum(chords[:-1], chords[1:]))
        curve = interpolate.CubicHermiteSpline(u, scores, slopes)
        return lambda at: special.ndtr(curve(at))

    ends = np.arcsinh((np.clip([low, high], -1e290, 1e290) - centre) / scale).clip(-680, 680)
    marked = np.arcsinh((np.array(marks) - centre) / scale)
    u = np.union1d(np.linspace(-2, 2, 17).clip(*ends), marked)
    while True:
        levels = cdf(place(u))
        further = np.clip([u[0] * 1.2, u[-1] * 1.2], *ends)[
            [levels[0] > _FLOOR / 8, levels[-1] < 1 - _FLOOR / 8]
        ]
        if np.isin(further, u).all():
            break
        u = np.union1d(u, further)
    doubtful = np.ones(len(u) - 1, bool)
    while doubtful.any():
        middles = (u[:-1] + np.diff(u) * np.array([[1 / 3], [2 / 3]]))[:, doubtful].ravel()
        expected, u = fit(u, levels)(middles), np.union1d(u, middles)
        levels, at = cdf(place(u)), np.searchsorted(u, middles)
        allowed = tolerance * np.sqrt(np.minimum(expected, 1 - expected)) + _FLOOR
        wrong = at[np.abs(levels[at] - expected) > allowed]
        # New knots change the slopes next door too, which is worth checking where values are cheap.
        touched = wrong[:, None] + (np.arange(-3, 3) if tolerance == FINE else np.arange(-1, 1))
        doubtful = np.isin(np.arange(len(u) - 1), touched) & (np.diff(u) > 1e-12)
        if len(u) > _MAX_KNOTS + 100 * len(marks):
            raise Unusable("its values are too ragged to interpolate")
    _check_mass(1 + (np.maximum.accumulate(levels) - levels).max() / 100)
    _check_mass(levels[-1] - (levels[0] if u[0] > ends[0] or math.isinf(low) else 0))
    curve = fit(u, levels)
    return lambda level: place(invert(curve, level, u[0], u[-1]))
