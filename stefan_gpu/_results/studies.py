"""The replicates of one run."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.types import Absorbed, Floats
from .._model import defaults
from .._model.problem import common_of, feedback_of, time_grid
from .._model.settings import Settings
from . import estimates, unseen
from .display import estimate_rows, html_table
from .estimates import Estimate
from .jumps import criticality
from .runs import HasSettings, Result

_NOTICEABLE = 0.05  # An error under this share of an interval's width does not change its coverage.
OF_SAMPLING_ALONE = "of sampling error alone: solve covers the mesh and finite n too"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study(Result, HasSettings):
    """Independent replicates of one run. `absorbed` has a row for each.

    `jump_times` and `jump_sizes` have each replicate's largest jump, or NaN. The intervals
    cover sampling error, and not the bias of a finite mesh or particle count: `solve` does.
    """

    _settings: Settings
    absorbed: Absorbed
    jump_times: Floats
    jump_sizes: Floats
    _undecided: int = 0  # replicates without a jump whose mesh was too coarse to tell
    confidence: float
    seconds: float  # spent on the replicates, summed over the workers

    @property
    def replicates(self) -> int:
        return len(self._own("absorbed"))

    @property
    def options(self) -> dict[str, Any]:
        """`simulate(study.problem, replicate=r, **study.options)` reruns replicate r."""
        return self._settings.options()

    @property
    def times(self) -> Floats:
        return time_grid(self.problem.horizon, self.steps)

    @property
    def losses(self) -> Floats:
        return self._own("absorbed") / self.particles

    @property
    def mean(self) -> Floats:
        return self._own("absorbed").sum(axis=0) / (self.particles * self.replicates)

    @property
    def stderr(self) -> Floats:
        if self.replicates == 1:
            return np.full(self.steps + 1, np.nan)
        return self._own("absorbed").std(axis=0, ddof=1) / (
            self.particles * math.sqrt(self.replicates)
        )

    def quantiles(self, levels: ArrayLike) -> Floats:
        """The replicates' quantiles at each time: a curve for each level."""
        checked = checks.between("levels", np.ravel(levels), 0, 1)
        curves = np.quantile(self._own("absorbed"), checked, axis=0) / self.particles
        return curves.reshape(*np.shape(levels), -1)

    @property
    def final_losses(self) -> Floats:
        return self._own("absorbed")[:, -1] / self.particles

    @property
    def final_loss(self) -> Estimate:
        found = self._sampled_loss
        if not self._settings.is_conditional or math.isnan(found.low):
            return found
        wider = self._for_the_limit(found, self.final_losses)
        table = unseen.table_error(self.problem, found.value)
        extremes = self._extreme_paths(found)
        if table + extremes > _NOTICEABLE * (found.high - found.low):
            wider = replace(wider, low=wider.low - table, high=wider.high + table + extremes)
        return estimates.within(wider, 0, 1)

    @property
    def _sampled_loss(self) -> Estimate:
        """With the interval that the replicates' spread gives."""
        losses, trials = self.final_losses, 1.0
        if not losses.any():
            # A first hit takes 1 / (1 - criticality) particles along at most, or else maybe all.
            gain = criticality(self.problem, feedback_of(self.problem).undelayed())
            trials = max(self.particles * (1 - gain), 1.0)
        return estimates.mean_share(losses, self.confidence, self.particles, trials)

    def _extreme_paths(self, found: Estimate) -> float:
        if not common_of(self.problem).is_random:
            return unseen.extreme_paths(self.problem, self.mean, self.particles * self.replicates)
        if estimates.is_rare(found.value, found.stderr):
            return unseen.extreme_paths(self.problem, self.mean, self.replicates, shared=True)
        return 0.0

    def _for_the_limit(self, found: Estimate, values: Floats) -> Estimate:
        """Conditional replicates stand for one limit, unless each has a common path of its own."""
        if not self._settings.is_conditional or common_of(self.problem).is_random:
            return found
        steps = np.rint(self.jump_times / self.problem.horizon * self.steps)
        steps[np.isnan(steps)] = self.steps + 1
        return unseen.over_the_jump_s_edge(found, values, steps, self.confidence)

    @property
    def blowup_probability(self) -> Estimate:
        blowups = int(np.isfinite(self.jump_times).sum())
        found = estimates.proportion(blowups, self.replicates, self.confidence)
        most = estimates.proportion(blowups + self._undecided, self.replicates, self.confidence)
        return replace(found, high=most.high)

    @property
    def jump_time(self) -> Estimate:
        """The mean over the replicates that blow up."""
        found = estimates.mean(self.jump_times, self.confidence, self.problem.horizon / self.steps)
        found = self._for_the_limit(found, self.jump_times)
        return estimates.within(found, 0, self.problem.horizon)

    @property
    def jump_size(self) -> Estimate:
        """The mean over the replicates that blow up."""
        found = estimates.mean(self.jump_sizes, self.confidence, 1 / self.particles)
        return estimates.within(self._for_the_limit(found, self.jump_sizes), 0, 1)

    def loss_quantile(self, level: float = defaults.TAIL) -> Estimate:
        """The final loss that this share of the replicates stays under: the value at risk."""
        return estimates.quantile(self.final_losses, self._level(level), self.confidence)

    def expected_shortfall(self, level: float = defaults.TAIL) -> Estimate:
        """The mean final loss of the worst 1 - `level` of the replicates."""
        return estimates.expected_shortfall(self.final_losses, self._level(level), self.confidence)

    def _level(self, level: float) -> float:
        level = checks.fraction("level", level)
        needed = math.ceil(1 / min(level, 1 - level) - checks.ROUNDING)
        if needed > self.replicates:
            warnings.warn(
                f"level={level:g} lies beyond all {self.replicates:,} replicates, so the value is "
                f"only their most extreme: go by its interval, or run over {needed:,} replicates",
                stacklevel=3,
            )
        return level

    def _tail(self) -> dict[str, Estimate]:
        losses, level = self.final_losses, defaults.TAIL
        return {
            f"loss_quantile_{level:g}": estimates.quantile(losses, level, self.confidence),
            f"expected_shortfall_{level:g}": estimates.expected_shortfall(
                losses, level, self.confidence
            ),
        }

    @property
    def estimates(self) -> dict[str, Estimate]:
        """With a random common path, the loss's tail is among them."""
        names = ("final_loss", "blowup_probability", "jump_time", "jump_size")
        found = {name: getattr(self, name) for name in names}
        return found | self._tail() if common_of(self.problem).is_random else found

    def __repr__(self) -> str:
        return (
            f"Study(final_loss={self.final_loss}, "
            f"blowup_probability={self.blowup_probability.value:.4g}, "
            f"alpha={self.problem.alpha:g}, replicates={self.replicates}, "
            f"particles={self.particles}, steps={self.steps}, sampling={self.sampling!r}, "
            f"seed={self.seed}, backend={self.backend!r})"
        )

    def __str__(self) -> str:
        return f"{self!r}\nThe interval is {OF_SAMPLING_ALONE}."

    def _repr_html_(self) -> str:
        rows = estimate_rows(self.estimates, f"{100 * self.confidence:g}%")
        options = ", ".join(f"{name}={value}" for name, value in self.options.items())
        caption = f"{self.replicates:,} replicates of {self.problem!r}"
        remarks = [f"{options}, on {self.backend}", f"The intervals are {OF_SAMPLING_ALONE}."]
        return html_table(caption, rows, [*remarks, *self.notes])
