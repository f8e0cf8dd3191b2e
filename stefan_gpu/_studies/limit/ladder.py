"""The same conditional replicates on a ladder of nested grids, within a budget."""

from dataclasses import replace
from typing import NamedTuple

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
_LEAST_POINTS = 2**19  # A smaller replicate costs no less.


class Plan(NamedTuple):
    paths: int
    steps: int  # of the finest grid
    replicates: int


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
            bisected = FractionalBrownian(
                noise.hurst, noise.deviation(1.0), noise.drift, "bisection"
            )
            problem = replace(problem, driver=bisected)
        self.problem, self.confidence, self._work = problem, confidence, work
        self.is_corrected = overshoot.is_measured(noise.hurst)
        monitoring = "continuous" if self.is_corrected else "grid"
        self._machine = replace(machine, monitoring=monitoring)
        self.left = budget * _POINTS_A_SECOND[noise_of(problem).method]
        self._series: dict[str, Series] = {}
        self._paid: dict[str, int] = {}  # replicates

    def _grids(self, plan: Plan) -> list[Settings]:
        """From the coarsest to the finest. Paths that do not nest are read off the finest."""
        nests, grids = noise_of(self.problem).is_local, []
        for coarsening in (2**rung for rung in reversed(range(RUNGS))):
            steps, stride = plan.steps // coarsening, 1 if nests else coarsening
            grids.append(replace(self._machine, particles=plan.paths, steps=steps, stride=stride))
        return grids

    def _fewer(self, plan: Plan) -> Settings:
        return replace(self._grids(plan)[-1], particles=plan.paths // FEWER)

    def _name(self, problem: Problem, settings: Settings) -> str:
        sizes = f"{settings.particles}x{settings.steps}x{settings.stride}"
        return f"{settings.monitoring}-{sizes}-to-{problem.horizon:.17g}"

    def _price(self, problem: Problem, settings: Settings, replicates: int) -> float:
        new = max(replicates - self._paid.get(self._name(problem, settings), 0), 0)
        return new * max(settings.particles * settings.steps * settings.stride, _LEAST_POINTS)

    def affords(self, plan: Plan, problem: Problem | None = None) -> bool:
        runs = [*self._grids(plan), self._fewer(plan)]
        prices = (self._price(problem or self.problem, run, plan.replicates) for run in runs)
        return sum(prices) <= self.left

    def _rung(self, problem: Problem, settings: Settings, replicates: int) -> Rung:
        name = self._name(problem, settings)
        self.left -= self._price(problem, settings, replicates)
        self._paid[name] = max(self._paid.get(name, 0), replicates)
        if name not in self._series:
            self._series[name] = self._work.series(problem, settings, name)
        series = self._series[name]
        study = self._work.note(series.study(range(replicates), self.confidence, silent))
        return Rung(study, series.ledger.jumps(replicates))

    def climb(self, plan: Plan, problem: Problem | None = None) -> list[Rung]:
        """Of the problem, or of the same one on a shorter horizon."""
        return [
            self._rung(problem or self.problem, run, plan.replicates) for run in self._grids(plan)
        ]

    def with_fewer_paths(self, plan: Plan) -> Study:
        return self._rung(self.problem, self._fewer(plan), plan.replicates).study

    def uncorrected(self, plan: Plan) -> Study:
        """On the finest grid but one, as a plain grid."""
        settings = replace(self._grids(plan)[-2], monitoring="grid")
        return self._rung(self.problem, settings, plan.replicates).study
