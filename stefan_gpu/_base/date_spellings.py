"""The ways in which people write a date, and one standard spelling for them.

In the standard spelling, single spaces separate the numbers, and a month that is given by its name
or by its quarter comes first, after an M. So "Monday, 2nd March 2020" becomes "M3 2 2020", "3Q19"
becomes "M7 19", and "02/03/2020" becomes "02 03 2020". What the numbers mean is decided for a whole
column at once, in `dates`.
"""

import re
from typing import NamedTuple

YEAR = r"(?:1[6-9]|2[0-2])\d\d"  # A number is taken for a year only from 1600 to 2299.
MONTH = r"(?:0[1-9]|1[0-2])"
DAY = r"(?:0[1-9]|[12]\d|3[01])"
MONTH_NAMES = (
    "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|"
    "sep(?:t(?:ember)?)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?"
)
MONTHS = [name[:3] for name in MONTH_NAMES.split("|")]
WEEKDAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"]

# 202003, 20200302 or 202003021600. Ten digits that start with 16 to 18 are a Unix time instead.
COMPACT_DATE = re.compile(rf"(?!1[6-8]\d{{8}})({YEAR})({MONTH})(?:({DAY})((?:\d\d){{0,3}}))?")
_DATE_SHAPE = re.compile(
    rf"""(?<![\d.,]){YEAR}(?![.,]?\d) | ^{COMPACT_DATE.pattern}$  # a year, or 20200302
    | \d/\d | \d[.-]\d\d?[.-]\d | \d:\d\d                         # 2/3, 2.3.20, 16:00
    | \dq\d\d | (q[1-4]|\bfy)\W?\d\d                              # 1Q20, Q1-20, FY20
    | (?<![a-z])({MONTH_NAMES})\W{{0,2}}\d | (\d\W?|^)({MONTH_NAMES})$  # Mar-20, 2 Mar, Mar""",
    re.VERBOSE,
)
_CLOCK = re.compile(
    rf"""(?<![\d:])(?P<time>\d\d?([:h]\d\d(:\d\d([.,]\d+)?)? | (?=\s?[ap]m))  # 16:00:00.5, 16h00
    (\s?[ap]\.?m\b\.?)?)\s?                                                   # pm, p.m.
    ((gmt|utc)?(?P<offset>[-+]\d\d?(:?\d\d)?)\s?)?                            # +01:00, GMT-5
    \(?(?!{"|".join(MONTHS + WEEKDAYS)})(?P<zone>(z|[a-z]{{3,4}})\b)?\)?      # Z, EST, (CET)""",
    re.VERBOSE,
)
# The hours ahead of UTC of the European and American zones, whose names change in summer.
_ZONES = {"": 0, "z": 0, "utc": 0, "gmt": 0, "bst": 1, "wet": 0, "west": 1, "cet": 1, "cest": 2}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_WEEKDAY = re.compile(rf"\b({'|'.join(WEEKDAYS)})(?:s|r|rs|[a-z]*day)?\b")
# An ordinal's ending, a small word, or the end of a range of days as pandas writes a week.
_FILLER = re.compile(r"(?<=\d)(st|nd|rd|th|t)\b|\b(of|at)\b|[年月日]|(?<=-\d\d)/\d{4}-\d\d-\d\d$")
# A month's name, or a numbered month, quarter or half-year: M03, Q1, H2, S2, or the 3Q of 3Q19.
_PERIOD = re.compile(rf"\b(?:({MONTH_NAMES})|([mqhs]) (\d\d?)|^([1-4]) ([qh])(?= \d\d))\b")
_MONTHS_IN_PERIOD = {"m": 1, "q": 3, "h": 6, "s": 6}


class DateParts(NamedTuple):
    """The parts of a cell, each empty if the cell does not have it."""

    date: str  # in the standard spelling
    weekday: str  # one of WEEKDAYS
    clock: str  # with its offset from UTC
    unknown_zone: str  # the name of a time zone whose offset is not known


def looks_like_date(text: str) -> bool:
    """Whether a person would take the text for a date or a time, though it may not be readable."""
    return bool(_DATE_SHAPE.search(text.lower()))


def date_parts(text: str) -> DateParts:
    """Take the clock and the weekday out of a cell, and spell the rest in the standard way."""
    text, clock, zone = text.lower(), "", ""
    if compact := COMPACT_DATE.fullmatch(text):
        year, month, day, time = compact.groups("")
        text = f"{year} {month} {day} " + (time and f"{time[:2]}:{time[2:4]:0>2}:{time[4:]:0>2}")
    if found := _CLOCK.search(text):
        zone = "" if found["offset"] else found["zone"] or ""
        offset = found["offset"] or f"{_ZONES.get(zone, 0):+03}00"
        text, clock = text.replace(found[0], " "), f"{found['time']} {offset}"
    weekday = found[1] if (found := _WEEKDAY.search(text)) else ""
    date = _standard_spelling(_WEEKDAY.sub(" ", text))
    return DateParts(date, weekday, clock, "" if zone in _ZONES else zone)


def _standard_spelling(text: str) -> str:
    """Spell a date in lower case, which has no clock or weekday, in the standard way."""
    date = " ".join(re.findall(r"\d+|[^\W\d_]+", _FILLER.sub(" ", text)))
    if period := _PERIOD.search(date):
        return " ".join([f"M{_first_month(period)}", *_PERIOD.sub("", date, count=1).split()])
    return re.sub(r"^\d{4} w \d\d?$", r"\g<0> 1", date)  # A week stands for its first day.


def _first_month(period: re.Match[str]) -> int:
    """Return the number of the month in which a match of `_PERIOD` starts."""
    if name := period[1]:
        return MONTHS.index(name[:3]) + 1
    letter, number = period[2] or period[5], period[3] or period[4]
    return (int(number) - 1) * _MONTHS_IN_PERIOD[letter] + 1
