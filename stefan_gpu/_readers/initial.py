"""An initial law from a user's file: samples, or a tabulated density."""

import re
from collections.abc import Sequence

import numpy as np

from .._base import checks
from .._base.atomic import checked_path, unreadable
from .._base.errors import FileError, ParameterError
from .._base.machine import require_memory, size_text
from .._base.types import Floats, PathLike
from .._model.defaults import DECIMALS, KINDS
from .._model.densities import TabulatedDensity
from .tables import NPY_MAGIC, ArrayTable, Table, folded, read_array
from .text import decode, rows_of
from .text_table import TextTable

MAX_TEXT_BYTES = 256 * 10**6
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_X = re.compile(r"x( ?[(\[_].*)?")
_LABEL = re.compile(r"|#|i|n|nr\.?|no\.?|row|index|idx|(.*[ _])?id|unnamed: 0")


def read_initial(
    path: PathLike,
    *,
    column: str | int | Sequence[str | int] | None = None,
    kind: str | None = None,
    normalize: bool = False,
    decimal: str | None = None,
) -> Floats | TabulatedDensity:
    """Reads a problem's `initial` from a CSV, TSV, text or .npy file.

    One column of numbers is samples, returned as an array. Two are x and a density.

    Args:
        column: A name, or a number from 1. Two of them are a density's x and value.
        kind: "samples" or "density", where the file leaves that open.
        normalize: Rescales a density whose integral is not 1, which is otherwise refused.
        decimal: "." or ",", where the file leaves its decimal mark open.
    """
    if kind is not None:
        checks.choice("kind", kind, KINDS)
    if decimal is not None:
        checks.choice("decimal", decimal, DECIMALS)
    checks.flag("normalize", normalize)
    listed = column if isinstance(column, list | tuple) else [] if column is None else [column]
    # Under an ASCII locale, a name from the command line arrives as escaped bytes.
    wanted = [
        str(item).encode(errors="surrogateescape").decode(errors="replace") for item in listed
    ]
    if len(wanted) > (1 if kind == "samples" else 2):
        raise ParameterError(
            f"column must name the samples, or a density's x and value, got {checks.shown(column)}"
        )
    table = read_table(path, wanted, decimal)
    columns = _columns(table, [table.find(name) for name in wanted], kind)
    if len(columns) == 2:
        return _density(table, *columns, normalize=normalize)
    if normalize:
        raise FileError(
            f"{path} was read as samples, and normalize is for densities: leave it out, or "
            "choose two columns"
        )
    return table.values(columns[0])


def read_table(path: PathLike, wanted: Sequence[str] = (), decimal: str | None = None) -> Table:
    """Tells the format from the contents, whatever the file's name."""
    place = checked_path(path)
    try:
        with open(place, "rb") as file:
            head = file.read(len(NPY_MAGIC))
            if head == NPY_MAGIC:
                return ArrayTable(read_array(path), str(path))
            if head.startswith(_WORKBOOKS):
                raise FileError(f"{path} is a workbook or an archive: save it as CSV or .npy")
            size = place.stat().st_size
            if size <= MAX_TEXT_BYTES:
                require_memory(f"reading {path}", size, 60, "bytes")
                head += file.read(MAX_TEXT_BYTES + 1)  # A pipe has no size.
    except FileError:
        raise
    except OSError as error:
        raise unreadable(path, error) from error
    if max(size, len(head)) > MAX_TEXT_BYTES:
        raise FileError(
            f"{path} has {size_text(max(size, len(head)))}, and text files may have "
            f"{size_text(MAX_TEXT_BYTES)}: save it as .npy"
        )
    return TextTable(rows_of(decode(head, wanted), decimal, str(path)), wanted, decimal, str(path))


def _columns(table: Table, chosen: list[int], kind: str | None) -> list[int]:
    """The samples' column, or those of x and the density."""
    if len(chosen) == 2:
        return chosen
    free = data_columns(table)
    if not chosen and len(free) > (1 if kind == "samples" else 2):
        raise FileError(
            f"{table.name} has numbers in columns {', '.join(map(table.label, free[:12]))}: "
            "choose one for samples or two for a density, with column= (--column)"
        )
    named_x = [column for column in free if _X.fullmatch(folded(table.title(column) or ""))]
    first = (named_x or free)[0]
    last = (chosen or [column for column in free if column != first] or free)[-1]
    if not chosen and first == last and table.title(last + 1) and table.is_empty(last + 1):
        raise FileError(
            f"column {table.label(last + 1)} of {table.name} is empty: fill it in, or choose "
            f"{table.label(last)} as samples with column= (--column)"
        )
    if kind == "density" and first == last:
        raise FileError(f"{table.name} has no column of x before the density: choose two columns")
    if first == last or kind == "samples":
        return [last]
    if kind == "density":
        return [first, last]
    try:
        x = table.values(first)
    except FileError:
        if chosen:
            return [last]
        raise
    ordered, whole = (np.diff(x) > 0).all() or (np.diff(x) < 0).all(), (x == np.rint(x)).all()
    if chosen and not ordered:
        return [last]
    mass = abs(float(np.trapezoid(table.values(last), x)))
    if named_x or abs(mass - 1) < 1e-3 or not (chosen or whole):
        return [first, last]
    if chosen and whole:  # Whole numbers in order are a count or a year.
        return [last]
    raise FileError(
        f"{table.place(0)}: column {table.label(last)} may be samples, or a density over column "
        f"{table.label(first)}: say which with column= (--column) and kind= (--kind)"
    )


def data_columns(table: Table) -> list[int]:
    return [column for column in table.numeric if not _is_label(table, column)] or table.numeric


def _is_label(table: Table, column: int) -> bool:
    """Row numbers and identifiers are numbers, but no data."""
    title = table.title(column)
    return (
        title is not None and bool(_LABEL.fullmatch(folded(title))) and column < table.numeric[-1]
    )


def _density(table: Table, first: int, second: int, *, normalize: bool) -> TabulatedDensity:
    x, values = table.values(first), checks.without_rounding(table.values(second))
    direction = 1 if x[-1] >= x[0] else -1
    if (backwards := np.flatnonzero(direction * np.diff(x) <= 0) + 1).size:
        row = int(backwards[0])
        raise FileError(
            f"{table.place(row)}: a density's x must be in order without repeats, got {x[row]:g} "
            f"after {x[row - 1]:g}: sort the rows, or choose one column as samples (--column)"
        )
    if (negative := np.flatnonzero(values < 0)).size:
        raise FileError(
            f"{table.place(int(negative[0]))}: a density cannot be negative, got "
            f"{values[negative[0]]:g}: for a temperature profile, give the degrees below freezing"
        )
    try:
        return TabulatedDensity(x[::direction], values[::direction], normalize=normalize)
    except ParameterError as error:
        raise FileError(f"{table.name}: {error}") from None
