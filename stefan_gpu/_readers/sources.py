"""A user's file as a table. The contents tell the format, whatever the name."""

import gzip
import io
import math
import sys
import zlib
from collections.abc import Sequence
from contextlib import nullcontext
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.atomic import checked_path, unreadable
from .._base.errors import FileError, one_line
from .._base.machine import require_memory, size_text
from .._base.types import PathLike
from .delimiters import SPACES
from .printouts import as_tabbed
from .tables import ArrayTable, Table, folded, table_of_array
from .text import Text, decode
from .text_table import TextTable

MAX_TEXT_BYTES = 256 * 10**6
_NPY, _GZIP, _PARQUET = b"\x93NUMPY", b"\x1f\x8b", b"PAR1"
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_PARSED_BYTES = 40  # that parsing takes for each byte of a text, at most
_EXTRA = "in the checkout run pip install '.[tables]', or save it as CSV"


def _name(path: PathLike) -> str:
    return "standard input" if path == "-" else str(path)


def _limited(file: Any, name: str, head: bytes = b"") -> bytes:
    data = head + file.read(MAX_TEXT_BYTES + 1)
    if len(data) > MAX_TEXT_BYTES:
        raise FileError(
            f"{name} is too large: text files and pipes may have {size_text(MAX_TEXT_BYTES)}: "
            "save it as .npy"
        )
    return data


def _contents(path: PathLike) -> bytes | Path:
    """Its bytes, which a pipe gives only once. A file that need not be read whole stays a path."""
    name, place = _name(path), checked_path(path)
    try:
        with nullcontext(sys.stdin.buffer) if path == "-" else open(place, "rb") as file:
            head = file.read(len(_NPY))
            if head.startswith((_NPY, _PARQUET)) and path != "-" and place.is_file():
                return place
            data = _limited(file, name, head)
    except FileError:
        raise
    except OSError as error:
        raise unreadable(name, error) from error
    try:
        return _limited(gzip.open(io.BytesIO(data)), name) if data.startswith(_GZIP) else data
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise FileError(
            f"{name} is a damaged .gz file ({one_line(error)}): copy it again"
        ) from None


def _head(contents: bytes | Path) -> bytes:
    if isinstance(contents, bytes):
        return contents[: len(_NPY)]
    with contents.open("rb") as file:
        return file.read(len(_NPY))


def _array(contents: bytes | Path, name: str) -> NDArray[Any]:
    try:
        if _head(contents) != _NPY:
            raise ValueError("it does not start like one")
        if isinstance(contents, Path):
            return np.load(contents, mmap_mode="r", allow_pickle=False)
        return np.load(io.BytesIO(contents), allow_pickle=False)
    except Exception as error:  # NumPy's header parser raises many kinds.
        raise FileError(
            f"{name} is no whole .npy file of numbers ({one_line(error)}): write it with numpy.save"
        ) from error


def read_array(path: PathLike) -> NDArray[Any]:
    """An .npy file, mapped and not loaded."""
    return _array(_contents(path), _name(path))


def _by_pandas(reader: str, contents: bytes | Path, name: str, kind: str, **options: Any) -> Any:
    import pandas as pd

    try:
        return getattr(pd, reader)(
            io.BytesIO(contents) if isinstance(contents, bytes) else contents, **options
        )
    except ImportError:
        raise FileError(f"{name} is {kind}, which needs an extra: {_EXTRA}") from None
    except Exception as error:  # Each engine has errors of its own.
        raise FileError(
            f"{name} cannot be read as {kind} ({one_line(error)}): save it as CSV"
        ) from error


def _sheet_cell(cell: Any) -> str:
    """A number is spelt without a decimal mark, so that no choice of one can change it."""
    if isinstance(cell, float) and math.isfinite(cell) and not cell.is_integer():
        sign, digits, exponent = Decimal(repr(cell)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def _sheet(data: bytes, name: str, wanted: Sequence[str], decimal: str | None) -> Table:
    options = {"sheet_name": None, "header": None, "dtype": object, "na_filter": False}
    sheets = _by_pandas("read_excel", data, name, "a workbook", engine="openpyxl", **options)
    filled = {
        title: frame.fillna("").map(_sheet_cell) for title, frame in sheets.items() if frame.size
    }
    names = set(map(folded, wanted))
    named = [
        t for t, frame in filled.items() if names & set(map(folded, frame.to_numpy()[:200].flat))
    ]
    if len(titles := named or list(filled)) != 1:
        raise FileError(
            f"{name} has {len(titles)} sheets that may hold the data: name a column that only one "
            "of them has, or save that one alone"
        )
    text = (
        filled[titles[0]]
        .replace(r"[\r\n]", " ", regex=True)
        .to_csv(sep="\t", header=False, index=False)
    )
    return TextTable(Text(text, name, "\t", decimal), wanted, decimal)


def _parquet(contents: bytes | Path, name: str) -> Table:
    """Read a Parquet file, with its index as one more column."""
    frame = _by_pandas("read_parquet", contents, name, "a Parquet file")
    is_counted = not any(frame.index.names) and frame.index.dtype.kind in "iu"
    items = list(frame.reset_index(drop=is_counted).items())
    if is_counted:
        items.append(("", frame.index))  # It comes last, so that the columns keep their numbers.
    columns = []
    for _, column in items:
        has_gaps = column.dtype.kind in "fiu" and column.hasnans
        columns.append(column.to_numpy(float, na_value=np.nan) if has_gaps else column.to_numpy())
    table = ArrayTable(columns, [str(title) for title, _ in items], name)
    if is_counted:
        table.numeric.insert(0, table.numeric.pop())  # The readers look for an index first.
    return table


def read_table(
    path: PathLike,
    wanted: Sequence[str] = (),
    decimal: str | None = None,
    delimiter: str | None = None,
) -> Table:
    """`wanted` are the names of the columns that will be asked for."""
    contents, name = _contents(path), _name(path)
    if _head(contents) == _NPY:
        return table_of_array(_array(contents, name), name)
    if isinstance(contents, Path) or contents.startswith(_PARQUET):
        return _parquet(contents, name)
    if contents.startswith(_OLD_EXCEL):
        raise FileError(f"{name} is an old Excel workbook: save it as .xlsx or CSV")
    if contents.startswith(_ZIP):
        return _sheet(contents, name, wanted, decimal)
    require_memory(f"reading {name}", len(contents), _PARSED_BYTES, "bytes")
    text = decode(contents, wanted)
    if delimiter in (None, SPACES) and (tabbed := as_tabbed(text, name)) is not None:
        text, delimiter = tabbed, "\t"
    return TextTable(Text(text, name, delimiter, decimal), wanted, decimal)
