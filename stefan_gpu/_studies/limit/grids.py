"""The nested time grids of the particle method: even ones, and ones graded to the loss."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._base.types import Floats
from ..._model.common import between_steps
from ..._model.common.tabulated import TimedCommon
from ..._model.laws import Law
from ..._model.problem import Problem, common_of, continuity_lifts, noise_of, time_grid, with_law

COARSEST_STEPS = 32  # With fewer, the changes between grids do not yet fall at their final rate.
# The corrected loss at the end of a step is ahead of the true one by a share of that step's loss.
# Shorter steps that follow make up for it, but at the horizon or a corner it would stay. So the
# steps of a stretch shrink to a tenth of their length, over about the last eighth of them.
_LAST_STEP, _TAPER = 0.1, 8


class Stretch(NamedTuple):
    """A part of a graded grid. The share of its steps that end by `start + offsets` is `shares`."""

    start: float
    end: float
    offsets: Floats
    shares: Floats
    steps: int  # that it has of the coarsest grid

    def times(self, steps: int) -> Floats:
        """The ends of its steps, if it has so many."""
        shares = np.arange(1, steps) / steps
        shares += (1 - _LAST_STEP) * shares**_TAPER * (1 - shares)
        return np.append(self.start + np.interp(shares, self.shares, self.offsets), self.end)


@dataclass(frozen=True)
class EvenGrids:
    """Grids with steps of one length. Every backend makes their paths at full speed."""

    problem: Problem
    coarsest_steps: int = COARSEST_STEPS

    def times(self, steps: int) -> Floats:
        return time_grid(self.problem.horizon, steps)

    def lifts(self, steps: int, is_corrected: bool) -> Floats | None:
        """What a trough or a shock within each step adds to the barrier, if there is any."""
        return continuity_lifts(self.problem, steps) if is_corrected else None


@dataclass(frozen=True)
class GradedGrids:
    """Grids whose steps are short where the loss needs them. Each has every time of the coarser.

    They may begin after the time 0, if nothing is lost until then. `first_law` is then the law of
    X_0 + Z + C at their first time.
    """

    problem: Problem
    stretches: tuple[Stretch, ...]
    first_law: Law | None = None

    @property
    def coarsest_steps(self) -> int:
        return sum(stretch.steps for stretch in self.stretches)

    def times(self, steps: int) -> Floats:
        finer = steps // self.coarsest_steps
        ends = [stretch.times(stretch.steps * finer) for stretch in self.stretches]
        return np.concatenate([[self.stretches[0].start], *ends])

    def lifts(self, steps: int, is_corrected: bool) -> Floats | None:
        """What a trough or a shock within each step adds to the barrier, if there is any."""
        noise, times = noise_of(self.problem), self.times(steps)
        outline, values = common_of(self.problem).outline()
        is_late = outline > times[0]
        points, first = np.unique(np.append(times, outline[is_late]), return_index=True)
        path = np.append(self._path(times), (values + noise.drift * outline)[is_late])[first]
        # The path is read on a clock that counts the steps, on which the grid is even.
        clock = np.interp(points, times, np.arange(steps + 1))
        on_the_clock = TimedCommon(None, clock, path - path[0], steps)
        raises = self._raises(steps, is_corrected)
        return between_steps.lifts(on_the_clock, steps, self._noises(steps), raises, noise.hurst)

    def problem_on(self, steps: int, is_corrected: bool) -> Problem:
        """The problem as a run with `Settings.times` takes it, from the grid's first time on.

        Its common path holds all that moves the barrier but the feedback: the given path, the
        drift and the continuity correction. The paths in float32 then hold noise alone, and keep
        their precision however far the drift has gone.
        """
        problem, times = self.problem, self.times(steps)
        path = self._path(times) - self._raises(steps, is_corrected)
        if (lifts := self.lifts(steps, is_corrected)) is not None:
            path -= lifts
        driver = replace(problem.driver, drift=0.0)  # type: ignore[type-var]
        horizon = float(times[-1] - times[0])
        problem = replace(problem, horizon=horizon, driver=driver, common=path - path[0])
        return problem if self.first_law is None else with_law(problem, self.first_law)

    def _path(self, times: Floats) -> Floats:
        """The common path plus the drift. A function may miss 0 at the time 0 by rounding."""
        path = common_of(self.problem).at(times) + noise_of(self.problem).drift * times
        return np.where(times > 0, path, 0.0)

    def _noises(self, steps: int) -> Floats:
        """The deviation of the driver over a step, at each time.

        It is that of the mean of the two steps that meet there. A later step that is much longer
        counts as only twice as long, since it must not deepen a shock that it follows.
        """
        noise, lengths = noise_of(self.problem), np.diff(self.times(steps))
        following = np.minimum(np.append(lengths[1:], lengths[-1]), 2 * lengths)
        return noise.deviation(1.0) * np.append(0.0, (lengths + following) / 2) ** noise.hurst

    def _raises(self, steps: int, is_corrected: bool) -> Floats:
        """The continuity correction at each time, which is beta(H) deviations of a step."""
        beta = noise_of(self.problem).continuity_shift(1.0, 1) if is_corrected else 0.0
        return beta * self._noises(steps)


Grids = EvenGrids | GradedGrids
