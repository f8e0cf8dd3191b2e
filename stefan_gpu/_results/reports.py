"""What a study of many runs returns."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.types import Floats
from .display import html_table
from .estimates import Estimate
from .runs import Result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Report(Result):
    """The findings of a study that compares several settings. Printing it shows its table.

    `sweep`, `convergence_study`, `variance_study` and `critical_alpha` each return a report, and
    each describes its own columns and estimates.

    Attributes
    ----------
    problem : Problem
        The problem that was studied.
    kind : str
        The name of the function that made the report.
    options : dict
        The arguments of that function which decide the result.
    backend : str
        The backend that computed the result.
    table : dict of str to numpy.ndarray
        The columns of the table. If a column ``name`` has intervals, their ends are in the columns
        ``name_low`` and ``name_high``.
    estimates : dict of str to Estimate
        The findings that concern the whole table, such as a fitted order of convergence.
    curves : dict of str to numpy.ndarray
        Loss curves by label, each on an even grid from 0 to the horizon.
    notes : tuple of str
        Warnings about the accuracy of this result. Read them before you rely on it.
    version : str
        The version of stefan-gpu that computed the result.

    See Also
    --------
    Study : The replicates of a single setting.
    Validation : The report of `validate`.

    Examples
    --------
    >>> import stefan_gpu as sg
    >>> problem = sg.Problem(alpha=0.1, initial=1.0, horizon=1.0)
    >>> report = sg.sweep(problem, 8, particles=1000, steps=100, alpha=[0, 0.2], seed=1)
    >>> report.table["final_loss"].round(2)
    array([0.29, 0.31])
    """

    kind: str
    options: dict[str, Any]
    backend: str
    table: dict[str, NDArray[Any]]
    estimates: dict[str, Estimate] = field(default_factory=dict)
    curves: dict[str, Floats] = field(default_factory=dict)

    @property
    def seed(self) -> int:
        """The seed that was used, as an integer."""
        return int(self.options["seed"])

    def __repr__(self) -> str:
        rows = len(next(iter(self.table.values())))
        found = "".join(f"{name}={estimate}, " for name, estimate in self.estimates.items())
        return (
            f"Report({self.kind!r}, {rows} rows, {found}seed={self.seed}, backend={self.backend!r})"
        )

    def _columns(self) -> list[list[str]]:
        shown = [name for name in self.table if not name.endswith(("_low", "_high"))]
        return [[name, *_cells(self._own("table"), name)] for name in shown]

    def _remarks(self) -> list[str]:
        return [*(f"{name}: {estimate}" for name, estimate in self.estimates.items()), *self.notes]

    def __str__(self) -> str:
        padded = [[x.ljust(max(map(len, column))) for x in column] for column in self._columns()]
        lines = ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]
        return "\n".join([*lines, *self._remarks()])

    def _repr_html_(self) -> str:
        caption = f"{self.kind} of {self.problem!r}, seed {self.seed}, on {self.backend}"
        return html_table(caption, list(zip(*self._columns(), strict=True)), self._remarks())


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
    """A comparison of particles with the Donsker tree, as returned by `validate`.

    It is a `Report` whose table has a row for each quantity that was compared. It is true if the
    comparison passed, so it can be used in an ``assert``.

    See Also
    --------
    validate : Make the comparison, and describe the table.
    Report : The attributes that a validation shares with other reports.

    Examples
    --------
    >>> import stefan_gpu as sg
    >>> problem = sg.Problem(alpha=0.1, initial=1.0, horizon=1.0)
    >>> check = sg.validate(problem, 8, particles=1024, steps=64, seed=1)
    >>> assert check
    >>> check.table["quantity"].tolist()
    ['final_loss', 'levy_distance']
    """

    @property
    def passed(self) -> bool:
        """Whether every gap between the two solvers is within its tolerance."""
        return bool(self.table["passed"].all())

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        failed = self.table["quantity"][~self.table["passed"]].tolist()
        verdict = f"failed={failed}" if failed else "passed=True"
        return f"Validation({verdict}, seed={self.seed}, backend={self.backend!r})"
