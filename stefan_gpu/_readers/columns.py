"""What both readers do first: open a table, and tell its data from its row names."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base import checks
from .._base.errors import FileError
from .._base.types import PathLike
from .._model import defaults
from .delimiters import checked_delimiter
from .sources import read_table
from .tables import Table, folded

_NAMES_ROWS = re.compile(r"#|i|n|nr\.?|no\.?|row|idx|(.*[ _])?id")
_NAMES_NOTHING = re.compile(r"|index|unnamed: 0")  # as pandas writes any index without a name


def column_names(column: Any) -> list[str]:
    if column is None:
        return []
    listed = column if isinstance(column, list | tuple) else [column]
    # Under an ASCII locale, a name from the command line arrives as escaped bytes.
    return [str(item).encode(errors="surrogateescape").decode(errors="replace") for item in listed]


def opened(path: PathLike, wanted: Sequence[str], decimal: Any, delimiter: Any) -> Table:
    if decimal is not None:
        checks.choice("decimal", decimal, defaults.DECIMALS)
    if delimiter is not None:
        delimiter = checked_delimiter(delimiter, decimal)
    return read_table(path, wanted, decimal, delimiter)


def skips_missing(missing: Any) -> bool:
    return checks.choice("missing", missing, defaults.MISSING) == "skip"


def skip_missing(table: Table, columns: Sequence[int]) -> int:
    """Leave out the rows that lack a value in one of the columns, and return how many they are."""
    lacking = np.any([table.missing(column) for column in columns], axis=0)
    table.keep(~lacking)
    return int(lacking.sum())


def warn_of_skipped(table: Table, skipped: int, remark: str = "") -> None:
    if skipped:
        rows = "row" if skipped == 1 else "rows"
        warnings.warn(
            f"left out {skipped:,} {rows} of {table.name} with a missing value{remark}",
            stacklevel=3,
        )


def data_columns(table: Table) -> list[int]:
    return [c for c in table.numeric if not _holds_row_names(table, c)] or table.numeric


def _holds_row_names(table: Table, column: int) -> bool:
    """Whether a column holds row numbers or identifiers, which are numbers but not data."""
    title = table.title(column)
    if title is None or column == table.numeric[-1]:
        return False
    if _NAMES_NOTHING.fullmatch(folded(title)):
        return table.is_whole(column) or not is_in_order(table, column)
    return bool(_NAMES_ROWS.fullmatch(folded(title)))


def is_in_order(table: Table, column: int) -> bool:
    """Rising or falling throughout, as a density's x or a path's times."""
    try:
        steps = np.diff(table.values(column))
    except FileError:
        return False
    return bool((steps > 0).all() or (steps < 0).all())
