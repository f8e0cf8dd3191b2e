"""The part of the barrier that does not depend on the loss: minus the drift and C."""

import numpy as np

from ..._base.types import Floats
from ..._model.common.kinds import Common
from . import polynomials
from .panels import DEGREE, INTERPOLATOR, Panel

_THINNING = 3  # A thinned path needs twice the marches, so it keeps fewer kinks than the most.


class Path:
    """A corner that stands out by more than `roughness` is a kink, at which a panel ends.

    A path with more than `most_kinks` is thinned, and is then off by `error` at most.
    """

    def __init__(self, common: Common, drift: float, roughness: float, most_kinks: int) -> None:
        self._drift, self._at = drift, common.at
        self.error = self.lift = 0.0
        self._times, self._values = times, values = common.outline()
        self.kinks = _kinks(times, values, roughness) if common.is_linear_between else []
        if len(self.kinks) > most_kinks:
            self._times = np.linspace(0.0, common.horizon, most_kinks // _THINNING + 2)
            self._values = np.interp(self._times, times, values)
            self._at = lambda times: np.interp(times, self._times, self._values)
            self.error = float(np.abs(self._at(times) - values).max())
            self.kinks = self._times[1:-1].tolist()
        self.highest = float((-values - drift * times).max()) + 2 * self.error

    def __call__(self, times: Floats) -> Floats:
        return self.lift - self._at(times) - self._drift * times

    def misfit(self, start: float, panel: Panel, at_nodes: Floats) -> float:
        """How far the path strays from the panel's polynomial, also between the nodes."""
        coefficients = at_nodes @ INTERPOLATOR
        first = np.searchsorted(self._times, start, side="right")
        inside = slice(first, np.searchsorted(self._times, start + panel.duration))
        misfit = float(polynomials.tail(coefficients))
        if len(times := self._times[inside]):
            known = self.lift - self._values[inside] - self._drift * times
            found = polynomials.basis(panel.place(times - start), DEGREE) @ coefficients
            misfit = max(misfit, float(np.abs(found - known).max()))
        return misfit


def _kinks(times: Floats, values: Floats, roughness: float) -> list[float]:
    share = (times[1:-1] - times[:-2]) / (times[2:] - times[:-2])
    chords = values[:-2] + share * (values[2:] - values[:-2])
    return times[1:-1][np.abs(values[1:-1] - chords) > roughness].tolist()
