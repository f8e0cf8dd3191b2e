"""Read a column of dates or durations, in one way for all of its cells.

Each cell is first written in a standard spelling, so that a few ``strptime`` patterns cover the
usual forms. pandas then parses the column twice, with the day first and with the month first. A
reading counts only if it fits every cell, and the column is refused if two different ones do.
"""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from .date_spellings import DAY, MONTH_NAMES, WEEKDAYS, DateParts, date_parts

EXAMPLE_DATE = datetime(2020, 12, 28, 16, 30, 45, tzinfo=UTC)  # No field has a leading zero.
GIVE_FORMAT = "give the dates' pattern with date_format= (--common-date-format)"

# Patterns for the standard spelling, in which "March 2nd, 2020" is "M3 2 2020".
_BY_DAY = ("%Y %m %d", "M%m %d %Y", "M%m %Y %d", "M%m %d %y")
_BY_PERIOD = ("%G w %V %u", "%Y %m", "%m %Y", "M%m %Y", "M%m %y", "%Y")
_DAY_FIRST = ("%d %m %Y", "%d %m %y", *_BY_DAY, *_BY_PERIOD)
_MONTH_FIRST = ("%m %d %Y", "%m %d %y", *_BY_DAY, *_BY_PERIOD)
# These are rare readings of dates with two-digit years. They are never chosen, but a column is
# refused if one of them is in order while the usual reading is not, or spreads the rows over more
# than _RIVAL_SPAN times as long. Taking days for years stretches time by a factor of 12 to 365.
_YEAR_FIRST_OR_NONE = ("%y %m %d", "M%m %y %d", "M%m %d")
_RIVAL_SPAN = 10
# "20 Jan" and "Jan 20" may be days or months. "Jan-20" is how spreadsheets show a month.
_MONTH_AND_NUMBER = rf"({DAY}|\d)\W*({MONTH_NAMES})\.?|({MONTH_NAMES})\.? ({DAY}|\d)"

# strptime reads 69 as 1969 and 68 as 2068, so years that cross that seam lie about 99 apart. A
# column whose years lie this far apart is taken to cross it.
_SEAM_YEARS = 90


class UnreadableDate(ValueError):
    """The cell in `row` does not fit the reading that gets furthest down its column."""

    def __init__(self, row: int) -> None:
        super().__init__("it does not fit a date")
        self.row = row


class AmbiguousDates(ValueError):
    """Two readings fit a column. `remedy` says how the user of `read_common` can choose one."""

    def __init__(self, message: str, remedy: str = GIVE_FORMAT) -> None:
        super().__init__(message)
        self.remedy = remedy


def all_match(pattern: str, texts: Sequence[str]) -> bool:
    """Whether every text matches a regular expression, in any letter case."""
    return all(re.fullmatch(pattern, text, re.IGNORECASE) for text in texts)


def parsed_dates(
    texts: Sequence[str], dayfirst: bool | None = None, date_format: str | None = None
) -> Any:
    """Return a pandas index of dates in UTC, or of durations.

    Raises `UnreadableDate` if no reading fits every cell, and `AmbiguousDates` if two do.
    """
    import pandas as pd

    texts = [text.strip() for text in texts]
    with warnings.catch_warnings(action="ignore"):  # pandas warns of units that it may drop.
        if date_format is not None:
            return _by_given_format(texts, date_format)
        _refuse_double_meanings(texts)
        if all_match(r"\d{4}.*", texts):
            with suppress(ValueError):
                return pd.to_datetime(texts, format="ISO8601", utc=True)
        cells = list(map(date_parts, texts))
        try:
            if all(cell.clock and not cell.date for cell in cells) and texts[0][0] != "-":
                return _in_order_without(_complete(_times_of_day(cells)), "day")
            return _only_reading(texts, cells, dayfirst) + _complete(_times_of_day(cells))
        except UnreadableDate as fault:
            if fault.row and cells[0].date:  # The column starts with a date.
                raise
        return _durations(texts)


def _refuse_double_meanings(texts: list[str]) -> None:
    """Refuse columns such as 2019:4, 2020:1 or Jan 15, Jan 20, which two calendars fit."""
    # In Dec-30, Dec-31, Jan-02 the month stays while the number moves, as only days do.
    stays = [upper[:3] == lower[:3] for upper, lower in pairwise(texts)]
    has_days = all_match(rf"({MONTH_NAMES})-{DAY}", texts) and 0.5 <= np.mean(stays or 0) < 1
    if has_days or all_match(_MONTH_AND_NUMBER, texts):
        raise AmbiguousDates(f"the number in {texts[0]!r} may be a day or a year")
    years, periods = {text[:4] for text in texts}, {text[-1:] for text in texts}
    if all_match(r"\d{4}(\W[1-4]|:0[1-4])", texts) and len(years) > 1 and len(periods) > 1:
        raise AmbiguousDates(
            f"{texts[0]!r} may be a quarter or a month",
            f"write quarters as 2020Q1, or for months {GIVE_FORMAT}",
        )


def _durations(texts: list[str]) -> Any:
    """Parse texts such as "3 days", "90s" or "36:00". A bare number has no unit, and is refused."""
    import pandas as pd

    texts = [f"{text}:00" if re.fullmatch(r"\d+:\d\d", text) else text for text in texts]
    with_units = [text if re.search(r"[A-Za-z:]", text) else None for text in texts]
    return _complete(pd.to_timedelta(with_units, errors="coerce"))


def _times_of_day(cells: list[DateParts]) -> Any:
    """Return the time from midnight in UTC to each cell's clock."""
    import pandas as pd

    if len(zones := {cell.unknown_zone.upper() for cell in cells if cell.clock}) > 1:
        raise AmbiguousDates(
            f"the time zone changes, and the offset of {max(zones)} is not known",
            "write offsets from UTC, such as +02:00",
        )
    clocks = [f"2000-01-01 {cell.clock}" for cell in cells]
    times = pd.to_datetime(clocks, format="mixed", utc=True, errors="coerce")
    return times - pd.Timestamp("2000-01-01", tz="UTC")


