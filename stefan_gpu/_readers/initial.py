"""An initial law from a user's file: samples, or a tabulated density."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from .._base import checks
from .._base.errors import FileError, ParameterError
from .._base.types import Floats, PathLike
from .._model import defaults
from .._model.defaults import DECIMALS, KINDS
from .._model.densities import TabulatedDensity
from .delimiters import checked_delimiter
from .sources import read_table
from .tables import Table, folded

_X = re.compile(r"x( ?[(\[_].*)?")
_LABEL = re.compile(r"|#|i|n|nr\.?|no\.?|row|index|idx|(.*[ _])?id|unnamed: 0")


def read_initial(
    path: PathLike,
    *,
    column: str | int | Sequence[str | int] | None = None,
    kind: str | None = None,
    normalize: bool = False,
    decimal: str | None = None,
    delimiter: str | None = None,
    missing: str = defaults.MISSING[0],
) -> Floats | TabulatedDensity:
    """Reads a problem's `initial` from a table: text, .npy, .xlsx or Parquet, perhaps gzipped.

    One column of numbers is samples, returned as an array. Two are x and a density.

    Args:
        path: The file, or "-" for standard input.
        column: A name, or a number from 1. Two of them are a density's x and value.
        kind: "samples" or "density", where the file leaves that open.
        normalize: Rescales a density whose integral is not 1, which is otherwise refused.
        decimal: "." or ",", where the file leaves its decimal mark open.
        delimiter: One character, "tab", or "space" for any run of blanks. By default it is found.
        missing: "error", or "skip" to leave out the rows that lack a value, with a warning
            that counts them.
    """
    if kind is not None:
        checks.choice("kind", kind, KINDS)
    if decimal is not None:
        checks.choice("decimal", decimal, DECIMALS)
    if delimiter is not None:
        delimiter = checked_delimiter(delimiter, decimal)
    skips = checks.choice("missing", missing, defaults.MISSING) == "skip"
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
    table = read_table(path, wanted, decimal, delimiter)
    chosen = [table.find(name) for name in wanted]
    skipped = table.skip_missing(chosen or data_columns(table)) if skips else 0
    if skipped and not table.values(chosen[0] if chosen else table.numeric[-1]).size:
        raise FileError(f"{table.name} has a missing value in every row: choose another column")
    columns = _columns(table, chosen, kind)
    if skipped := skipped + (table.skip_missing(columns) if skips else 0):
        warnings.warn(
            f"left out {skipped:,} {'row' if skipped == 1 else 'rows'} of {table.name} with a "
            "missing value",
            stacklevel=2,
        )
    if len(columns) == 2:
        return _density(table, *columns, normalize=normalize)
    if normalize:
        raise FileError(
            f"{path} was read as samples, and normalize is for densities: leave it out, or "
            "choose two columns"
        )
    return table.values(columns[0])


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
    if (
        named_x
        and not (chosen or kind)
        and first == last
        and table.title(last + 1)
        and table.is_measured(last + 1)
    ):
        table.values(last + 1)  # This names the first cell that is no plain number.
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
    rising, whole = (np.diff(x) > 0).all(), (x == np.rint(x)).all()
    ordered = rising or (np.diff(x) < 0).all()
    if chosen and not ordered:
        return [last]
    mass = abs(float(np.trapezoid(table.values(last), x)))
    if named_x or abs(mass - 1) < 1e-3 or not (chosen or whole):
        return [first, last]
    if chosen and (whole or not rising):  # a count or a year, or rows ranked by size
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
        raise FileError(f"{table.name}{table.hint(second)}: {error}") from None
