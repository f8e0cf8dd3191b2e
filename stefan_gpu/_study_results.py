"""What the studies return."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _checks, _estimates
from ._errors import ParameterError
from ._estimates import Estimate
from ._jumps import time_grid
from ._quantiles import Floats
from ._results import HasSettings, Result
from ._settings import Settings


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study(Result, HasSettings):
    """Independent replicates of one run. `absorbed` has a row for each.

    `jump_times` and `jump_sizes` have each replicate's largest jump, or NaN. The intervals
    cover sampling error, and not the bias of a finite mesh or particle count.
    """

    _settings: Settings
    absorbed: NDArray[np.int64]
    jump_times: Floats
    jump_sizes: Floats
    confidence: float
    seconds: float  # spent on the replicates, summed over the workers

    @property
    def replicates(self) -> int:
        return len(self.absorbed)

    @property
    def options(self) -> dict[str, Any]:
        """`simulate(study.problem, replicate=r, **study.options)` reruns replicate r."""
        return self._settings.options()

    @cached_property
    def times(self) -> Floats:
        return time_grid(self.problem.horizon, self.steps)

    @cached_property
    def losses(self) -> Floats:
        return self.absorbed / self.particles

    @cached_property
    def mean(self) -> Floats:
        return self.absorbed.sum(axis=0) / (self.particles * self.replicates)

    @cached_property
    def stderr(self) -> Floats:
        if self.replicates == 1:
            return np.full(self.steps + 1, np.nan)
        return self.absorbed.std(axis=0, ddof=1) / (self.particles * math.sqrt(self.replicates))

    def quantiles(self, levels: ArrayLike) -> Floats:
        """The replicates' quantiles at each time: a curve for each level."""
        checked = _checks.vector("levels", np.ravel(levels))
        if checked.min() < 0 or checked.max() > 1:
            raise ParameterError(f"levels must lie in [0, 1], got {_checks.shown(levels)}")
        curves = np.quantile(self.absorbed, checked, axis=0) / self.particles
        return curves.reshape(*np.shape(levels), -1)

    @property
    def final_losses(self) -> Floats:
        return self.absorbed[:, -1] / self.particles

    @property
    def final_loss(self) -> Estimate:
        return _estimates.mean(self.final_losses, self.confidence)

    @property
    def blowup_probability(self) -> Estimate:
        blowups = int(np.isfinite(self.jump_times).sum())
        return _estimates.proportion(blowups, self.replicates, self.confidence)

    @property
    def jump_time(self) -> Estimate:
        """The mean over the replicates that blow up."""
        return _estimates.mean(self.jump_times, self.confidence)

    @property
    def jump_size(self) -> Estimate:
        """The mean over the replicates that blow up."""
        return _estimates.mean(self.jump_sizes, self.confidence)

    @property
    def estimates(self) -> dict[str, Estimate]:
        names = ("final_loss", "blowup_probability", "jump_time", "jump_size")
        return {name: getattr(self, name) for name in names}

    def __repr__(self) -> str:
        return (
            f"Study(final_loss={self.final_loss}, "
            f"blowup_probability={self.blowup_probability.value:.4g}, "
            f"alpha={self.problem.alpha:g}, replicates={self.replicates}, "
            f"particles={self.particles}, steps={self.steps}, sampling={self.sampling!r}, "
            f"seed={self.seed}, backend={self.backend!r})"
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Report(Result):
    """What a study of many runs found. Printing it shows its table.

    `kind` names the function that made it, and `options` that function's arguments.
    `table` maps column names to arrays, and `curves` maps labels to loss curves on even
    grids from 0 to the horizon.
    """

    kind: str
    options: dict[str, Any]
    backend: str
    table: dict[str, NDArray[Any]]
    estimates: dict[str, Estimate] = field(default_factory=dict)
    curves: dict[str, Floats] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def seed(self) -> int:
        return int(self.options["seed"])

    def __repr__(self) -> str:
        rows = len(next(iter(self.table.values())))
        found = "".join(f"{name}={estimate}, " for name, estimate in self.estimates.items())
        return (
            f"Report({self.kind!r}, {rows} rows, {found}seed={self.seed}, backend={self.backend!r})"
        )

    def __str__(self) -> str:
        columns = [
            [name, *_cells(self.table, name)]
            for name in self.table
            if not name.endswith(("_low", "_high"))
        ]
        padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
        lines = ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]
        found = [f"{name}: {estimate}" for name, estimate in self.estimates.items()]
        return "\n".join([*lines, *found, *self.notes])


def _cells(table: dict[str, NDArray[Any]], name: str) -> list[str]:
    """A column as text, each value with half its interval's width or else its ends."""
    if table[name].dtype.kind != "f":
        return [str(value) for value in table[name]]
    cells = []
    unknown = np.full(len(table[name]), np.nan)
    lows, highs = (table.get(f"{name}_{end}", unknown) for end in ("low", "high"))
    for value, low, high in zip(table[name], lows, highs, strict=True):
        if math.isnan(low):
            cells.append("-" if math.isnan(value) else f"{value:.5g}")
        elif math.isclose(high - value, value - low, rel_tol=1e-6, abs_tol=1e-15):
            cells.append(f"{value:.5g} +- {high - value:.2g}")
        else:
            cells.append(f"{value:.4g} [{low:.3g}, {high:.3g}]")
    return cells


def table_of(rows: list[dict[str, Any]]) -> dict[str, NDArray[Any]]:
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


class Validation(Report):
    """Particles against the tree. It is true if every gap is within its tolerance."""

    @property
    def passed(self) -> bool:
        return bool(self.table["passed"].all())

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        failed = self.table["quantity"][~self.table["passed"]].tolist()
        verdict = f"failed={failed}" if failed else "passed=True"
        return f"Validation({verdict}, seed={self.seed}, backend={self.backend!r})"
