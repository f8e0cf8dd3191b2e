"""The same conditional replicates on a ladder of nested grids, within a budget."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from ..._base import checks
from ..._base.progress import silent
from ..._base.types import Floats
from ..._model import overshoot
from ..._model.drivers import FractionalBrownian, can_bisect
from ..._model.problem import Problem, noise_of
from ..._model.settings import Settings
from ..._results.studies import Study
from ..session import Series, Session

RUNGS = 4  # Three changes between grids, so that one that is small by chance does not mislead.
FEWER = 4  # times fewer paths, with which the bias in their number is measured
# The points of paths that two cores make and integrate, by the way that they are made.
_POINTS_A_SECOND = {"bridge": 3e8, "bisection": 1.5e8, "circulant": 1e8}
_PATH_POINTS = 64  # Starting a path costs as much as so many of its points.
_LEAST_POINTS = 2**17  # A smaller replicate costs no less.


class Run(NamedTuple):
    """What tells one series of replicates from another."""

    paths: int
    steps: int
    stride: int = 1
    role: str = "rung"  # or "bulk", with another seed, or "plain", without the correction

    @property
    def points(self) -> int:
        return max(self.paths * (self.steps * self.stride + _PATH_POINTS), _LEAST_POINTS)


class Plan(NamedTuple):
    """The changes between grids are far less noisy than the losses (Giles's multilevel method).

    So the coarsest grid may get a `bulk` of independent replicates, which are cheap.
    """

    paths: int
    steps: int  # of the finest grid
    replicates: int
    bulk_paths: int = 0
    bulk_replicates: int = 0

    @property
    def draws(self) -> int:
        return max(self.paths * self.replicates, self.bulk_paths * self.bulk_replicates)


class Rung(NamedTuple):
    study: Study
    jumps: Floats  # the replicate, step and size of each


class Ladders:
    """Each replicate is solved and paid for once, whichever plan asks for it."""

    def __init__(
        self, problem: Problem, machine: Settings, budget: float, confidence: float, work: Session
    ) -> None:
        noise = noise_of(problem)
        if noise.uses_fft and can_bisect(noise.hurst):
            faster = FractionalBrownian(noise.hurst, noise.deviation(1.0), noise.drift, "bisection")
            problem = replace(problem, driver=faster)
        self.problem, self.confidence = problem, confidence
        self._machine, self._work, self._nests = machine, work, noise_of(problem).is_local
        self.is_corrected = overshoot.is_measured(noise.hurst)
        self.left = budget * _POINTS_A_SECOND[noise_of(problem).method]
        self.spent = 0.0
        self._series: dict[tuple[float, Run], Series] = {}  # by the horizon too
        self._paid: dict[tuple[float, Run], int] = {}  # replicates

    def _grids(self, plan: Plan) -> list[Run]:
        """From the coarsest to the finest. Paths that do not nest are read off the finest."""
        ratios = (2**rung for rung in reversed(range(RUNGS)))
        return [Run(plan.paths, plan.steps // r, 1 if self._nests else r) for r in ratios]

    def _fewer(self, plan: Plan) -> Run:
        return Run(plan.paths // FEWER, plan.steps)

    def _bulk(self, plan: Plan) -> Run:
        return Run(plan.bulk_paths, plan.steps >> RUNGS - 1, 1, "bulk")

    def _orders(self, plan: Plan) -> Iterator[tuple[Run, int]]:
        yield from ((run, plan.replicates) for run in (*self._grids(plan), self._fewer(plan)))
        yield self._bulk(plan), plan.bulk_replicates

    def price(self, plan: Plan, horizon: float | None = None) -> float:
        """Of what has not been solved yet, in points."""
        horizon = horizon or self.problem.horizon
        return sum(
            run.points * max(replicates - self._paid.get((horizon, run), 0), 0)
            for run, replicates in self._orders(plan)
        )

    def _settings(self, run: Run) -> Settings:
        seed = self._machine.seed
        return replace(
            self._machine,
            particles=run.paths,
            steps=run.steps,
            stride=run.stride,
            seed=checks.MAX_SEED - seed if run.role == "bulk" else seed,
            monitoring="continuous" if self.is_corrected and run.role != "plain" else "grid",
        )

    def _solved(self, problem: Problem, run: Run, replicates: int) -> Rung:
        key = problem.horizon, run
        if key not in self._series:
            name = f"{run.role}-{run.paths}x{run.steps}x{run.stride}-to-{problem.horizon!r}"
            self._series[key] = self._work.series(problem, self._settings(run), name)
        new = max(replicates - self._paid.get(key, 0), 0)
        self._paid[key] = self._paid.get(key, 0) + new
        self.left, self.spent = self.left - new * run.points, self.spent + new * run.points
        series = self._series[key]
        study = self._work.note(series.study(range(replicates), self.confidence, silent))
        return Rung(study, series.ledger.jumps(replicates))

    def climb(self, plan: Plan, problem: Problem | None = None) -> list[Rung]:
        """Of the problem, or of the same one on a shorter horizon."""
        problem = problem or self.problem
        return [self._solved(problem, run, plan.replicates) for run in self._grids(plan)]

    def with_fewer_paths(self, plan: Plan) -> Study:
        return self._solved(self.problem, self._fewer(plan), plan.replicates).study

    def bulk(self, plan: Plan) -> Study:
        return self._solved(self.problem, self._bulk(plan), plan.bulk_replicates).study

    def uncorrected(self, plan: Plan, rung: int) -> Study:
        """As a plain grid."""
        run = self._grids(plan)[rung]._replace(role="plain")
        return self._solved(self.problem, run, plan.replicates).study
