"""The rows of a text file or a sheet, checked against its header."""

import re
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._base.errors import FileError
from .._base.types import Floats, Mask
from . import cells, totals
from .delimiters import SPACES
from .layout import Layout
from .tables import Table
from .text import Text

_GLANCE = 200  # rows from which a column's kind is judged
_WHOLE = re.compile(r"-?\d*")


class TextTable(Table):
    def __init__(self, text: Text, wanted: Sequence[str], decimal: str | None) -> None:
        layout = Layout(text, wanted)
        self.name, self._decimal, self.numeric = text.name, decimal, layout.numeric
        self.headers, self.misaligned, self.width = layout.headers, layout.misaligned, layout.width
        self._shared_mark = cells.shared_mark([cell for row in layout.rows for cell in row.cells])
        mark = decimal or self._shared_mark or "."
        # pandas cannot use one sign as both the delimiter and the decimal mark.
        self._pandas_has_mark = mark != text.delimiter
        self._body = partial(text.body, layout.line, self.width)
        self._frame, self._lines = self._body(decimal=mark if self._pandas_has_mark else ".")
        if not any(map(self._is_parsed, self._frame)):
            self.keep(np.any([self._has_text(column) for column in self._frame], axis=0))
        self._check_widths(text)
        if totals.may_be_named_in(text.whole):
            self._check_labels()

    def keep(self, rows: Any) -> None:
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

    def _check_labels(self) -> None:
        for column in (column for column in self._frame if not self._is_parsed(column)):
            labels = self._texts(column)
            if (row := totals.named(labels)) is not None:
                raise FileError(
                    f"{self.place(row)}: {labels[row]!r} is no sample: remove that line"
                )

    def values(self, column: int) -> Floats:
        is_parsed = self._is_parsed(column) and self._pandas_has_mark
        values = self._frame[column].to_numpy(float, copy=True) if is_parsed else None
        if values is None or not np.isfinite(values).all():
            texts, lines = self.texts(column), self._lines.tolist()
            mark = self._decimal or cells.decimal_mark(texts, lines, self.name, self._shared_mark)
            values = cells.numbers(texts, lines, mark, self.name)
        self._check_sums(values, column)
        return values

    def _check_sums(self, values: Floats, column: int) -> None:
        if total := totals.summed(values, range(column), self._texts):
            row, label = total
            found = f"the label {label!r}" if label else "no label"
            raise FileError(
                f"{self.place(row)} has {found}, and the sum of other rows: remove that line"
            )

    @cached_property
    def _unparsed_frame(self) -> Any:
        """The rows as text, since parsing a number loses the zeros of 01022020 or 2019.10."""
        return self._body(dtype=str)[0]

    def texts(self, column: int) -> list[str]:
        if not self._is_parsed(column):
            return self._texts(column)
        texts = self._unparsed_frame[column].loc[self._frame.index].tolist()
        # A workbook's 2019.1 arrives as 20191e-1.
        return [
            str(float(x)) if x[-3:-1] == "e-" and x[:-3].isdigit() else x.strip() for x in texts
        ]

    def is_whole(self, column: int) -> bool:
        return all(map(_WHOLE.fullmatch, self._texts(column, slice(_GLANCE))))

    def missing(self, column: int) -> Mask:
        if self._is_parsed(column):
            return np.zeros(len(self._lines), bool)
        return self._where(cells.is_missing, column)

    def is_empty(self, column: int) -> bool:
        return not self._has_text(column).any()

    def is_readable(self, column: int) -> bool:
        texts = self._texts(column, slice(_GLANCE))
        return all(cells.looks_numeric(x) or not cells.looks_like_number(x) for x in texts)

    def hint(self, column: int) -> str:
        percent = any(text.endswith("%") for text in self._texts(column, slice(_GLANCE)))
        return " (values with % count as hundredths)" if percent else ""

    def place(self, row: int) -> str:
        return f"{self.name}, line {self._lines[row]}"
