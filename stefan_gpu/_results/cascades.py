"""How an implicit step's cascade went, in units of loss."""

from typing import NamedTuple

import numpy as np

from .._base.types import Counts, Floats, Words
from .._model.settings import avalanche


class Cascade(NamedTuple):
    """The backlog is the mass that is behind the barrier and not yet counted."""

    trigger: float  # the backlog that the noise left, before the barrier moved
    growth: float  # the most that the backlog rose while the barrier moved


Cascades = dict[int, Cascade]  # by step


def cascade_of(backlog: Floats) -> Cascade:
    return Cascade(float(backlog[0]), float((backlog - np.minimum.accumulate(backlog)).max()))


def large_steps(absorbed: Counts, particles: int) -> list[int]:
    return np.flatnonzero(np.diff(absorbed, prepend=0) > avalanche(particles)).tolist()


def from_profiles(absorbed: Counts, profiles: Words, particles: int) -> Cascades:
    """Reads one replicate's profiles, as kernels/cascade.h writes them."""
    cascades = {}
    for step in large_steps(absorbed, particles):
        before = absorbed[step - 1] if step else 0
        reached = profiles[before // avalanche(particles)].cumsum(dtype=np.int64)
        moved = np.ceil(np.linspace(0, absorbed[step] - before, len(reached)))
        cascades[step] = cascade_of((reached - moved) / particles)
    return cascades
