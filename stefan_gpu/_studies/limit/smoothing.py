"""Lets Brownian noise smooth a law of a few atoms before the grid begins.

Conditional sampling averages the law's CDF over the paths. The CDF of an atom is a step, so each
path counts as 0 or 1, and the changes between grids are nearly as noisy as the loss. But until the
first particle can reach the barrier, the law simply spreads into a mixture of normal laws. A run
may start from that mixture instead. For one atom this cuts the variance of the changes about
twenty times, and Sobol points gain from the smooth CDF too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.types import Floats
from ..._model.laws import Law
from ..._model.problem import Problem, common_of, law_of, noise_of
from ..._model.quantiles import WORDS, QuantileTable
from .corners import Corner

# The lowest atom is still so many deviations above the barrier when the grid begins. The mass that
# has hit it by then, under 2e-9, is within the error that is allowed for a law's table.
_CLEARANCE = 6.0
_MOST_ATOMS = 16  # More of them average out, and would need a large table.
# Each normal law is tabulated at these deviations. Its chords then err by 1e-6, as other tables do.
_DEVIATIONS = np.linspace(-6.4, 6.4, 2049)


class LateStart(NamedTuple):
    """The time at which a grid begins, and the law of X_0 + Z + C then."""

    time: float
    law: Law


def late_start(problem: Problem, corners: Sequence[Corner], times: Floats) -> LateStart | None:
    """The latest of `times` before which nothing is lost, or None if the problem gains nothing."""
    noise, common, atoms = noise_of(problem), common_of(problem), law_of(problem).atoms()
    if not noise.is_brownian or atoms is None or len(atoms[0]) > _MOST_ATOMS:
        return None
    places, masses = atoms[0], np.diff(atoms[1], prepend=0.0)
    latest = min([problem.horizon, *(corner.before for corner in corners)]) / 2
    times = np.union1d(times, common.outline()[0])
    times = times[(times > 0) & (times <= latest)]
    moves, deviations = noise.drift * times + common.at(times), noise.deviation(1.0) * times**0.5
    is_clear = places[0] + np.minimum.accumulate(moves.clip(max=0)) >= _CLEARANCE * deviations
    if not is_clear.any():
        return None
    last = np.flatnonzero(is_clear)[-1]
    table = _mixture_table(places + moves[last], masses, float(deviations[last]))
    return LateStart(float(times[last]), Law(table))


def _mixture_table(means: Floats, masses: Floats, deviation: float) -> QuantileTable:
    from scipy import special

    edges = np.unique(means[:, None] + deviation * _DEVIATIONS)
    words = np.rint(special.ndtr((edges[:, None] - means) / deviation) @ masses * WORDS)
    words[[0, -1]] = 0, WORDS
    has_mass = np.diff(words) > 0
    knots = words[:-1][has_mass].astype(np.uint32)
    return QuantileTable(knots, edges[:-1][has_mass], edges[1:][has_mass], "smoothed atoms")
