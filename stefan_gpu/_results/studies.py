"""The replicates of one run."""

import math
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.types import Absorbed, Floats
from .._model import defaults
from .._model.problem import common_of, time_grid
from .._model.settings import Settings
from . import estimates
from .display import html_table
from .estimates import Estimate
from .jumps import criticality
from .runs import HasSettings, Result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study(Result, HasSettings):
    """Independent replicates of one run. `absorbed` has a row for each.

    `jump_times` and `jump_sizes` have each replicate's largest jump, or NaN. The intervals
    cover sampling error, and not the bias of a finite mesh or particle count.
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
        losses, trials = self.final_losses, 1.0
        if not losses.any():
            # A first hit takes 1 / (1 - criticality) particles along at most, or else maybe all.
            trials = max(self.particles * (1 - criticality(self.problem)), 1.0)
        return estimates.mean_share(losses, self.confidence, self.particles, trials)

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
        return estimates.within(found, 0, self.problem.horizon)

    @property
    def jump_size(self) -> Estimate:
        """The mean over the replicates that blow up."""
        return estimates.within(
            estimates.mean(self.jump_sizes, self.confidence, 1 / self.particles), 0, 1
        )

    def loss_quantile(self, level: float = defaults.TAIL) -> Estimate:
        """The final loss that this share of the replicates stays under: the value at risk."""
        return estimates.quantile(
            self.final_losses, checks.fraction("level", level), self.confidence
        )

    def expected_shortfall(self, level: float = defaults.TAIL) -> Estimate:
        """The mean final loss of the worst 1 - `level` of the replicates."""
        return estimates.expected_shortfall(
            self.final_losses, checks.fraction("level", level), self.confidence
        )

    def _tail(self) -> dict[str, Estimate]:
        return {
            f"{name}_{defaults.TAIL:g}": getattr(self, name)()
            for name in ("loss_quantile", "expected_shortfall")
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

    def _repr_html_(self) -> str:
        level = f"{100 * self.confidence:g}%"
        rows = [["", "value", "standard error", f"{level} low", f"{level} high"]]
        for name, found in self.estimates.items():
            rows.append([name, *("-" if math.isnan(x) else f"{x:.6g}" for x in astuple(found))])
        options = ", ".join(f"{name}={value}" for name, value in self.options.items())
        caption = f"{self.replicates:,} replicates of {self.problem!r}"
        return html_table(caption, rows, [f"{options}, on {self.backend}", *self.notes])