def _only_reading(texts: list[str], cells: list[DateParts], dayfirst: bool | None) -> Any:
    """Return the cells' dates, with one order of day and month for all of them."""
    spelt = [cell.date for cell in cells]
    orders = {True: [_DAY_FIRST], False: [_MONTH_FIRST], None: [_DAY_FIRST, _MONTH_FIRST]}
    attempts = [_by_patterns(spelt, patterns) for patterns in orders[dayfirst]]
    readings = [dates for dates in attempts if not dates.hasnans]
    if not readings:
        raise UnreadableDate(max(int(dates.isna().argmax()) for dates in attempts))
    if not all_match(r".*\d{4}.*", spelt):
        readings = list(map(_with_centuries, readings))
        if dayfirst is None and _is_rival(_by_patterns(spelt, _YEAR_FIRST_OR_NONE), readings):
            raise AmbiguousDates(f"it is not clear which number is the year in {texts[0]!r}")
    weekdays = [cell.weekday for cell in cells]
    if all(weekdays):
        fitting = [dates for dates in readings if [WEEKDAYS[d] for d in dates.weekday] == weekdays]
        readings = fitting or readings
    if (differs := readings[0] != readings[-1]).any():
        raise AmbiguousDates(
            f"day and month could be either way round, as in {texts[int(differs.argmax())]!r}",
            "say which with dayfirst=True or False (--common-dayfirst or --common-monthfirst)",
        )
    return readings[0]


def _is_rival(rare: Any, readings: list[Any]) -> bool:
    """Whether a rare reading of a column is at least as plausible as the usual ones."""
    if not _is_in_order(rare):
        return False
    spans = [np.ptp(dates.date) for dates in readings if _is_in_order(dates)]
    # Within one month it makes no difference to the path whether days or years are counted.
    return not spans or (rare.month.nunique() > 1 and min(spans) > _RIVAL_SPAN * np.ptp(rare.date))


def _by_patterns(texts: list[str], patterns: Sequence[str]) -> Any:
    """Parse each text with the pattern that has its shape. A text that none fits becomes NaT."""
    import pandas as pd

    shapes = set(map(_shape, texts))
    fitting = [x for x in patterns if _shape(EXAMPLE_DATE.strftime(x)) in shapes] or patterns[:1]
    cells = [None if text in ("now", "today") else text for text in texts]  # pandas reads these.
    readings = [pd.to_datetime(cells, format=x, utc=True, errors="coerce") for x in fitting]
    return reduce(lambda dates, others: dates.where(dates.notna(), others), readings)


def _shape(date: str) -> str:
    """Return a date with its short numbers and its four-digit year masked, as in "n n Y"."""
    return re.sub(r"\d+", lambda number: "Y" if len(number[0]) == 4 else "n", date)


def _by_given_format(texts: list[str], pattern: str) -> Any:
    """Parse every text with the user's own ``strptime`` pattern."""
    if re.search("%[UVW]", pattern) and not re.search("%[aAduw]", pattern):
        # strptime ignores the number of a week unless it is given a day of that week.
        texts, pattern = [f"{text} 1" for text in texts], f"{pattern} %w"
    dates = _complete(_by_patterns(texts, [pattern]))
    if not re.search("%[YyGcx]", pattern):
        return _in_order_without(dates, "year")
    return _with_centuries(dates) if "%y" in pattern else dates


def _in_order_without(times: Any, unit: str) -> Any:
    """Return times that lack their day or year, unless they may run into the next one."""
    if not _is_in_order(times):
        raise AmbiguousDates(
            f"the times have no {unit} and are out of order, so they may run into the next {unit}",
            f"write the {unit} in the same cell, or sort the rows if they share one {unit}",
        )
    return times


def _with_centuries(dates: Any) -> Any:
    """Move dates with two-digit years into the centuries that keep the rows in order.

    Unwrapping puts each year within 50 of the one in the row above. Rows that are shuffled keep
    their centuries, unless unwrapping shows that they all lie within 50 years.
    """
    import pandas as pd

    years = dates.year.to_numpy()
    unwrapped = np.unwrap(years, period=100)
    crosses_seam = np.ptp(years) >= _SEAM_YEARS
    if _is_in_order(dates) and not crosses_seam:
        return dates
    # 10, 24, 70, 99 may run from 1910 to 1999, or may be 1970 to 2024 sorted as text.
    may_be_sorted = _is_in_order(pd.Index(years % 100)) and np.ptp(unwrapped) > np.ptp(years)
    if (_is_in_order(pd.Index(unwrapped)) and not may_be_sorted) or np.ptp(unwrapped) < 50:
        # The latest date stays in the century that strptime chose for it.
        shifts = (unwrapped - years - (unwrapped - years)[unwrapped.argmax()]).tolist()
        pairs = zip(dates, shifts, strict=True)
        return pd.DatetimeIndex([date + pd.DateOffset(years=shift) for date, shift in pairs])
    if crosses_seam or may_be_sorted:
        raise AmbiguousDates(
            "the order of the rows does not show the centuries of their years",
            "write the years with four digits, or sort the rows by date",
        )
    return dates


def _is_in_order(index: Any) -> bool:
    """Whether an index is complete, and rises or falls throughout."""
    return bool(index.is_monotonic_increasing or index.is_monotonic_decreasing)


def _complete(index: Any) -> Any:
    """Return the index if every cell was read."""
    if index.hasnans:
        raise UnreadableDate(int(index.isna().argmax()))
    return index
