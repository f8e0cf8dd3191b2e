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

    @property
    def seed(self) -> int:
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
