"""Whether the grids of a convergence study can share the paths of a `Sampler`.

Shared paths are made on the finest grid and read off on the others, which takes most of the noise
out of the changes between grids. That is right for a function that samples its process exactly.
But one that steps an Euler scheme gives another process on each grid, and reading off would hide
that part of the error. The package cannot see which kind a function is, so it tests the losses.
"""

from collections.abc import Iterator
from dataclasses import replace

from .._base.progress import Meter, portion, silent
from .._model.problem import Problem, noise_of
from .._model.settings import Settings
from .._results import estimates
from .._results.estimates import Estimate
from .._results.studies import Study
from .session import Session

# One exact function in 1,000 loses its shared paths by chance, which costs only precision.
_TEST_CONFIDENCE = 0.999
_NOTE = (
    "The function's paths depend on the grid, as those of an Euler scheme do, so the grids cannot "
    "share them. Each grid has paths of its own, and the intervals include their noise."
)


class SampledGrids:
    """Runs the grids of a convergence study, and keeps what it finds out about the function."""

    def __init__(self, problem: Problem, runs: list[Settings]) -> None:
        """`runs` go from the coarsest grid to the finest, and are set to share their paths."""
        self._problem, self._runs = problem, runs
        self._hidden_error = 0.0, 0.0  # the least and the most that sharing may add to the limit
        self.notes: tuple[str, ...] = ()
        for run in runs:
            noise_of(problem).prepare(problem.horizon, run.steps)

    def studies(self, work: Session, replicates: int, confidence: float) -> Iterator[Study]:
        """Yield a study of each grid, on shared paths unless the coarsest grid rules them out."""

        def study(run: Settings, meter: Meter) -> Study:
            name = f"steps-{run.steps}" + (f"-of-{run.steps * run.stride}" * (run.stride > 1))
            series = work.series(self._problem, run, name)
            return work.note(series.study(range(replicates), confidence, meter))

        coarsest, count = self._runs[0], len(self._runs)
        shared = study(coarsest, portion(work.meter, 0, count))
        own = study(replace(coarsest, stride=1), silent)
        gaps, grain = own.final_losses - shared.final_losses, 1 / coarsest.particles
        test = estimates.mean(gaps, _TEST_CONFIDENCE, grain)
        if can_share := test.low <= 0 <= test.high:
            # An error of order 1, as Euler's is, has shrunk by the stride on the finest grid.
            gap, shrinkage = estimates.mean(gaps, confidence, grain), coarsest.stride - 1
            self._hidden_error = min(gap.low, 0) / shrinkage, max(gap.high, 0) / shrinkage
        else:
            self.notes = (_NOTE,)
        yield shared if can_share else own
        for index, run in enumerate(self._runs[1:], start=1):
            meter = portion(work.meter, index, count)
            yield study(run if can_share else replace(run, stride=1), meter)

    def widened(self, limit: Estimate) -> Estimate:
        """Allow for an error of the function's own that was too small for the test to see."""
        least, most = self._hidden_error
        return replace(limit, low=limit.low - most, high=limit.high - least)
