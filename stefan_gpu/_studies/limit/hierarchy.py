"""Solves the same conditional replicates on a hierarchy of nested grids, and counts the work."""

import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ..._base import checks
from ..._base.progress import silent
from ..._base.types import Floats
from ..._model import bounds, overshoot
from ..._model.drivers import FractionalBrownian, can_bisect
from ..._model.problem import Problem, noise_of
from ..._model.settings import Settings
from ..._results.studies import Study
from ..session import Series, Session
from . import costs, grading
from .corners import find_corners
from .grids import EvenGrids, Grids

LEVELS = 4  # They give three changes, so that one that is small by chance does not mislead.
FEWER_PATHS = 4  # The bias in the number of paths is measured with so many times fewer.
# The survey only places the steps, for which a loss that is good to about 1% is enough.
_SURVEY_PATHS, _SURVEY_REPLICATES = 2**10, 4

# The roles of a series. They begin the names of its folders, which earlier releases wrote too.
_NESTED = "rung"  # one level of the hierarchy
_COARSE_SAMPLES = "bulk"  # independent replicates of the coarsest level, from another seed
_UNCORRECTED = "plain"  # a level without the continuity correction
_SURVEY = "survey"


class Plan(NamedTuple):
    """The sizes of one attempt at the limit.

    The changes between grids are far less noisy than the losses. So, as in Giles's multilevel
    method, the coarsest grid may get many independent samples of its own, which are cheap.
    """

    paths: int
    steps: int  # of the finest grid
    replicates: int
    coarse_paths: int = 0
    coarse_replicates: int = 0

    @property
    def draws(self) -> int:
        """The number of independent paths that the estimate has seen."""
        return max(self.paths * self.replicates, self.coarse_paths * self.coarse_replicates)


class Level(NamedTuple):
    """The replicates on one grid. The study's own `times` are even, whatever the grid is."""

    study: Study
    times: Floats
    jumps: Floats  # a row for each jump, with its replicate, its step and its size


class _SeriesKey(NamedTuple):
    """What tells one series of replicates from another."""

    role: str
    paths: int
    steps: int
    stride: int = 1


