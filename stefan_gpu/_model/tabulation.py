"""From a distribution to its quantile table, by the best way that works for it.

The way depends on what the distribution implements and never on a clock, so a seed keeps its
numbers on any machine.
"""

import math
import threading
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._base.errors import one_line
from .._base.types import Floats
from .quantiles import QuantileTable, invert, table_of_law
from .surrogates import COARSE, Cdf, Unusable, fitted_ppf, integrated, lattice_ppf, remembered

_quiet = threading.RLock()  # Warning filters are shared by all threads.
# SciPy's families whose CDF takes a quadrature or a long sum at each point.
_BY_QUADRATURE = ("genhyperbolic", "geninvgauss")
_COSTLY = ("irwinhall", "ksone", "kstwo", "levy_stable", "studentized_range")
_COSTLY_TAIL, _COSTLY_PPF = ("skewnorm",), ("invgauss",)  # the same, in one tail or in the ppf


def evaluate(initial: Any, method: str, points: Floats) -> Floats:
    if method == "cdf" and any(
        kind.__name__ == "DiscreteDistribution" for kind in type(initial).__mro__
    ):
        points = np.floor(points)  # SciPy's new-style lattice laws interpolate.
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(getattr(initial, method)(points), dtype=np.float64)
    except Exception as error:  # Root finders and special functions fail in many ways.
        raise Unusable(f"its {method} fails: {one_line(error)}") from None
    if values.shape != points.shape:
        raise Unusable(f"its {method} gives the shape {values.shape} for {points.shape}")
    if np.isnan(values).any():
        raise Unusable(f"its {method} is NaN at {points[np.isnan(values)][0]:g}")
    return values


def quantiles_of(initial: Any, levels: Floats) -> Floats:
    return evaluate(initial, "ppf" if hasattr(initial, "ppf") else "icdf", levels)


def is_kde(initial: Any) -> bool:
    return hasattr(initial, "integrate_box_1d")


def classic_family(initial: Any) -> Any:
    """The `rv_continuous` or `rv_discrete` behind it, or None."""
    family = getattr(initial, "dist", initial)
    return family if hasattr(family, "numargs") else None


def _inherits(initial: Any, method: str) -> bool:
    """Whether SciPy's generic method serves, which works on one point at a time."""
    owner = getattr(getattr(type(classic_family(initial)), method, None), "__qualname__", "")
    return owner.startswith(("rv_generic.", "rv_continuous.", "rv_discrete."))


def _name(initial: Any) -> str:
    return getattr(classic_family(initial), "name", "")


def has_good_cdf(initial: Any) -> bool:
    """Whether it is quick and right at any point. Some lattice laws' are not between the points."""
    lattice = hasattr(initial, "pmf") and _inherits(initial, "_ppf")
    slow = _inherits(initial, "_cdf") or _name(initial) in _BY_QUADRATURE + _COSTLY
    return not (is_kde(initial) or lattice or slow)


def has_quick_density(initial: Any) -> bool:
    """Tell whether it is an `rv_continuous` law with a formula for its density."""
    is_continuous = classic_family(initial) is not None and hasattr(initial, "pdf")
    return is_continuous and not _inherits(initial, "_pdf") and _name(initial) not in _COSTLY


def _own_ppf(initial: Any) -> Cdf:
    """Some of SciPy's do not invert the CDF, far out in a tail."""
    tail = 2.0 ** -np.arange(1, 34)
    levels, slack = np.concatenate([tail, 1 - tail]), np.tile(tail, 2) / 100
    x = quantiles_of(initial, levels).clip(-1e300, 1e300)
    under, over = (evaluate(initial, "cdf", x + s * (1e-7 * np.abs(x) + 1e-300)) for s in (-1, 1))
    if not ((under < levels + slack) & (over > levels - slack)).all():
        raise Unusable("its ppf does not invert its cdf")
    return partial(quantiles_of, initial)


def _inverted_cdf(initial: Any) -> Cdf:
    cdf, reach = partial(evaluate, initial, "cdf"), 2.0**-64
    while reach < 1e299 and np.diff(cdf(np.array([-reach, reach])))[0] < 1 - 2.0**-34:
        reach *= 4
    if type(classic_family(initial)).__module__.endswith("_continuous_distns"):
        # Where a formula overflows, the CDF of a law without atoms drops to 0 or 1 at once.
        x = invert(cdf, np.array([1e-9, 1 - 1e-9]), -reach, reach)
        near = 1e-7 * np.abs(x) + 1e-300
        inside = (np.abs(x - _support(initial)) > near) & (np.abs(x) < 1e299)
        skipped = cdf(np.nextafter(x, [x[0], -np.inf])) * [1, -1] + [0, 1]
        if (leaps := x[inside & (skipped > 1e-6)]).size:
            raise Unusable(f"its cdf leaps at {leaps[0]:g}")
    return lambda levels: invert(cdf, levels, -reach, reach)


