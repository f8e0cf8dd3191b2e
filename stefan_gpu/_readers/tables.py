"""A user's file as named columns of numbers."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.errors import FileError
from .._base.machine import require_memory
from .._base.types import Counts, Floats, Mask

NAMES_TIMES = re.compile(
    r"(t|times?|dates?|datum|datetime|timestamp|days?|weeks?|months?|quarters?|years?|period|"
    r"zeit|jahr)( ?[(\[_].*)?|.*[ _](date|time)"
)


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


class Table(ABC):
    name: str  # the file's
    headers: list[list[str]]  # rows that may name the columns, nearest to the data first
    numeric: list[int]  # the columns that hold numbers
    width: int
    misaligned: Sequence[tuple[int, list[str]]] = ()  # lines above the data that do not fit it

    @abstractmethod
    def values(self, column: int) -> Floats: ...

    @abstractmethod
    def place(self, row: int) -> str:
        """Where a row of the values stands in the file."""

    @abstractmethod
    def missing(self, column: int) -> Mask:
        """Return which rows lack a value in a column."""

    @abstractmethod
    def keep(self, rows: Mask) -> None:
        """Leave out all other rows from now on."""

    @abstractmethod
    def texts(self, column: int) -> list[str]:
        """Return a column's cells as they are written."""

    @abstractmethod
    def is_whole(self, column: int) -> bool:
        """Whether it is written in whole numbers."""

    def hint(self, column: int) -> str:
        """How a column's cells were read, where that may surprise."""
        return ""

    def is_readable(self, column: int) -> bool:
        """False if its numbers have currencies, units or brackets."""
        return True

    def title(self, column: int) -> str | None:
        return self.headers[0][column] if self.headers and column < len(self.headers[0]) else None

    def is_empty(self, column: int) -> bool:
        return False

    def label(self, column: int) -> str:
        """Return a column's name for a message, or its number if no name tells it apart."""
        title = self.title(column)
        if title and self.headers[0].count(title) > 1:
            names = [header[column] for header in self.headers if any(header[column : column + 1])]
            return f"{column + 1} ({' '.join(names)})"
        return repr(title) if title else str(column + 1)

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
        for line, cells in self.misaligned:
            if folded(wanted) in map(folded, cells):
                raise FileError(
                    f"{self.name}, line {line} names {len(cells)} columns, and the rows have "
                    f"{self.width}: "
                    "give each column one name, set delimiter= (--delimiter), or choose by number"
                )
        choices = ", ".join(self.label(column) for column in self.numeric[:12])
        raise FileError(
            f"{self.name} has no column {wanted!r}: choose from {choices}, by name or by "
            "number from 1"
        )


class ArrayTable(Table):
    def __init__(self, columns: list[NDArray[Any]], titles: list[str], name: str) -> None:
        self._columns = columns
        self._kept: Counts | None = None  # each row's index in the file, once some are left out
        self.name, self.width, self.headers = name, len(columns), [titles]
        self.numeric = [
            i for i, c in enumerate(self._columns) if c.dtype.kind in "fiu" and c.ndim == 1
        ]
        if not self.numeric:
            raise FileError(f"{name} has no column of numbers: save real numbers")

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
        return f"{self.name}, index {row if self._kept is None else self._kept[row]}"

    def texts(self, column: int) -> list[str]:
        return list(map(str, self._columns[column]))

    def is_whole(self, column: int) -> bool:
        return self._columns[column].dtype.kind in "iu"

    def missing(self, column: int) -> Mask:
        import pandas as pd

        return pd.isna(self._columns[column])

    def keep(self, rows: Mask) -> None:
        self._kept = np.flatnonzero(rows) if self._kept is None else self._kept[rows]
        self._columns = [column[rows] for column in self._columns]


def table_of_array(array: NDArray[Any], name: str) -> ArrayTable:
    fields = array.dtype.names
    if array.ndim not in ((1,) if fields else (1, 2)) or array.size == 0:
        raise FileError(f"{name} has shape {array.shape}: save a row of samples or a table")
    if fields:
        return ArrayTable([array[field] for field in fields], list(fields), name)
    if array.ndim == 2 and len(array) <= 2 < array.shape[1]:
        array = array.T  # as np.save writes (x, values)
    return ArrayTable(list(array.reshape(len(array), -1).T), [], name)
