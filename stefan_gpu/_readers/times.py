"""Find the column that holds a common path's times, and read it.

A column that is named or shaped like times is either read or refused. It is passed over only if
its labels count the rows, since an even grid is then what it means.
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from .._base import checks, dates
from .._base.date_spellings import COMPACT_DATE, DAY, MONTH, MONTHS, WEEKDAYS, YEAR, looks_like_date
from .._base.dates import GIVE_FORMAT, AmbiguousDates, UnreadableDate, all_match
from .._base.errors import FileError
from .cells import is_missing, is_number
from .columns import data_columns, is_in_order
from .tables import NAMES_TIMES, Table, folded

# Whole columns of numbers that may be a calendar's: a year with a quarter, a week, a day or an
# unpadded month (2019.4, 201952, 2019365, 2019.12), or a date in another order (191231, 31122019).
_CALENDAR_CODES = (
    rf"{YEAR}\.?[1-4]",
    rf"{YEAR}(?!00)[0-5]\d",
    rf"{YEAR}(?!000)[0-3]\d\d",
    rf"\d\d{MONTH}{DAY}|\d?\d{MONTH}\d\d",
    rf"\d{{3,4}}{YEAR}",
)
_LABEL_CYCLES = (MONTHS, WEEKDAYS, ["q1", "q2", "q3", "q4"])
_FIRST_CELLS = 3  # A column of dates is recognised by this many cells, since one may be faulty.
_ROUNDED_GRID = 0.01  # Times within this share of a step of an even grid are that grid, rounded.
# Two columns of dates are the same times if they differ by a constant, to within this share of a
# step. The first and the last days of months do so to within 3 days in 30.
_SAME_TIMES = 0.15
_NAME_PERIODS = f"write quarters as 2020Q1 and weeks as 2020-W01, or {GIVE_FORMAT}"
_NO_TIMES = "time=False (--common-time none) for an even grid"


@dataclass(frozen=True)
class TimeReader:
    """The times in a table, under the user's options for dates."""

    table: Table
    dayfirst: bool | None
    date_format: str | None

    def find(self, path: int | None) -> int | None:
        """Return the column of times, or None for an even grid. `path` is the user's column."""
        table = self.table
        free = [column for column in data_columns(table) if column != path]
        if len(found := self._named_or_dated(free, path)) > 1:
            raise FileError(
                f"{table.name} may have its times in columns {', '.join(map(table.label, found))}: "
                "choose one with time= (--common-time), or join them if each has a part of the time"
            )
        if found:
            return found[0]
        # The first column of numbers is an index if it is not data, the path or an identifier.
        index = table.numeric[0]
        if index in (*free, path) or self._title(index).endswith("id"):
            return self._leading_numbers(free, path)
        leading = None if self._holds_years(index) else self._leading_numbers(free, path)
        return index if leading is None and self._is_index_of_times(index) else leading

    def read(self, column: int) -> Any:
        """Return a column as a pandas index of numbers, dates or durations."""
        import pandas as pd

        table, texts = self.table, self._date_texts(column)
        if texts is None:
            return pd.Index(self._numbers(column))
        try:
            self._check_months(column, texts)
            return dates.parsed_dates(texts, self.dayfirst, self.date_format)
        except AmbiguousDates as error:
            raise FileError(f"{table.name}: {error}: {error.remedy}") from None
        except UnreadableDate as error:
            form = f" of the form {self.date_format!r}" if self.date_format else ""
            cell = texts[error.row]
            raise FileError(
                f"{table.place(error.row)}: a date{form} is needed, got {checks.shown(cell)}: "
                f"correct or remove that line, {self._remedy(cell)}, or pass {_NO_TIMES}"
            ) from None

    def _check_months(self, column: int, texts: list[str]) -> None:
        """Refuse to read 201904 as April under a header that speaks of quarters or weeks."""
        for name, number in (("quarter", "0?[1-4]"), ("week", r"\d\d?")):
            is_named = self._title(column).startswith(name) and not self.date_format
            if is_named and all_match(rf"{YEAR}\W?{number}", texts):
                raise AmbiguousDates(f"{texts[0]!r} may be a {name} or a month", _NAME_PERIODS)

    def _remedy(self, cell: str) -> str:
        """Return the change of options that is most likely to make a faulty cell readable."""
        if is_missing(cell):
            return "pass missing='skip' (--missing skip)"
        if self.date_format:
            return "change or leave out date_format (--common-date-format)"
        if self.dayfirst is not None:
            return "change dayfirst (--common-dayfirst or --common-monthfirst)"
        return GIVE_FORMAT + (" if its words are English" if re.search("[a-z]{2}", cell) else "")

    def _named_or_dated(self, free: list[int], path: int | None) -> list[int]:
        """Return the columns that have dates or the name of a time. `free` are those of data."""
        others = [column for column in range(self.table.width) if column != path]
        found = [c for c in others if self._is_dated(c) or (c in free and self._is_named(c))]
        if len(found) > 1:  # A column that never changes cannot be the times.
            found = [c for c in found if len(set(self._known(c))) > 1] or found
        found = found[:1] + [c for c in found[1:] if not self._adds_nothing(c, found[0])]
        # Text that cannot be read matters if nothing was found, or only years that it may divide.
        if all(map(self._holds_years, found)):
            found += [c for c in others if c not in self.table.numeric and self._may_be_dated(c)]
        return found

    def _title(self, column: int) -> str:
        return folded(self.table.title(column) or "")

    def _is_named(self, column: int) -> bool:
        return bool(NAMES_TIMES.fullmatch(self._title(column)))

    def _holds_years(self, column: int) -> bool:
        return column in self.table.numeric and all_match(YEAR, self._texts(column))

    def _texts(self, column: int) -> list[str]:
        """Return a column's cells, without the .0 that pandas writes after whole numbers."""
        texts = self.table.texts(column)
        return [x.removesuffix(".0") for x in texts] if column in self.table.numeric else texts

    def _known(self, column: int, most: int | None = None) -> list[str]:
        """Return the first cells of a column that are not missing."""
        return list(islice((x for x in self._texts(column) if not is_missing(x)), most))

    def _is_dated(self, column: int) -> bool:
        """Whether a column starts with dates or durations that can be read."""
        texts = self._known(column, _FIRST_CELLS)
        if column not in self.table.numeric:
            return any(map(self._is_date, texts))
        is_date = self._is_date if self.date_format else COMPACT_DATE.fullmatch
        if column == self.table.numeric[-1]:  # It is more likely the path, so every cell must fit.
            texts = self._known(column)
        return len(self.table.numeric) > 1 and all(map(is_date, texts))

    def _is_date(self, text: str) -> bool:
        """Whether one cell can be read as a date or a duration, in one way or more."""
        try:
            with suppress(AmbiguousDates):
                dates.parsed_dates([text], date_format=self.date_format)
        except UnreadableDate:
            return False
        return True

    def _may_be_dated(self, column: int) -> bool:
        """Whether a column of text that cannot be read is named or shaped like times."""
        labels = self._known(column)
        if len(set(labels)) < 2 or _count_rows(labels):
            return False
        return self._is_named(column) or 2 * sum(map(looks_like_date, labels)) > len(labels)

    def _adds_nothing(self, column: int, first: int) -> bool:
        """Whether a column of dates only repeats or groups those of the `first` column."""
        try:
            times, others = self.read(first), self.read(column)
        except FileError:
            return False
        if times.dtype.kind != "M" or others.dtype.kind != "M" or not times.is_unique:
            return False
        offsets, step = others - times, (times.max() - times.min()) / max(len(times) - 1, 1)
        return not others.is_unique or offsets.max() - offsets.min() < _SAME_TIMES * step

    def _leading_numbers(self, free: list[int], path: int | None) -> int | None:
        """Return the first column of data if it holds the times, though it has no time's name.

        It does if it is the first of two. If the user has chosen a path after it, it does if it
        could be times and has no name or holds years. With another name, the user must say.
        """
        table = self.table
        if path is None or not free or free[0] > path:
            return free[0] if path is None and len(free) == 2 else None
        first = free[0]
        could_be_times = is_in_order(table, first) and table.values(first).min() >= 0
        if not (could_be_times or (table.is_readable(first) and self._date_texts(first))):
            return None
        if not table.title(first) or self._holds_years(first):
            return first
        raise FileError(
            f"column {table.label(first)} of {table.name} may hold the times: name it with time= "
            f"(--common-time), or pass {_NO_TIMES}"
        )

    def _is_index_of_times(self, column: int) -> bool:
        """Whether an index, such as pandas and R write, holds times, and not row numbers."""
        table = self.table
        if self.date_format or not table.is_whole(column):
            return True
        numbers = table.values(column)
        steps = set(np.diff(numbers))
        if len(steps) < 2 and (numbers[0] <= numbers[-1] or (steps == {-1} and numbers[-1] <= 1)):
            return False
        if self._holds_years(column):
            return True
        raise FileError(
            f"column {table.label(column)} of {table.name} does not count the rows, so it may "
            f"hold times: pass time={column + 1} (--common-time {column + 1}), or {_NO_TIMES}"
        )

    def _date_texts(self, column: int) -> list[str] | None:
        """Return a column's cells as dates to parse, or None if they are plain numbers."""
        texts, first = self._texts(column), self._known(column, _FIRST_CELLS)
        if column not in self.table.numeric or not any(map(is_number, first)):
            return texts
        # As a number, October 2019 loses the last digit of 2019.10.
        if all_match(rf"{YEAR}\.(0[1-9]|1[012]?)", texts):
            return [text.ljust(len("2019.10"), "0") for text in texts]
        if self.date_format:
            width = len(dates.EXAMPLE_DATE.strftime(self.date_format))
            return [text.zfill(width) if text.isdigit() else text for text in texts]
        is_compact = all(map(COMPACT_DATE.fullmatch, first))
        return texts if is_compact or all_match(rf"{MONTH}\.{YEAR}", texts) else None

    def _numbers(self, column: int) -> Any:
        """Return times that are plain numbers, unless they may be a calendar's."""
        table = self.table
        times, texts = table.values(column), self._texts(column)
        even = np.linspace(times[0], times[-1], len(times))
        if np.abs(times - even).max() < _ROUNDED_GRID * np.ptp(times) / len(times):
            return even
        is_unpadded = all_match(rf"{YEAR}\.(\d|1[012])", texts) and len(set(map(len, texts))) > 1
        is_coded = any(all_match(code, texts) for code in _CALENDAR_CODES)
        hours = {text[:2] for text in texts}  # as in 0930, 1000
        is_clock = (
            all_match(r"[0-2]\d([0-5]\d){1,2}", texts) and min(hours) < "10" and len(hours) > 1
        )
        if is_unpadded or is_clock or (is_coded and len({text[:4] for text in texts}) > 1):
            raise FileError(
                f"{table.place(0)}: the time {texts[0]} may be a number or a date: "
                f"{_NAME_PERIODS}. If it is a number, subtract the first time from all. Or pass "
                f"{_NO_TIMES}"
            )
        return times


def _count_rows(labels: list[str]) -> bool:
    """Whether labels count up by one, as Jan, Feb, Mar or week 1, week 2, week 3 do."""
    starts = [label.lower()[:3] for label in labels]
    if any(" ".join(starts) in " ".join(cycle * len(labels)) for cycle in _LABEL_CYCLES):
        return True
    labels = [re.sub(rf"^({YEAR})[/-]\d\d$", r"\1", label) for label in labels]  # as in 2018/19
    first = re.fullmatch(r"(\D*)(\d+)", labels[0])
    return first is not None and all(
        re.fullmatch(f"{re.escape(first[1])}0*{number}", label)
        for number, label in enumerate(labels, start=int(first[2]))
    )
