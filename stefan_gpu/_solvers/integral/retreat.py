"""What to do when the barrier falls faster than the noise can follow.

The integral equation sees an absorbed particle only while its path, continued past the hit, may
still lie under the barrier. If the barrier falls by z deviations of the noise, that chance is
Φ(-z). So on a panel with a fast fall, mass can be absorbed between the nodes and leave no trace at
any of them. Every tolerance would then agree on the same wrong loss. Such a panel is therefore
never solved. It is either shortened, or shown by an upper bound to absorb next to nothing.
"""

import numpy as np

from ..._base.types import Floats
from . import polynomials
from .panels import DEGREE, INTERPOLATOR, NODES, Panel
from .population import Population

# A panel is solved only if its barrier falls by at most this many deviations. Between neighbouring
# nodes it then falls by about 2, so at least Φ(-2) = 2% of any absorbed mass shows at a node.
MOST_FALL = 4.0

_EARLIER, _LATER = np.triu_indices(DEGREE + 1, k=1)
# The barrier's highest point is sought at these places in the panel.
_SAMPLES = np.linspace(0, 1, 65)
_SAMPLER = INTERPOLATOR @ polynomials.basis(_SAMPLES, DEGREE).T
# The bound sorts the survivors by their chance of a hit, into classes that end at exp(-exponent).
# The last is 1e-26, far under the rarest loss that is reported.
_EXPONENTS = np.array([0, 1, 2, 3, 4, 6, 8, 11, 14, 18, 22, 27, 33, 40, 49, 60.0])


def steepest_falls(panel: Panel, barriers: Floats, volatilities: Floats) -> Floats:
    """Return each type's largest fall from one node to a later one, in deviations of its noise."""
    elapsed = panel.elapsed(NODES)
    falls = barriers[:, _EARLIER] - barriers[:, _LATER]
    return (falls / np.sqrt(elapsed[_LATER] - elapsed[_EARLIER])).max(axis=1) / volatilities


def magnifies_old_errors(population: Population, panel: Panel, barrier: Floats) -> bool:
    """Tell whether the barrier would fall fast through a region over which it has advanced.

    The collocation leaves a small error in the mass there. A fast fall would mistake that error for
    the faint trace of a large loss, so the surviving law must first be fitted again.
    """
    deviations = population.volatility * np.sqrt(population.peak_age + panel.elapsed(NODES[1:]))
    from_peak = ((population.peak - barrier[1:]) / deviations).max()
    within = steepest_falls(panel, barrier[None], np.array([population.volatility]))[0]
    return population.has_advanced and bool(max(from_peak, within) > MOST_FALL)


def _highest(values: Floats) -> float:
    """Return the maximum of a smooth function from its samples, allowing for a peak between two."""
    return float(values.max() + max(-np.diff(values, 2).min(), 0.0) / 4)


def most_loss(population: Population, panel: Panel, barrier: Floats) -> float:
    """Bound the loss on a panel that has this barrier at its nodes.

    A particle at a distance d above a line reaches that line within the time Δ with a chance of at
    most exp(-d² / (2σ²Δ)), if the line does not rise. If it falls at the speed v, the chance is
    also at most exp(-2vd / σ²). Two lines that lie above the barrier are tried: a level one, and
    one that is parallel to the barrier's chord.
    """
    rises = (barrier - barrier[0]) @ _SAMPLER
    variance, speed = population.volatility**2, -rises[-1] / panel.duration
    distances = _highest(rises) + np.sqrt(2 * variance * panel.duration * _EXPONENTS)
    if speed > 0:
        above_chord = (barrier - barrier[0] + speed * panel.elapsed(NODES)) @ _SAMPLER
        falling = _highest(above_chord) + variance * _EXPONENTS / (2 * speed)
        distances = np.minimum(distances, falling)
    masses = np.diff(population.cdf(barrier[0] + distances), prepend=0.0, append=1.0)
    return float(np.abs(masses) @ np.exp(-np.append(0.0, _EXPONENTS)))
