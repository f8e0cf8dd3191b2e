"""The law from which a study with ``tail`` draws the end of its common path.

The end is measured in standard deviations from its mean, so its true law is the standard normal.
A study of the tail draws it from a mixture of shifted normal laws, in equal shares, and weights
each replicate by the ratio of the two densities. See docs/methods/importance-sampling.md.
"""

from dataclasses import replace
from statistics import NormalDist
from typing import Any

import numpy as np

from .._base import checks, portable
from .._base.errors import ParameterError
from .._base.types import Floats
from .network.network import Network, nodes_of
from .problem import Model, common_of
from .settings import Settings

# The shifts other than 0, as fractions of the standard normal quantile at the level. The
# particles' own noise shares the blame for a crisis, so the best single shift is somewhat under 1.
# On the banks of docs/performance.md, halves did about as well as thirds. Quarters, and shifts
# beyond the quantile, did worse.
_SHIFT_FRACTIONS = (1 / 3, 2 / 3, 1)
# The quantile is rounded to a multiple of this, so that no library's last digit changes a shift.
_QUANTILE_SPACING = 2.0**-6


def with_tail(settings: Settings, problem: Model, tail: Any) -> Settings:
    """Check the argument ``tail``, and return the settings with it."""
    if tail is None:
        return settings
    level = checks.real("tail", tail)
    if not 0.5 < level < 1:
        raise ParameterError(
            f"tail must lie in (0.5, 1), got {checks.shown(tail)}: it is the level of a quantile "
            "of the loss, so pass 0.999 for the worst 0.1% of the outcomes"
        )
    common = common_of(problem)
    if not common.is_random:
        has = f"a given one, {common!r}" if common.is_given else "none"
        raise ParameterError(
            f"tail={level} shifts a random common path towards crises, and this problem has {has}: "
            "leave tail out, or set common= to Brownian or FractionalBrownian "
            "(--common-volatility)"
        )
    return replace(settings, tail=level)


def _harmful_directions(problem: Model) -> tuple[int, ...]:
    """Return -1 if a fall of the common path harms some particles, and 1 if a rise does."""
    if not isinstance(problem, Network):
        return (-1,)
    loadings = nodes_of(problem).loadings
    if not (loadings < 0).any():
        return (-1,)
    return (-1, 1) if (loadings > 0).any() else (1,)


def end_shifts(problem: Model, level: float) -> Floats:
    """Return the means of the mixture's components.

    One of them is 0, so that no weight exceeds their number.
    """
    quantile = round(NormalDist().inv_cdf(level) / _QUANTILE_SPACING) * _QUANTILE_SPACING
    shifts = np.outer(_harmful_directions(problem), _SHIFT_FRACTIONS) * quantile
    return np.append(0.0, shifts)


def shift_profile(problem: Model, steps: int) -> Floats:
    """Return how the common path's mean moves, at each grid time, if its end moves by a deviation.

    This is Cov(C_t, C_T) divided by the standard deviation of C_T. A shift of this shape leaves
    the law of the path given its end as it is.
    """
    common = common_of(problem)
    variances = np.arange(steps + 1) / steps  # of C_t, in units of the variance of C_T
    if common.hurst != 0.5:
        variances[1:] = portable.exponential(2 * common.hurst * portable.logarithm(variances[1:]))
    return common.deviation(problem.horizon) * (1 + variances - variances[::-1]) / 2


def likelihood_ratios(problem: Model, level: float, ends: Floats) -> Floats:
    """Return the weights of the replicates whose common paths have these values at the horizon."""
    common, shifts = common_of(problem), end_shifts(problem, level)
    scores = (ends - common.on_grid(1)[-1]) / common.deviation(problem.horizon)
    summed_densities = np.zeros(len(ends))  # each relative to the standard normal density
    for shift in shifts:
        summed_densities += portable.exponential(shift * (scores - shift / 2))
    return len(shifts) / summed_densities
