"""Read a common path from a user's file."""

import re
from typing import Any

import numpy as np

from .._base import checks
from .._base.dates import EXAMPLE_DATE, parsed_dates
from .._base.errors import FileError, ParameterError, one_line
from .._base.types import Floats, PathLike
from .._model import defaults
from .cells import is_number
from .columns import column_names, data_columns, opened, skips_missing, warn_of_skipped
from .tables import Table
from .times import TimeReader

_STRETCHED_DAYS = 1000  # Stretched times are returned as durations from 0 to this many days.


def read_common(
    path: PathLike,
    *,
    column: str | int | None = None,
    time: str | int | bool | None = None,
    changes: str | None = None,
    scale: float = 1.0,
    stretch: bool = False,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    missing: str = defaults.MISSING[0],
) -> Any:
    """Read a problem's common path from a table.

    The file may be delimited text, ``.npy``, ``.xlsx`` or Parquet, and may be
    gzipped. Times that are numbers are the model's time. Dates and durations are
    stretched over the horizon, so that the first is 0 and the last is T.

    Parameters
    ----------
    path : str or path-like
        The file, or ``"-"`` for standard input.
    column : str or int, optional
        The column of the path, by its name or by its number from 1. It is needed
        only if several columns could be the path.
    time : str or int or False, optional
        The column of the times, by its name or by its number from 1. ``False``
        ignores any times and spreads the rows evenly. By default the times are
        the column that has dates or a name such as ``t``, or else the first of
        two columns of numbers.
    changes : {"plain", "log"}, optional
        Take the changes of the values, or of their logarithms, since the earliest
        row. A common path must start at 0, so prices and rates need one of these.
    scale : float, default 1.0
        A factor on the path, applied after `changes`.
    stretch : bool, default False
        Stretch times that are numbers, such as years, over the horizon too.
    dayfirst : bool, optional
        Whether 03/04/2020 is 3 April or 4 March. It is needed only if every date
        in the column could be either.
    date_format : str, optional
        A ``strptime`` pattern that every date follows, such as ``"%y%m%d"``, for
        a spelling that is not recognised or is ambiguous. It overrides `dayfirst`.
    decimal : {".", ","}, optional
        The decimal mark, if the file does not show it.
    delimiter : str, optional
        One character, ``"tab"``, or ``"space"`` for any run of blanks. By default
        it is found from the file.
    missing : {"error", "skip"}, default "error"
        Whether a row without a value is an error, or is left out with a warning.
        The other rows keep their times. If the first or the last value is missing
        and the times are stretched, the path is flat at that end.

    Returns
    -------
    pandas.Series or numpy.ndarray
        The values in order of time, for the ``common`` argument of `Problem`. The
        index holds numbers, dates in UTC, or durations, which stand for stretched
        numbers. Values on an even grid are returned as an array.

    Raises
    ------
    FileError
        If the file cannot be read, has a faulty row, or can be read in two ways.
        The message names the line, or the option that settles the choice.
    ParameterError
        If an option is invalid.

    See Also
    --------
    read_initial : Read an initial law from a table.
    Problem : The problem that takes the path.

    Notes
    -----
    :doc:`/how-to/read-files` lists the layouts and the spellings of dates that
    are recognised.

    Examples
    --------
    Downloads often list the newest row first.

    >>> from pathlib import Path
    >>> import stefan_gpu as sg
    >>> _ = Path("index.csv").write_text("Date,Price\\n16/03/2020,88\\n02/03/2020,100")
    >>> path = sg.read_common("index.csv", changes="plain", scale=0.5)
    >>> path.tolist()
    [0.0, -6.0]
    >>> path.index[0].date()
    datetime.date(2020, 3, 2)
    """
    if changes is not None:
        checks.choice("changes", changes, defaults.CHANGES)
    scale, stretch = checks.real("scale", scale), checks.flag("stretch", stretch)
    dayfirst = None if dayfirst is None else checks.flag("dayfirst", dayfirst)
    if date_format is not None:
        _check_date_format(date_format)
    skips, wanted = skips_missing(missing), column_names(column)
    if len(wanted) > 1:
        raise ParameterError(
            f"column must name the path, got {checks.shown(column)}: name its times with time="
        )
    named_time = [] if time is False else column_names(time)
    table = opened(path, wanted + named_time, decimal, delimiter)
    chosen = table.find(wanted[0]) if wanted else None
    reader = TimeReader(table, dayfirst, date_format)
    if named_time:
        time_column: int | None = table.find(named_time[0])
    else:
        time_column = None if time is False else reader.find(chosen)
    if time_column is None and date_format is not None:
        raise FileError(
            f"no times were found in {table.name} for the pattern {date_format!r}: name their "
            "column with time= (--common-time), or leave out date_format (--common-date-format)"
        )
    chosen = _path_column(table, time_column) if chosen is None else chosen

    untimed = (
        _skip_untimed_rows(table, chosen, time_column) if skips and time_column is not None else 0
    )
    lacking = table.missing(chosen) & skips
    if (count := int((~lacking).sum())) < 2:
        raise FileError(f"{table.name} has {count} of the two or more values that a path needs")
    if time_column is None and not lacking.any():
        return scale * _changes(table, table.values(chosen), changes, 0)
    # The rows without a value keep their times until the ends of the horizon are fixed.
    times = np.arange(len(lacking)) if time_column is None else reader.read(time_column)
    if time_column is None or (stretch and times.dtype.kind == "f"):
        times = _as_durations(times)
    table.keep(~lacking)
    values = _changes(table, table.values(chosen), changes, int(times[~lacking].argmin()))
    known = _in_order(table, times[~lacking], scale * values)
    whole = _with_flat_ends(known, times)
    remark = ", and held the path flat at an end that has none" if len(whole) > len(known) else ""
    warn_of_skipped(table, untimed + int(lacking.sum()), remark)
    return whole