class Hierarchy:
    """Surveys a problem, chooses its grids, and solves plans on them.

    Each replicate is solved and paid for once, whichever plan asks for it. `spent` is the work so
    far, in the units of `budget`. `least_loss` and `most_loss` are bounds on the final loss.
    """

    def __init__(
        self, problem: Problem, machine: Settings, confidence: float, work: Session
    ) -> None:
        self.problem, self.confidence = _with_fastest_paths(problem), confidence
        self.is_corrected = overshoot.is_measured(noise_of(problem).hurst)
        self.spent = 0.0
        self._machine, self._work = machine, work
        self._series: dict[_SeriesKey, Series] = {}
        self._paid_replicates: dict[_SeriesKey, int] = {}

        corners = find_corners(problem)
        survey = grading.survey_grids(self.problem, corners)
        self.grids: Grids = survey
        key = _SeriesKey(_SURVEY, _SURVEY_PATHS, survey.coarsest_steps)
        surveyed = self._solved(key, _SURVEY_REPLICATES)
        # The lower bound shows when a loss happens that is too rare for the survey to draw.
        least = bounds.least_losses(problem, surveyed.times[1:])
        loss = np.maximum(surveyed.study.mean, np.append(0.0, least))
        self.grids = grading.chosen_grids(survey, corners, loss, self.is_corrected)
        self._swept_steps = cache(
            partial(costs.swept_steps, self.grids, times=surveyed.times, loss=loss)
        )
        self.least_loss = float(least[-1])
        self.most_loss = bounds.most_loss(problem, surveyed.times)

    def levels(self, plan: Plan) -> list[Level]:
        """The plan's replicates on each grid, from the coarsest to the finest."""
        return [self._solved(key, plan.replicates) for key in self._level_keys(plan)]

    def with_fewer_paths(self, plan: Plan) -> Study:
        return self._solved(self._fewer_paths_key(plan), plan.replicates).study

    def coarse_samples(self, plan: Plan) -> Study:
        return self._solved(self._coarse_samples_key(plan), plan.coarse_replicates).study

    def uncorrected(self, plan: Plan, level: int) -> Study:
        """The replicates of one level, without the continuity correction."""
        key = self._level_keys(plan)[level]._replace(role=_UNCORRECTED)
        return self._solved(key, plan.replicates).study

    def price(self, plan: Plan) -> float:
        """The work that the plan would add to `spent`."""
        return sum(self._price(key, replicates) for key, replicates in self._orders(plan))

    def _orders(self, plan: Plan) -> Iterator[tuple[_SeriesKey, int]]:
        for key in (*self._level_keys(plan), self._fewer_paths_key(plan)):
            yield key, plan.replicates
        yield self._coarse_samples_key(plan), plan.coarse_replicates

    def _level_keys(self, plan: Plan) -> list[_SeriesKey]:
        """Paths from a circulant embedding do not nest, so they are read off the finest grid."""
        nests = noise_of(self.problem).is_local or not isinstance(self.grids, EvenGrids)
        ratios = (2**level for level in reversed(range(LEVELS)))
        return [
            _SeriesKey(_NESTED, plan.paths, plan.steps // ratio, 1 if nests else ratio)
            for ratio in ratios
        ]

    def _fewer_paths_key(self, plan: Plan) -> _SeriesKey:
        return _SeriesKey(_NESTED, plan.paths // FEWER_PATHS, plan.steps)

    def _coarse_samples_key(self, plan: Plan) -> _SeriesKey:
        return _SeriesKey(_COARSE_SAMPLES, plan.coarse_paths, plan.steps // 2 ** (LEVELS - 1))

    def _price(self, key: _SeriesKey, replicates: int) -> float:
        unpaid = replicates - self._paid_replicates.get(key, 0)
        if unpaid <= 0:
            return 0.0
        swept = 0.0 if key.role == _SURVEY else self._swept_steps(key.steps)
        work = unpaid * costs.of_replicate(self.grids, key.paths, key.steps * key.stride, swept)
        return work if key in self._series else work + costs.of_setup(self.grids, key.steps)

    def _solved(self, key: _SeriesKey, replicates: int) -> Level:
        self.spent += self._price(key, replicates)
        self._paid_replicates[key] = max(self._paid_replicates.get(key, 0), replicates)
        if key not in self._series:
            self._series[key] = self._new_series(key)
        series = self._series[key]
        study = self._work.note(series.study(range(replicates), self.confidence, silent))
        return Level(study, self.grids.times(key.steps), series.ledger.jumps(replicates))

    def _new_series(self, key: _SeriesKey) -> Series:
        seed, is_corrected = self._machine.seed, self.is_corrected and key.role != _UNCORRECTED
        settings = replace(
            self._machine,
            particles=key.paths,
            steps=key.steps,
            stride=key.stride,
            seed=checks.MAX_SEED - seed if key.role == _COARSE_SAMPLES else seed,
        )
        name = f"{key.role}-{key.paths}x{key.steps}x{key.stride}"
        if isinstance(self.grids, EvenGrids):
            settings = replace(settings, monitoring="continuous" if is_corrected else "grid")
            return self._work.series(self.problem, settings, f"{name}-to-{self.problem.horizon!r}")
        times, problem = self.grids.times(key.steps), self.grids.problem_on(key.steps, is_corrected)
        # Another machine may round the times differently. It then starts a series of its own.
        checksum = zlib.crc32(times.tobytes() + problem.common.tobytes())
        settings = replace(settings, monitoring="grid", times=tuple((times - times[0]).tolist()))
        return self._work.series(problem, settings, f"{name}-graded-{checksum:08x}")


def _with_fastest_paths(problem: Problem) -> Problem:
    """The same problem with bisected paths, if its Hurst index allows them."""
    noise = noise_of(problem)
    if not (noise.uses_fft and can_bisect(noise.hurst)):
        return problem
    driver = FractionalBrownian(noise.hurst, noise.deviation(1.0), noise.drift, "bisection")
    return replace(problem, driver=driver)
