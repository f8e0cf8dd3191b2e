"""A common path from a user's file."""

import re
from itertools import islice
from typing import Any

import numpy as np

from .._base import checks
from .._base.dates import AmbiguousDates, NoDate, parsed_dates
from .._base.errors import FileError, ParameterError
from .._base.types import Floats, Mask, PathLike
from .._model import defaults
from .cells import is_missing
from .columns import column_names, data_columns, is_in_order, opened, skips_missing, warn_of_skipped
from .tables import Table, folded

_NAMES_TIMES = re.compile(
    r"(t|times?|dates?|datum|datetime|timestamp|days?|weeks?|months?|quarters?|years?|period|"
    r"zeit|jahr)( ?[(\[_].*)?|.*[ _](date|time)"
)
_COMPACT_DATE = re.compile(r"(19|20)\d\d[01]\d[0-3]\d")
_GLANCE = 3  # cells by which a column of dates is told, since one may be faulty
_EVEN = 0.01  # of a step: times that are this close to an even grid are one, rounded
_STRETCHED_DAYS = 1000  # Stretched times are given as durations up to this one.


def read_common(
    path: PathLike,
    *,
    column: str | int | None = None,
    time: str | int | bool | None = None,
    changes: str | None = None,
    scale: float = 1.0,
    stretch: bool = False,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    missing: str = defaults.MISSING[0],
) -> Any:
    """Reads a problem's `common` from a table: a pandas Series, or without times an array.

    Numbers are the model's time. Dates and durations are stretched over the horizon.

    Args:
        column: The path's name, or its number from 1.
        time: Likewise that of its times, where the file leaves that open. False for none.
        changes: "plain" or "log", to take the changes from the earliest row, as of a price.
        scale: A factor on the path.
        stretch: Stretches times that are numbers over the horizon too, such as years.
        dayfirst: Whether 03/04/2020 is in April, where the dates leave that open.
        decimal, delimiter, missing: As for `read_initial`. Rows that are left out do not move
            the others.
    """
    if changes is not None:
        checks.choice("changes", changes, defaults.CHANGES)
    scale, stretch = checks.real("scale", scale), checks.flag("stretch", stretch)
    dayfirst = None if dayfirst is None else checks.flag("dayfirst", dayfirst)
    skips, wanted = skips_missing(missing), column_names(column)
    if len(wanted) > 1:
        raise ParameterError(
            f"column must name the path, got {checks.shown(column)}: name its times with time="
        )
    named_time = [] if time is False else column_names(time)
    table = opened(path, wanted + named_time, decimal, delimiter)
    chosen = table.find(wanted[0]) if wanted else None
    if named_time:
        clock: int | None = table.find(named_time[0])
    else:
        clock = None if time is False else _time_column(table, chosen)
    chosen = _path_column(table, clock) if chosen is None else chosen

    lacking = table.skip_missing([chosen] if clock is None else [chosen, clock]) if skips else None
    warn_of_skipped(table, 0 if lacking is None else int(lacking.sum()))
    values = table.values(chosen)
    if len(values) < 2:
        raise FileError(
            f"{table.name} has {len(values)} of the two or more values that a path needs"
        )
    if clock is None and (lacking is None or not lacking.any()):
        return scale * _changes(table, values, changes, 0)
    times = _row_times(table, lacking) if clock is None else _times(table, clock, dayfirst, stretch)
    return _in_order(table, times, scale * _changes(table, values, changes, int(times.argmin())))


def _is_dated(table: Table, column: int) -> bool:
    firsts = list(islice((text for text in table.texts(column) if not is_missing(text)), _GLANCE))
    if column in table.numeric:
        return all(map(_COMPACT_DATE.fullmatch, firsts)) and column < table.numeric[-1]
    return any(map(_is_date, firsts))


def _is_date(text: str) -> bool:
    try:
        parsed_dates([text])
    except AmbiguousDates:
        return True
    except NoDate:
        return False
    return True


def _time_column(table: Table, chosen: int | None) -> int | None:
    """The one with dates or with a time's name, or else the first of two with numbers."""
    others = [column for column in range(table.width) if column != chosen]
    free = [column for column in data_columns(table) if column != chosen]
    found = [column for column in others if _is_dated(table, column)]
    named = [c for c in free if _NAMES_TIMES.fullmatch(folded(table.title(c) or ""))]
    found += [column for column in named if column not in found]
    if len(found) > 1:
        raise FileError(
            f"{table.name} may have its times in columns {', '.join(map(table.label, found))}: "
            "choose one with time= (--common-time)"
        )
    if found or not free:
        return found[0] if found else None
    if chosen is None:
        return free[0] if len(free) == 2 else None
    if free[0] < chosen and is_in_order(table, free[0]) and table.values(free[0]).min() >= 0:
        if not table.title(free[0]):
            return free[0]
        raise FileError(
            f"column {table.label(free[0])} of {table.name} may hold the times: name it with time= "
            "(--common-time), or pass time=False (--common-time none)"
        )
    return None


def _path_column(table: Table, clock: int | None) -> int:
    free = [column for column in data_columns(table) if column != clock]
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


def _durations(numbers: Floats) -> Any:
    import pandas as pd

    shares = (numbers - numbers.min()) / (np.ptp(numbers) or 1.0)
    return pd.to_timedelta(shares * _STRETCHED_DAYS, unit="D")


def _row_times(table: Table, lacking: Mask | None) -> Any:
    """The rows of an even grid that are left."""
    assert lacking is not None
    if lacking[0] or lacking[-1]:
        raise FileError(f"{table.name} lacks its first or last value: a path needs both its ends")
    return _durations(np.flatnonzero(~lacking).astype(np.float64))


def _times(table: Table, column: int, dayfirst: bool | None, stretch: bool) -> Any:
    import pandas as pd

    if column in table.numeric and not _is_dated(table, column):
        times = table.values(column)
        even = np.linspace(times[0], times[-1], len(times))
        if np.abs(times - even).max() < _EVEN * np.ptp(times) / len(times):
            times = even
        return _durations(times) if stretch else pd.Index(times)
    texts = table.texts(column)
    try:
        return parsed_dates(texts, dayfirst)
    except AmbiguousDates as error:
        raise FileError(
            f"{table.name}: {error}: say which with dayfirst=True or False "
            "(--common-dayfirst or --common-monthfirst)"
        ) from None
    except NoDate as error:
        raise FileError(
            f"{table.place(error.row)}: a date is needed, got {checks.shown(texts[error.row])}: "
            "correct or remove that line"
        ) from None


def _changes(table: Table, values: Floats, changes: str | None, earliest: int) -> Floats:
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
    import pandas as pd

    if (repeats := np.flatnonzero(times.duplicated())).size:
        raise FileError(f"{table.place(int(repeats[0]))} has a second value for its time: keep one")
    return pd.Series(values, times).sort_index()