def _check_date_format(date_format: Any) -> None:
    """Check that a pattern can read back a date that it has written, and has no common slip."""
    try:
        if "%" not in date_format:
            raise ValueError("it has no % directive")
        if "%M" in date_format and not re.search("%[HIS]", date_format):
            raise ValueError("%M is the minute, and the month is %m")
        if "%p" in date_format and "%I" not in date_format:
            raise ValueError("AM and PM count only if the hour is %I")
        parsed_dates([EXAMPLE_DATE.strftime(date_format)], date_format=date_format)
    except (TypeError, ValueError, re.error) as error:
        raise ParameterError(
            "date_format must be a strptime pattern such as '%d.%m.%Y', got "
            f"{checks.shown(date_format)} ({one_line(error)})"
        ) from None


def _path_column(table: Table, time_column: int | None) -> int:
    """Return the only column of data beside the times."""
    free = [column for column in data_columns(table) if column != time_column]
    if not free:
        raise FileError(
            f"{table.name} has times and no column of numbers beside them: add the path"
        )
    if len(free) > 1:
        raise FileError(
            f"{table.name} has numbers in columns {', '.join(map(table.label, free[:12]))}: "
            "choose the path with column= (--column, or --common-column beside --initial-file)"
        )
    return free[0]


def _skip_untimed_rows(table: Table, path: int, time_column: int) -> int:
    """Leave out the rows without a time, and return how many they are.

    A row without a value is a footnote, and not a holiday, if its label is unlike every time.
    """
    untimed, lacking = table.missing(time_column), table.missing(path)
    if lacking.any():
        labels = table.texts(time_column)
        shapes = np.array(["0" if is_number(x) else re.sub(r"[^\W_]+", "0", x) for x in labels])
        has_digit = np.array([bool(re.search(r"\d", label)) for label in labels])
        untimed = untimed | (lacking & ~(has_digit & np.isin(shapes, shapes[~lacking])))
    table.keep(~untimed)
    return int(untimed.sum())


def _as_durations(numbers: Any) -> Any:
    """Turn numbers into durations in proportion, which a problem stretches over its horizon."""
    import pandas as pd

    shares = np.asarray(numbers - numbers.min()) / (np.ptp(numbers) or 1.0)
    return pd.to_timedelta(shares * _STRETCHED_DAYS, unit="D")


def _changes(table: Table, values: Floats, changes: str | None, earliest: int) -> Floats:
    """Return the values, or their plain or logarithmic changes since the `earliest` row."""
    if changes == "log":
        if (values <= 0).any():
            row = int(np.argmax(values <= 0))
            raise FileError(
                f"{table.place(row)}: log changes need positive values, got {values[row]:g}: "
                "use changes='plain' (--common-changes plain)"
            )
        values = np.log(values)
    return values if changes is None else values - values[earliest]


def _in_order(table: Table, times: Any, values: Floats) -> Any:
    """Return the values as a Series in order of time, or name a row that repeats a time."""
    import pandas as pd

    if (repeats := np.flatnonzero(times.duplicated())).size:
        raise FileError(f"{table.place(int(repeats[0]))} has a second value for its time: keep one")
    return pd.Series(values, times).sort_index()


def _with_flat_ends(path: Any, times: Any) -> Any:
    """Extend a path to the first and last of the `times`, which fix how it is stretched."""
    if times.dtype.kind == "f":
        return path
    return path.reindex(path.index.union(times[[times.argmin(), times.argmax()]])).ffill().bfill()
