"""The rows of a text file or a sheet, checked against its header."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np

from .._base.errors import FileError
from .._base.types import Floats, Mask
from . import cells
from .delimiters import SPACES
from .layout import Layout
from .tables import Table
from .text import Text

_TOTALS = re.compile(
    r"(grand |sub)?(total|sum|summe|gesamt|insgesamt|totaal|totale|mean|average|median)s?"
    r"( ?[:(].*)?",
    re.IGNORECASE,
)
_WHOLE = re.compile(r"(.*\b)?((sub)?totals?|sum|all|overall|aggregate|combined)\b", re.IGNORECASE)
_FOOTER = 3  # rows at the end in which a total is looked for
_SUMS = 8  # the most rows whose labels are read because they equal the sum above them


class TextTable(Table):
    def __init__(self, text: Text, wanted: Sequence[str], decimal: str | None) -> None:
        layout = Layout(text, wanted)
        self.name, self._decimal, self.numeric = text.name, decimal, layout.numeric
        self.headers, self.misaligned, self.width = layout.headers, layout.misaligned, layout.width
        sample = [cell for row in layout.sample for cell in row.cells if cells.looks_numeric(cell)]
        self._sample, mark = sample, decimal or "."
        with suppress(FileError):  # Then each column is judged on its own.
            mark = decimal or cells.decimal_mark(sample, [0] * len(sample), self.name)
        self._frame, self._lines = text.body(
            layout.line, self.width, "." if mark == text.delimiter else mark
        )
        if not any(map(self._is_parsed, self._frame)):
            self._keep(np.any([self._has_text(column) for column in self._frame], axis=0))
        self._check_widths(text)
        self._check_totals()

    def _keep(self, rows: Any) -> None:
        self._frame, self._lines = self._frame[rows], self._lines[rows]

    def _is_parsed(self, column: int) -> bool:
        return column in self._frame and self._frame[column].dtype.kind in "fiu"

    def _texts(self, column: int, rows: Any = slice(None)) -> list[str]:
        if column not in self._frame:
            return [""] * len(self._lines[rows])
        return [str(cell).strip() for cell in self._frame[column].iloc[rows].tolist()]

    def _where(self, test: Callable[[str], bool], column: int) -> Mask:
        return np.array(list(map(test, self._texts(column))), bool)

    def _has_text(self, column: int) -> Mask:
        return self._where(bool, column)

    def _check_widths(self, text: Text) -> None:
        """A row may lack cells only if each numeric column still has its number."""
        suspects = np.zeros(len(self._lines), bool)
        for column in self._frame.columns[self.width :]:
            suspects |= self._has_text(column)
        too_long = suspects.copy()
        unparsed = [column for column in self.numeric if not self._is_parsed(column)]
        for column in unparsed:
            suspects |= ~self._where(cells.looks_like_data, column)
        if unparsed and text.delimiter == SPACES:  # Short rows may have slid to the left.
            suspects |= ~self._has_text(self.width - 1)
        rows = np.flatnonzero(suspects).tolist()
        counts = text.cell_counts(self._lines[rows]) if rows else []
        for row, count in zip(rows, counts, strict=True):
            if (
                too_long[row]
                or count <= self.numeric[-1]
                or (text.delimiter == SPACES and count < self.width)
            ):
                cause = "an empty cell, or a remark that needs a # before it"
                if too_long[row]:
                    cause = "a stray separator or a decimal comma"
                raise FileError(
                    f"{self.place(row)} has {count} {'cell' if count == 1 else 'cells'} where "
                    f"others have {self.width}: look for {cause}"
                )

    def _check_totals(self) -> None:
        rows = list(range(max(len(self._lines) - _FOOTER, 1), len(self._lines)))
        for column in self._frame:
            for row, label in zip(rows, self._texts(column, rows), strict=True):
                if _TOTALS.fullmatch(label) and label not in self._texts(column, slice(rows[0])):
                    raise FileError(f"{self.place(row)}: {label!r} is no sample: remove that line")

    def values(self, column: int) -> Floats:
        values = self._frame[column].to_numpy(float, copy=True) if self._is_parsed(column) else None
        if values is None or not np.isfinite(values).all():
            texts, lines = self._texts(column), self._lines.tolist()
            values = cells.numbers(
                texts, lines, self._decimal or self._mark(texts, lines), self.name
            )
        self._check_sums(values, column)
        return values

    def _check_sums(self, values: Floats, column: int) -> None:
        """A sum of the rows above it may be chance, but not with no label or one like "All"."""
        with np.errstate(over="ignore"):
            is_sum = np.isclose(values[2:], values.cumsum()[1:-1], rtol=1e-3, atol=0)
        rows = np.flatnonzero(is_sum & (values[2:] != 0)) + 2
        for row, other in product(rows[-_SUMS:].tolist(), range(column)):
            *above, label = self._texts(other, slice(row + 1))
            if _WHOLE.match(label) or (all(above) and not label):
                found = f"the label {label!r}" if label else "no label"
                raise FileError(
                    f"{self.place(row)} has {found}, and the sum of the rows above: "
                    "remove that line"
                )

    def skip_missing(self, columns: Sequence[int]) -> int:
        lacking = np.zeros(len(self._lines), bool)
        for column in columns:
            if not self._is_parsed(column):
                lacking |= self._where(cells.is_missing, column)
        self._keep(~lacking)
        return int(lacking.sum())

    def is_empty(self, column: int) -> bool:
        return not self._has_text(column).any()

    def is_measured(self, column: int) -> bool:
        return all(re.match(r"\W{0,2}\d", text) for text in self._texts(column, slice(200)))

    def hint(self, column: int) -> str:
        percent = any(text.endswith("%") for text in self._texts(column, slice(200)))
        return " (values with % count as hundredths)" if percent else ""

    def _mark(self, texts: list[str], lines: list[int]) -> str:
        try:
            return cells.decimal_mark(texts, lines, self.name)
        except FileError:  # The other columns may settle it.
            return cells.decimal_mark(
                texts + self._sample, lines + [0] * len(self._sample), self.name
            )

    def place(self, row: int) -> str:
        return f"{self.name}, line {self._lines[row]}"