def _support(initial: Any) -> tuple[float, float]:
    low, high = initial.support() if hasattr(initial, "support") else (-math.inf, math.inf)
    return float(low), float(high)


def without_location(initial: Any) -> tuple[Any, float]:
    """Split a discrete law from its `loc`, whose rounding could move a point off the lattice."""
    if (family := classic_family(initial)) is None:
        return initial, 0.0
    args, named = getattr(initial, "args", ()), dict(getattr(initial, "kwds", {}))
    location = named.pop("loc", args[family.numargs] if len(args) > family.numargs else 0.0)
    return family(*args[: family.numargs], **named), float(location)


def _summed_pmf(initial: Any) -> Cdf:
    low, high = _support(initial)
    if math.isinf(low):
        return _inverted_cdf(initial)
    standard = without_location(initial)[0]
    first = _support(standard)[0]
    ppf = lattice_ppf(partial(evaluate, standard, "pmf"), first, first + high - low)
    return lambda levels: ppf(levels) + (low - first)


def _bulk(initial: Any) -> tuple[float, float]:
    """A point among the mass, and a length over which much of it lies."""
    if _name(initial) in ("norminvgauss", "irwinhall", "skewnorm", *_BY_QUADRATURE):
        centre, scale = float(initial.mean()), float(initial.std())
    else:
        under, over = quantiles_of(initial, np.array([0.3, 0.7])).tolist()
        centre, scale = (under + over) / 2, over - under
    if not 0 < scale < math.inf:
        raise Unusable(f"its width comes out as {scale:g}")
    return centre, scale


def _integrated_pdf(initial: Any) -> Cdf:
    def pdf(x: Floats) -> Floats:
        return np.nan_to_num(initial.pdf(x))  # Overflow in a far tail is harmless.

    if not hasattr(initial, "pdf"):
        raise Unusable("it has no pdf")
    return fitted_ppf(integrated(pdf, *_support(initial)), *_bulk(initial), *_support(initial))


def _fitted_cdf(initial: Any) -> Cdf:
    cdf = remembered(partial(evaluate, initial, "cdf"))
    return fitted_ppf(cdf, *_bulk(initial), *_support(initial), COARSE)


def _fitted_kde(kde: Any) -> Cdf:
    from scipy import special

    order, width = np.argsort(kde.dataset[0]), math.sqrt(kde.covariance[0, 0])
    data, weights = kde.dataset[0][order], kde.weights[order]
    before = np.append(0.0, np.cumsum(weights))

    def cdf(x: Floats) -> Floats:
        first, last = np.searchsorted(data, x + np.array([-7, 7]) * width)
        return before[[first]] + weights[first:last] @ special.ndtr((x - data[first:last]) / width)

    marks = np.unique(np.unique(np.rint(data / width))[:, None] + np.arange(-2, 3)) * width
    return fitted_ppf(
        remembered(cdf), float(np.median(data)), width, -math.inf, math.inf, marks=marks.tolist()
    )


def _ways(initial: Any) -> list[Callable[[Any], Cdf]]:
    if is_kde(initial):
        return [_fitted_kde]
    if _name(initial) in _COSTLY:
        return [_fitted_cdf]
    if hasattr(initial, "pmf") and _inherits(initial, "_ppf"):
        return [_summed_pmf]
    own = [] if _inherits(initial, "_ppf") or _name(initial) in _COSTLY_PPF else [_own_ppf]
    if has_good_cdf(initial) and _name(initial) not in _COSTLY_TAIL:
        return [*own, _inverted_cdf, _integrated_pdf]
    return [*own, _integrated_pdf, _fitted_cdf]


def tabulate(initial: Any) -> QuantileTable:
    failures = []
    with _quiet, warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        for way in _ways(initial):
            try:
                ppf = way(initial)
                if way in (_own_ppf, _inverted_cdf):
                    return table_of_law(ppf, float(evaluate(initial, "cdf", np.zeros(1))[0]))
                return table_of_law(ppf, float(invert(ppf, 5e-324, 0.0, 1.0)))
            except Unusable as error:
                failures.append(str(error))
    raise Unusable("; ".join(dict.fromkeys(failures)))
