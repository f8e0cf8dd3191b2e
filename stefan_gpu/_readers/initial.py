"""An initial law from a user's file: samples, or a tabulated density."""

import re
from collections.abc import Sequence

import numpy as np

from .._base import checks
from .._base.errors import FileError, ParameterError
from .._base.types import Floats, PathLike
from .._model import defaults
from .._model.densities import TabulatedDensity
from .columns import (
    column_names,
    data_columns,
    is_in_order,
    opened,
    skip_missing,
    skips_missing,
    warn_of_skipped,
)
from .tables import Table, folded

_X = re.compile(r"x( ?[(\[_].*)?")
_UNIT_MASS = 1e-3  # Two columns whose integral is so close to 1 are a density.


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
    """Read a problem's initial law from a table.

    The file may be delimited text, ``.npy``, ``.xlsx`` or Parquet, and may be
    gzipped. One column of numbers holds samples of the initial position. Two
    columns hold x and the values of a density at x.

    Parameters
    ----------
    path : str or path-like
        The file, or ``"-"`` for standard input.
    column : str or int or sequence, optional
        The column to read, by its name in any letter case or by its number from
        1. Two columns are a density's x and its values.
    kind : {"samples", "density"}, optional
        What the column holds, if the file could be either.
    normalize : bool, default False
        Rescale a density whose integral is not 1. Otherwise it is refused.
    decimal : {".", ","}, optional
        The decimal mark, if the file does not show it.
    delimiter : str, optional
        One character, ``"tab"``, or ``"space"`` for any run of blanks. By default
        it is found from the file.
    missing : {"error", "skip"}, default "error"
        Whether a row without a value is an error, or is left out with a warning
        that counts such rows.

    Returns
    -------
    numpy.ndarray or TabulatedDensity
        The samples or the density, for the ``initial`` argument of `Problem`.

    Raises
    ------
    FileError
        If the file cannot be read, has a faulty row, or can be read in two ways.
        The message names the line, or the option that settles the choice.
    ParameterError
        If an option is invalid.

    See Also
    --------
    read_common : Read a common path from a table.
    TabulatedDensity : A density that is given by its values at some points.

    Notes
    -----
    :doc:`/how-to/read-files` lists the layouts that are recognised.

    Examples
    --------
    The delimiter and the decimal mark are found from the file.

    >>> from pathlib import Path
    >>> import stefan_gpu as sg
    >>> _ = Path("banks.csv").write_text("bank;assets;distance\\nA;10;0,25\\nB;7;1,5")
    >>> sg.read_initial("banks.csv", column="distance")
    array([0.25, 1.5 ])
    """
    if kind is not None:
        checks.choice("kind", kind, defaults.KINDS)
    skips, wanted = skips_missing(missing), column_names(column)
    checks.flag("normalize", normalize)
    if len(wanted) > (1 if kind == "samples" else 2):
        raise ParameterError(
            f"column must name the samples, or a density's x and value, got {checks.shown(column)}"
        )
    table = opened(path, wanted, decimal, delimiter)
    chosen = [table.find(name) for name in wanted]
    skipped = skip_missing(table, chosen or data_columns(table)) if skips else 0
    if skipped and not table.values(chosen[0] if chosen else table.numeric[-1]).size:
        raise FileError(f"{table.name} has a missing value in every row: choose another column")
    columns = _columns(table, chosen, kind)
    warn_of_skipped(table, skipped + (skip_missing(table, columns) if skips else 0))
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
    named_x = [column for column in free if _X.fullmatch(folded(table.title(column) or ""))]
    if not chosen:
        _require_no_choice(table, free, kind, may_be_density=bool(named_x or kind == "density"))
    first = (named_x or free)[0]
    last = (chosen or [column for column in free if column != first] or free)[-1]
    if kind == "density" and first == last:
        raise FileError(f"{table.name} has no column of x before the density: choose two columns")
    if first == last or kind == "samples":
        return [last]
    if kind == "density" or _is_density(table, first, last, bool(chosen), bool(named_x)):
        return [first, last]
    return [last]


def _require_no_choice(
    table: Table, free: list[int], kind: str | None, may_be_density: bool
) -> None:
    """Where no column was named, there must be none that could have been meant instead."""
    is_rival = len(free) > 1 and not may_be_density and not all(map(table.is_readable, free))
    if len(free) > (1 if kind == "samples" else 2) or is_rival:
        raise FileError(
            f"{table.name} has numbers in columns {', '.join(map(table.label, free[:12]))}: "
            "choose one for samples or two for a density, with column= (--column)"
        )
    following = free[0] + 1
    if len(free) == 1 and table.title(following) and table.is_empty(following):
        raise FileError(
            f"column {table.label(following)} of {table.name} is empty: fill it in, or choose "
            f"{table.label(free[0])} as samples with column= (--column)"
        )


def _is_density(table: Table, first: int, last: int, is_chosen: bool, is_named_x: bool) -> bool:
    """Whether the `last` column is a density over the `first`. If that is unclear, it asks."""
    if is_chosen and not is_in_order(table, first):
        return False
    x = table.values(first)
    is_whole = (x == np.rint(x)).all()
    mass = abs(float(np.trapezoid(table.values(last), x)))
    if is_named_x or abs(mass - 1) < _UNIT_MASS or not (is_chosen or is_whole):
        return True
    if is_chosen and (is_whole or x[-1] < x[0]):  # a count or a year, or rows ranked by size
        return False
    raise FileError(
        f"{table.place(0)}: column {table.label(last)} may be samples, or a density over column "
        f"{table.label(first)}: say which with column= (--column) and kind= (--kind)"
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
