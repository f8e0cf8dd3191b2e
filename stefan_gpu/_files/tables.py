"""A user's file as named columns of numbers."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import FileError
from .._machine import require_memory, size_text
from .._quantiles import Floats
from .._results import PathLike
from . import cells
from .atomic import checked_path, reason
from .text import Row, decode, rows_of

MAX_TEXT_BYTES = 256 * 10**6
_NPY = b"\x93NUMPY"
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_TOTALS = re.compile(r"(grand |sub)?(total|sum|summe|mean|average|median)s?:?", re.IGNORECASE)


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


class Table(ABC):
    name: str  # the file's
    headers: list[list[str]]  # rows that may name the columns, nearest to the data first
    numeric: list[int]  # the columns that hold numbers
    width: int

    @abstractmethod
    def values(self, column: int) -> Floats: ...

    @abstractmethod
    def place(self, row: int) -> str:
        """Where a row of the values stands in the file."""

    def title(self, column: int) -> str | None:
        full = [row for row in self.headers if len(row) > max(self.numeric, default=0)]
        return full[0][column] if full and column < len(full[0]) else None

    def is_empty(self, column: int) -> bool:
        return False

    def label(self, column: int) -> str:
        return repr(self.title(column)) if self.title(column) else str(column + 1)

    def find(self, wanted: str) -> int:
        """A column by its name in any letter case, or by its number from 1."""
        for header in self.headers:
            for same in (str.strip, folded):
                found = [i for i, name in enumerate(header) if same(name) == same(wanted)]
                if len(found) == 1:
                    return found[0]
                if found:
                    raise FileError(
                        f"{self.name} has {len(found)} columns named {wanted!r}: choose one by "
                        f"its number, such as {found[0] + 1}"
                    )
        if re.fullmatch("[0-9]{1,9}", wanted.strip()) and 1 <= int(wanted) <= self.width:
            return int(wanted) - 1
        choices = ", ".join(self.label(column) for column in self.numeric[:12])
        raise FileError(
            f"{self.name} has no column {wanted!r}: choose from {choices}, by name or by "
            "number from 1"
        )


class ArrayTable(Table):
    def __init__(self, array: NDArray[Any], name: str) -> None:
        fields = array.dtype.names
        if array.ndim not in ((1,) if fields else (1, 2)) or array.size == 0:
            raise FileError(f"{name} has shape {array.shape}: save a row of samples or a table")
        if not fields and array.ndim == 2 and len(array) <= 2 < array.shape[1]:
            array = array.T  # as np.save writes (x, values)
        self._columns = (
            [array[f] for f in fields] if fields else list(array.reshape(len(array), -1).T)
        )
        self.name, self.width, self.headers = name, len(self._columns), [list(fields or ())]
        self.numeric = [
            i for i, c in enumerate(self._columns) if c.dtype.kind in "fiu" and c.ndim == 1
        ]
        if not self.numeric:
            raise FileError(f"{name} has dtype {array.dtype}: save real numbers")

    def values(self, column: int) -> Floats:
        if column not in self.numeric:
            raise FileError(
                f"column {self.label(column)} of {self.name} holds no numbers: choose another"
            )
        require_memory(self.name, len(self._columns[column]), 24, "values")
        values = np.array(self._columns[column], np.float64)
        if not np.isfinite(values).all():
            row = int(np.argmin(np.isfinite(values)))
            raise FileError(
                f"{self.place(row)}: a finite number is needed, got {values[row]}: remove it"
            )
        return values

    def place(self, row: int) -> str:
        return f"{self.name}, index {row}"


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
            filled = [
                all(_cell(row, column) for column in self.numeric) for row in rows[: index + 1]
            ]
            dirty = any(re.search(r"\d[.,]\d", _cell(rows[index], c)) for c in self.numeric)
            return not (dirty or any(has_data(rows[index]))) or (
                filled[-1] and not any(filled[:-1])
            )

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
        usual = sorted(len(row.cells) for row in self._rows[:201])[
            min(len(self._rows) - 1, 200) // 2
        ]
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


def read_array(path: PathLike) -> NDArray[Any]:
    """An .npy file, mapped and not loaded."""
    place = checked_path(path)
    try:
        with open(place, "rb") as file:
            if file.read(len(_NPY)) != _NPY:
                raise ValueError("it does not start like one")
        return np.load(place, mmap_mode="r", allow_pickle=False)
    except OSError as error:
        raise FileError(f"cannot read {path} ({reason(error)}): check the path") from error
    except Exception as error:  # NumPy's header parser raises many kinds.
        raise FileError(
            f"{path} is no whole .npy file of numbers ({reason(error)}): write it with numpy.save"
        ) from error


def read_table(path: PathLike, wanted: Sequence[str], decimal: str | None) -> Table:
    """Tells the format from the contents, whatever the file's name."""
    place = checked_path(path)
    try:
        with open(place, "rb") as file:
            head = file.read(len(_NPY))
            if head == _NPY:
                return ArrayTable(read_array(path), str(path))
            if head.startswith(_WORKBOOKS):
                raise FileError(f"{path} is a workbook or an archive: save it as CSV or .npy")
            size = place.stat().st_size
            if size <= MAX_TEXT_BYTES:
                require_memory(f"reading {path}", size, 30, "bytes")
                head += file.read(MAX_TEXT_BYTES + 1)  # A pipe has no size.
    except FileError:
        raise
    except OSError as error:
        raise FileError(f"cannot read {path} ({reason(error)}): check the path") from error
    if max(size, len(head)) > MAX_TEXT_BYTES:
        raise FileError(
            f"{path} has {size_text(max(size, len(head)))}, and text files may have "
            f"{size_text(MAX_TEXT_BYTES)}: save it as .npy"
        )
    return TextTable(rows_of(decode(head, wanted), decimal, str(path)), wanted, decimal, str(path))
