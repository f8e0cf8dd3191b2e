"""The law of the living, from the law at the last start and what has been absorbed since."""

import math

import numpy as np
from scipy.special import ndtr

from ..._base.progress import checkpoint
from ..._base.types import Floats
from .heat import REACH, Heat
from .measure import Measure, fitted, widening_edges
from .panels import Past

_FINEST_AGE = 1e-8  # of the last panel's duration, down to which the sinks are resolved
_CHUNK = 256  # positions at a time


class Survivors:
    """The living mass at the end of the past's last panel."""

    def __init__(self, heat: Heat, past: Past, volatility: float, barrier: float) -> None:
        self._heat, self._barrier = heat, barrier
        self._deviation = volatility * math.sqrt(past.duration)
        self._layer = volatility * math.sqrt(past.last_duration)
        self._sinks = past.sinks(_FINEST_AGE * past.last_duration, volatility, barrier)
        self._scales = 1 / (volatility * np.sqrt(self._sinks.ages))
        self._behind = 0.0
        self._behind = float(self.cdf(np.array([barrier]))[0])  # what the quadrature is off by

    def cdf(self, x: Floats) -> Floats:
        masses = []
        for some in np.array_split(x, 1 + len(x) // _CHUNK):
            checkpoint()
            sunk = ndtr((some[:, None] - self._sinks.positions) * self._scales) @ self._sinks.masses
            masses.append(self._heat.cdf(some, self._deviation) - sunk - self._behind)
        return np.concatenate(masses)

    def fit(self, reach: float, negligible: float) -> Measure:
        top = min(self._heat.measure.top + REACH * self._deviation, reach)
        return fitted(self.cdf, widening_edges(self._barrier, top, self._layer), negligible)
