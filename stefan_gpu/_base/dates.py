"""Dates and durations as people write them. pandas parses them, and nothing is guessed."""

import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

# Day and month in either order, and then the year: 03/04/2020, 3.4.20 or 03-04-2020.
_EITHER_WAY = re.compile(r"(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})\b(.*)")
_QUARTER_FIRST = re.compile(r"(Q[1-4])[ /-]?(\d{4})", re.IGNORECASE)
_YEAR_FIRST = re.compile(r"(\d{4})[ /-]?(Q[1-4])", re.IGNORECASE)
_MONTH_NUMBER = re.compile(r"(\d{4})M(\d{1,2})", re.IGNORECASE)
_HAS_YEAR = re.compile(r"\d{4}|\d\W+[^\W\d]{3,}\W+\d\d|^[^\W\d]{3,}\W+\d{1,2}\W+\d\d")
_MONTH_AND_SHORT_YEAR = re.compile(r"[A-Za-z]{3}-\d\d")  # as spreadsheets show a month
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_CLOCK = re.compile(r"\d{1,2}:\d\d")


class NoDate(ValueError):
    def __init__(self, row: int) -> None:
        self.row = row


class AmbiguousDates(ValueError):
    """Every date makes sense with the day first, and with the month first."""


def parsed_dates(texts: Sequence[str], dayfirst: bool | None = None) -> Any:
    """A pandas index of dates or of durations."""
    texts = [_usual_spelling(text.strip()) for text in texts]
    matches = [_EITHER_WAY.fullmatch(text) for text in texts]
    if not any(matches):
        return _all_or_fault(_dates if _HAS_YEAR.search(texts[0]) else _durations, texts)
    readings, faults = [], []
    for day_is_first in (True, False) if dayfirst is None else (dayfirst,):
        spelt = [
            _with_month_name(m, day_is_first) if m else text
            for m, text in zip(matches, texts, strict=True)
        ]
        try:
            readings.append(_all_or_fault(_dates, spelt))
        except NoDate as fault:
            faults.append(fault)
    if not readings:
        raise max(faults, key=lambda fault: fault.row)
    if not readings[0].equals(readings[-1]):
        example = texts[int((readings[0] != readings[-1]).argmax())]
        raise AmbiguousDates(f"day and month could be either way round, as in {example!r}")
    return readings[0]


def _usual_spelling(text: str) -> str:
    if match := _QUARTER_FIRST.fullmatch(text):
        return (match[2] + match[1]).upper()
    if match := _YEAR_FIRST.fullmatch(text):
        return (match[1] + match[2]).upper()
    if match := _MONTH_NUMBER.fullmatch(text):
        return f"{match[1]}-{match[2]:0>2}"
    if _MONTH_AND_SHORT_YEAR.fullmatch(text):
        return f"{text[:3]} {_whole_year(text[-2:])}"
    return f"{text}:00" if _CLOCK.fullmatch(text) else text


def _whole_year(year: str) -> str:
    """As POSIX reads two digits."""
    if len(year) == 4:
        return year
    return ("19" if int(year) >= 69 else "20") + year


def _with_month_name(match: re.Match[str], day_is_first: bool) -> str:
    """pandas cannot take a name for a day."""
    day, month = (match[1], match[3]) if day_is_first else (match[3], match[1])
    if not 1 <= int(month) <= len(_MONTHS):
        return "no date"
    return f"{int(day)} {_MONTHS[int(month) - 1]} {_whole_year(match[4])}{match[5]}"


def _dates(texts: list[str]) -> Any:
    import pandas as pd

    with suppress(ValueError):
        return pd.to_datetime(texts, format="ISO8601", utc=True)
    dated = [text if _HAS_YEAR.search(text) else None for text in texts]
    return pd.to_datetime(dated, format="mixed", utc=True, errors="coerce")


def _durations(texts: list[str]) -> Any:
    import pandas as pd

    with_units = [text if re.search(r"[A-Za-z:]", text) else None for text in texts]
    return pd.to_timedelta(with_units, errors="coerce")


def _all_or_fault(parse: Callable[[list[str]], Any], texts: list[str]) -> Any:
    with warnings.catch_warnings(action="ignore"):  # of formats that it had to infer
        found = parse(texts)
    if found.hasnans:
        raise NoDate(int(found.isna().argmax()))
    return found
