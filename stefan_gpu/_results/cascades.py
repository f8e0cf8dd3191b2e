"""How an implicit step's cascade went, in units of loss."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base.types import Counts, Floats, Words
from .._model.settings import avalanche

_SIXTEENTHS = np.arange(17) / 16  # of the barrier's way, at which a profile counts


class Cascade(NamedTuple):
    """The backlog is the mass that is behind the barrier and not yet counted."""

    trigger: float  # the backlog that the noise left, before the barrier moved
    growth: float  # the most that the backlog rose while the barrier moved


Cascades = dict[int, Cascade]  # by step


def increments(curve: NDArray[Any]) -> NDArray[Any]:
    """Return what a curve that starts from 0 gains at each step.

    This is ``np.diff(curve, prepend=0)``, which takes several times as long on a short curve.
    """
    gains = curve.copy()
    gains[1:] -= curve[:-1]
    return gains


def cascade_of(backlog: Floats) -> Cascade:
    return Cascade(float(backlog[0]), float((backlog - np.minimum.accumulate(backlog)).max()))


def large_steps(absorbed: Counts, particles: int) -> list[int]:
    return (increments(absorbed) > avalanche(particles)).nonzero()[0].tolist()


def from_profiles(absorbed: Counts, profiles: Words, particles: int) -> Cascades:
    """Reads one replicate's profiles, as kernels/cascade.h writes them."""
    cascades = {}
    for step in large_steps(absorbed, particles):
        before = absorbed[step - 1] if step else 0
        reached = profiles[before // avalanche(particles)].cumsum(dtype=np.int64)
        moved = np.ceil(_SIXTEENTHS * int(absorbed[step] - before))
        cascades[step] = cascade_of((reached - moved) / particles)
    return cascades
