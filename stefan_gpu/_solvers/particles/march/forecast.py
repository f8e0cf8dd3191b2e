"""A march's guesses of the count. They change the cost, and never the answer."""

import math

import numpy as np

from ...._backends.job import Job
from ...._backends.window import Outcome, Windows
from ...._base.types import Counts, Floats
from ..history import History

# The count is guessed to go on at its recent rate, give or take these three.
_DOUBT = 0.25  # a share of that rate
_SIGMAS = 4.0  # standard deviations of a Poisson count
_MARGIN = 0.125  # steps' noise
# A window ends where the doubt has grown to this many steps' noise, since the points in a wider
# corridor would cost more than a new window.
_OPENING = 1.0
# Small systems get these counts at least.
_LEAST_MARGIN = 8.0
_LEAST_OPENING = 32.0

# With a common path, the count is guessed from its response to the path's falls.
_SAFETY = 1.5  # the factor on that response
_MEMORY = 0.7  # the share of it that is remembered from one window to the next
_BURST_OPENING = 3.0  # the corridor's height at which a window ends, in steps' noise
_MOST_GROWTH = 4  # of the response in one window, since a blow-up says nothing of later steps
_FINITE = 1e30  # stands in for the infinite count that moves the barrier where alpha is 0


class Forecast:
    """The count goes on at its recent rate."""

    def __init__(self, job: Job, history: History) -> None:
        self._job, self._history = job, history
        self.rate = np.zeros(job.replicates)  # absorptions a step

    def windows(self, last: int, longest: int) -> Windows:
        history, rate, noise = self._history, self.rate, self._job.noise_count
        opening = max(_OPENING * noise, _LEAST_OPENING)
        length = np.minimum(last + 1 - history.next, longest)
        length = np.minimum(length, 1 + opening / (_DOUBT * rate + 1e-9)).clip(0).astype(np.int64)
        expected = rate[:, None] * np.minimum(np.arange(1, length.max() + 1), length[:, None])
        doubt = _DOUBT * expected + self._scatter(expected)
        absorbed = history.absorbed[:, None]
        # The floor lags a step, as the explicit scheme's barrier does.
        low = absorbed + np.maximum(expected - doubt - rate[:, None], 0)
        high = np.minimum(absorbed + expected + doubt, history.particles)
        return history.windows(length, np.minimum(low, high), high)

    def _scatter(self, expected: Floats) -> Floats:
        return _SIGMAS * np.sqrt(expected) + max(_MARGIN * self._job.noise_count, _LEAST_MARGIN)

    def learn(self, outcome: Outcome) -> None:
        """From an outcome that the history has just entered."""
        history, recent = self._history, (outcome.resolved.astype(np.int64) + 1) // 2
        gained = history.absorbed - history.at(history.next - 1 - recent)
        np.divide(gained, recent, out=self.rate, where=recent > 0)


class BurstForecast(Forecast):
    """With a common path, losses come in bursts as it falls.

    The count is guessed to follow the exposure: how far the path has fallen since the window
    began, plus the particles' own spread. The floor needs no guess, as it moves with the path.
    """

    def __init__(self, job: Job, history: History, common: Floats) -> None:
        super().__init__(job, history)
        self._common, self._noise = common, math.sqrt(job.params.step_variance)
        step = np.hypot(self._noise, np.diff(common).std(axis=1))
        self._per_length = min(job.per_length, _FINITE)
        self._opening = np.maximum(_BURST_OPENING * step * self._per_length, _LEAST_OPENING)
        self._response = np.zeros(job.replicates)  # absorptions for each unit of exposure

    def _exposure(self, first: Counts, width: int) -> Floats:
        steps = np.minimum(first[:, None] + np.arange(-1, width), self._job.steps)
        path = np.take_along_axis(self._common, steps, axis=1)
        fallen = path[:, :1] - np.minimum.accumulate(path, axis=1)[:, 1:]
        return fallen + self._noise * np.sqrt(np.arange(1, width + 1)) / 2

    def windows(self, last: int, longest: int) -> Windows:
        history = self._history
        room = np.minimum(last + 1 - history.next, longest).clip(0)
        expected = _SAFETY * self._response[:, None] * self._exposure(history.next, int(room.max()))
        length = np.minimum(room, 1 + (expected < self._opening[:, None]).sum(axis=1))
        expected = np.take_along_axis(
            expected, np.minimum(np.arange(length.max()), length[:, None] - 1), axis=1
        )
        absorbed = history.absorbed[:, None]
        high = np.minimum(absorbed + expected + self._scatter(expected), history.particles)
        return history.windows(length, absorbed, high)

    def learn(self, outcome: Outcome) -> None:
        super().learn(outcome)
        windows, resolved = outcome.windows, outcome.resolved.astype(np.int64)
        exposure = self._exposure(windows.first.astype(np.int64), max(int(resolved.max()), 1))
        exposed = exposure[np.arange(len(resolved)), resolved - 1]
        seen = (self._history.absorbed - windows.absorbed) / exposed
        seen = np.minimum(seen, _MOST_GROWTH * (self._response + self._per_length))
        np.maximum(seen, _MEMORY * self._response, out=self._response, where=resolved > 0)


def forecast_for(job: Job, history: History) -> Forecast:
    if job.felt_common is None:
        return Forecast(job, history)
    return BurstForecast(job, history, job.felt_common)
