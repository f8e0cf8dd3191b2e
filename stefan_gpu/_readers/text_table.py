"""Finds the header, the data and the numeric columns among a text file's rows."""

import re
import statistics
from collections.abc import Sequence

from .._base.errors import FileError
from .._base.types import Floats
from . import cells
from .tables import Table
from .text import Row

_TOTALS = re.compile(r"(grand |sub)?(total|sum|summe|mean|average|median)s?:?", re.IGNORECASE)


def _cell(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


class TextTable(Table):
    def __init__(
        self, rows: list[Row], wanted: Sequence[str], decimal: str | None, name: str
    ) -> None:
        self.name, self._decimal = name, decimal
        data = [row for row in rows if not row.comment]
        numbered = [row for row in data[:2000] if any(map(cells.looks_numeric, row.cells))]
        body = numbered[len(numbered) // 2 :]
        self.width = max((len(row.cells) for row in body), default=0)
        self.numeric = [
            column
            for column in range(self.width)
            if 2 * sum(cells.looks_numeric(_cell(row, column)) for row in body) >= len(body)
        ]
        if not self.numeric:
            raise FileError(f"{name} has no column of numbers: pass samples, or x and a density")
        self._rows = data[self._first_data_row(data, wanted) :]
        above = [row for row in rows[:2000] if row.line < self._rows[0].line]
        self.headers = [row.cells for row in sorted(above, key=lambda r: (r.comment, -r.line))]
        self._check_rows()

    def _first_data_row(self, rows: list[Row], wanted: Sequence[str]) -> int:
        def has_data(row: Row) -> list[bool]:
            return [cells.looks_like_data(_cell(row, column)) for column in self.numeric]

        def is_header(index: int) -> bool:
            """Names may be numbers in part, but then no other header stands above them."""
            if index == 0 and rows[0].cells[:2] == ["", "0"]:  # as pandas writes an unnamed column
                return True
            row, numeric = rows[index], self.numeric
            if not any(has_data(row)) and not any(
                re.search(r"\d[.,]\d", _cell(row, c)) for c in numeric
            ):
                return True
            filled = [all(_cell(other, c) for c in numeric) for other in rows[: index + 1]]
            return filled[-1] and not any(filled[:-1])

        first = next((i for i, row in enumerate(rows) if all(has_data(row))), 0)
        if len(rows) > first + 1 and self._numbers_are_names(rows, first, wanted):
            return first + 1
        # A faulty row under the header is data, to be reported and not passed over.
        while first > 0 and not is_header(first - 1):
            first -= 1
        return first

    def _numbers_are_names(self, rows: list[Row], index: int, wanted: Sequence[str]) -> bool:
        """A header may be all numbers: years, or the 0, 1, ... that pandas writes."""
        row, rest = rows[index], rows[index + 1 : index + 200]
        names = [_cell(row, column) for column in self.numeric]
        years = all(re.fullmatch(r"(19|20)\d\d", name) for name in names)
        if years and set(wanted) & set(names):
            return True
        fractional = all(not _cell(other, self.numeric[-1]).isdigit() for other in rest)
        counted = names == [str(i) for i in range(len(names))] and index == 0
        # A density may well start at x = 0 with the value 1, and then x goes on from there.
        if counted and len(names) > 1:
            counted = not _cell(rest[0], self.numeric[0]).strip("0.,")
        if (years or counted) and fractional:
            raise FileError(
                f"{self.name}, line {row.line}: {', '.join(names)} may be data or a header: "
                f"give the columns names in words, or write {names[0]}.0 if it is data"
            )
        return False

    def _check_rows(self) -> None:
        usual = statistics.median_low(len(row.cells) for row in self._rows[:200])
        allowed = max([usual, *map(len, self.headers[:1])])
        for index, row in enumerate(self._rows):
            if any(row.cells[allowed:]):
                raise FileError(
                    f"{self.place(index)} has {len(row.cells)} cells where others have {usual}: "
                    "look for a stray separator or a decimal comma"
                )
        for index in range(max(len(self._rows) - 3, 1), len(self._rows)):
            if _TOTALS.fullmatch(label := self._rows[index].cells[0]):
                raise FileError(f"{self.place(index)}: {label!r} is no sample: remove that line")

    def values(self, column: int) -> Floats:
        texts, lines = [_cell(row, column) for row in self._rows], [row.line for row in self._rows]
        return cells.numbers(texts, lines, self._decimal or self._mark(texts, lines), self.name)

    def is_empty(self, column: int) -> bool:
        return not any(_cell(row, column) for row in self._rows)

    def _mark(self, texts: list[str], lines: list[int]) -> str:
        try:
            return cells.decimal_mark(texts, lines, self.name)
        except FileError:  # The other columns may settle it.
            every = [(_cell(row, c), row.line) for row in self._rows for c in self.numeric]
            return cells.decimal_mark([text for text, _ in every], [n for _, n in every], self.name)

    def place(self, row: int) -> str:
        return f"{self.name}, line {self._rows[row].line}"
