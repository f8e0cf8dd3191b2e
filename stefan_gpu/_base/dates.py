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
from typing import Any, NamedTuple

import numpy as np

YEAR = r"(?:1[6-9]|2[0-2])\d\d"  # A number is taken for a year only from 1600 to 2299.
MONTH, DAY = r"(?:0[1-9]|1[0-2])", r"(?:0[1-9]|[12]\d|3[01])"
MONTH_NAMES = (
    "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|"
    "sep(?:t(?:ember)?)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?"
)
MONTHS = [name[:3] for name in MONTH_NAMES.split("|")]
WEEKDAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
EXAMPLE_DATE = datetime(2020, 12, 28, 16, 30, 45, tzinfo=UTC)  # No field has a leading zero.
GIVE_FORMAT = "give the dates' pattern with date_format= (--common-date-format)"

# 202003, 20200302 or 202003021600. A longer one that starts with 16 to 18 is a Unix time.
COMPACT_DATE = re.compile(rf"(?!1[6-8]\d{{8}})({YEAR})({MONTH})(?:({DAY})((?:\d\d){{0,3}}))?")
# What a person would take for a date or a time of day, whether or not it can be read.
_DATE_SHAPE = re.compile(
    rf"(?<![\d.,]){YEAR}(?![.,]?\d)|\d/\d|\d:\d\d|\d[.-]\d\d?[.-]\d|\dq\d\d|q[1-4]\W?\d\d|"
    rf"(?<![a-z])({MONTH_NAMES})\W{{0,2}}\d|(\d\W?|^)({MONTH_NAMES})($|\W\d)|"
    rf"^{COMPACT_DATE.pattern}$"
)

_CLOCK = re.compile(
    r"(?<![\d:])(?P<time>\d\d?([:h]\d\d(:\d\d([.,]\d+)?)?|(?= ?[ap]m))( ?[ap]\.?m\b\.?)?) ?"
    r"((gmt|utc)?(?P<offset>[-+]\d\d?(:?\d\d)?) ?)?"
    rf"\(?(?!{'|'.join(MONTHS + WEEKDAYS)})(?P<zone>(z|[a-z]{{3,4}})\b)?\)?"
)
# The zones whose names change in summer, in hours ahead of UTC.
_ZONES = {"": 0, "z": 0, "utc": 0, "gmt": 0, "bst": 1, "wet": 0, "west": 1, "cet": 1, "cest": 2}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_WEEKDAY = re.compile(rf"\b({'|'.join(WEEKDAYS)})(?:s|r|rs|[a-z]*day)?\b")
# An ordinal's ending, a small word, or the end of a range of days as pandas writes a week.
_FILLER = re.compile(r"(?<=\d)(st|nd|rd|th|t)\b|\b(of|at)\b|(?<=-\d\d)/\d{4}-\d\d-\d\d$")
# A month's name, or a numbered month, quarter or half-year: M03, Q1, H2, S2, or the 3Q of 3Q19.
_PERIOD = re.compile(rf"\b(?:({MONTH_NAMES})|([mqhs]) (\d\d?)|^([1-4]) ([qh])(?= \d\d))\b")
# Jan-20 is left out, since it is how spreadsheets show a month.
_MONTH_AND_NUMBER = rf"({DAY}|\d)\W*({MONTH_NAMES})\.?|({MONTH_NAMES})\.? ({DAY}|\d)"
_MONTHS_IN_PERIOD = {"m": 1, "q": 3, "h": 6, "s": 6}

# Patterns for the standard spelling, in which "March 2nd, 2020" is "M3 2 2020".
_BY_DAY = ("%Y %m %d", "M%m %d %Y", "M%m %Y %d", "M%m %d %y")
_BY_PERIOD = ("%G w %V %u", "%Y %m", "%m %Y", "M%m %Y", "M%m %y", "%Y")
_DAY_FIRST = ("%d %m %Y", "%d %m %y", *_BY_DAY, *_BY_PERIOD)
_MONTH_FIRST = ("%m %d %Y", "%m %d %y", *_BY_DAY, *_BY_PERIOD)
# Rare readings of two-digit years. They are never chosen, but they can put a column in doubt.
_YEAR_FIRST_OR_NONE = ("%y %m %d", "M%m %y %d", "M%m %d")
_RIVAL_SPAN = 10  # They do so if the usual reading spreads the rows over this many times as long.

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


