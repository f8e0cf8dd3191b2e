"""A user's file as named columns of numbers."""

import re
import unicodedata
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.atomic import checked_path, unreadable
from .._base.errors import FileError, one_line
from .._base.machine import require_memory
from .._base.types import Floats, PathLike

NPY_MAGIC = b"\x93NUMPY"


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


def read_array(path: PathLike) -> NDArray[Any]:
    """An .npy file, mapped and not loaded."""
    place = checked_path(path)
    try:
        with open(place, "rb") as file:
            if file.read(len(NPY_MAGIC)) != NPY_MAGIC:
                raise ValueError("it does not start like one")
        return np.load(place, mmap_mode="r", allow_pickle=False)
    except OSError as error:
        raise unreadable(path, error) from error
    except Exception as error:  # NumPy's header parser raises many kinds.
        raise FileError(
            f"{path} is no whole .npy file of numbers ({one_line(error)}): write it with numpy.save"
        ) from error