class _Cell(NamedTuple):
    """The parts of a cell, each empty if the cell does not have it."""

    date: str  # in the standard spelling
    weekday: str
    clock: str  # with its offset from UTC
    unknown_zone: str


def all_match(pattern: str, texts: Sequence[str]) -> bool:
    """Whether every text matches a regular expression, in any letter case."""
    return all(re.fullmatch(pattern, text, re.IGNORECASE) for text in texts)


def looks_like_date(text: str) -> bool:
    """Whether a person would take the text for a date or a time, though it may not be readable."""
    return bool(_DATE_SHAPE.search(text.lower()))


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
        cells = list(map(_split_cell, texts))
        try:
            if all(cell.clock and not cell.date for cell in cells) and texts[0][0] != "-":
                return _complete(_times_of_day(cells))
            return _only_reading(texts, cells, dayfirst) + _complete(_times_of_day(cells))
        except UnreadableDate as fault:
            if fault.row and cells[0].date:
                raise
        return _durations(texts)


def _refuse_double_meanings(texts: list[str]) -> None:
    """Refuse columns such as 2019:4, 2020:1 or Jan 15, Jan 20, which two calendars fit."""
    if all_match(_MONTH_AND_NUMBER, texts):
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


def _split_cell(text: str) -> _Cell:
    """Take the clock and the weekday out of a cell, and spell the rest in the standard way."""
    text, clock, unknown_zone = text.lower(), "", ""
    if compact := COMPACT_DATE.fullmatch(text):
        year, month, day, time = compact.groups("")
        text = f"{year} {month} {day} " + ":".join(re.findall("..", time and time.ljust(4, "0")))
    if found := _CLOCK.search(text):
        zone = "" if found["offset"] else found["zone"] or ""
        clock = f"{found['time']} {found['offset'] or f'{_ZONES.get(zone, 0):+03}00'}"
        text, unknown_zone = text.replace(found[0], " "), "" if zone in _ZONES else zone
    weekday = _WEEKDAY.search(text)
    date = " ".join(re.findall(r"\d+|[^\W\d_年月日]+", _FILLER.sub(" ", _WEEKDAY.sub(" ", text))))
    if period := _PERIOD.search(date):
        date = " ".join([f"M{_first_month(period)}", *_PERIOD.sub("", date, count=1).split()])
    date = re.sub(r"^\d{4} w \d\d?$", r"\g<0> 1", date)  # A week starts on its first day.
    return _Cell(date, weekday[1] if weekday else "", clock, unknown_zone)


def _first_month(period: re.Match[str]) -> int:
    """Return the number of the month in which a match of `_PERIOD` starts."""
    if name := period[1]:
        return MONTHS.index(name[:3]) + 1
    letter, number = period[2] or period[5], period[3] or period[4]
    return (int(number) - 1) * _MONTHS_IN_PERIOD[letter] + 1


def _times_of_day(cells: list[_Cell]) -> Any:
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


def _only_reading(texts: list[str], cells: list[_Cell], dayfirst: bool | None) -> Any:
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
    """Whether a rare reading is in order, while the usual ones are not or take days for years."""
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
        texts, pattern = [f"{text} 1" for text in texts], f"{pattern} %u"
    dates = _complete(_by_patterns(texts, [pattern]))
    if not re.search("%[YyGcx]", pattern) and not _is_in_order(dates):
        raise AmbiguousDates("the dates have no year and are out of order", "add their years")
    return _with_centuries(dates) if "%y" in pattern else dates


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
    if _is_in_order(pd.Index(unwrapped)) or np.ptp(unwrapped) < 50:
        # The latest date stays in the century that strptime chose for it.
        shifts = (unwrapped - years - (unwrapped - years)[unwrapped.argmax()]).tolist()
        pairs = zip(dates, shifts, strict=True)
        return pd.DatetimeIndex([date + pd.DateOffset(years=shift) for date, shift in pairs])
    if crosses_seam:
        raise AmbiguousDates(
            "the rows are out of order, so the centuries of their years are not clear",
            "sort the rows, or write the years with four digits",
        )
    return dates


def _is_in_order(index: Any) -> bool:
    return bool(index.is_monotonic_increasing or index.is_monotonic_decreasing)


def _complete(index: Any) -> Any:
    """Return the index if every cell was read."""
    if index.hasnans:
        raise UnreadableDate(int(index.isna().argmax()))
    return index
