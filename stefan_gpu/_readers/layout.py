"""Finds the header, the first row of data and the numeric columns among a file's first rows."""

import re
import statistics
from collections.abc import Sequence
from itertools import pairwise

from .._base.date_spellings import MONTHS, WEEKDAYS, looks_like_date
from .._base.errors import FileError
from .cells import UNIT, is_missing, looks_like_data, looks_like_number, looks_numeric
from .delimiters import SPACES
from .tables import NAMES_TIMES, folded
from .text import Row, Text

_UNIT = re.compile(rf"[-–%‰]?|[(\[].*[)\]]|{UNIT}")
_PROSE = re.compile(r"\w (of|in|for|the|and|by|from|at|to|on) \w")
# A name such as "Fund 2020" looks like a date, but does not start like one.
_STARTS_A_DATE = re.compile("|".join([r"q?\d", *MONTHS, *WEEKDAYS]), re.IGNORECASE)
# The labels of metadata whose values are numbers, as in "Decimals,4" or "Multiplier:,1".
_METADATA = re.compile(
    r".*:|.*\b(decimals|dezimalstellen|multiplier|units?|scale|ticker)\b.*", re.I
)


def _cell(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def _filled(cells: list[str]) -> int:
    """The cells up to the last that is not empty."""
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _wide_names(row: Row) -> list[str]:
    """Between columns aligned by spaces, names may hold single ones."""
    return re.split(r"\s\s+|\t", row.text.strip())


def _is_title(row: Row, width: int) -> bool:
    """Where spaces part the cells, a title has several too."""
    fits = width in (len(row.cells), len(_wide_names(row)))
    return not fits or row.cells[0] in ("%", "//", "!") or bool(_PROSE.search(row.text))


class Layout:
    def __init__(self, text: Text, wanted: Sequence[str]) -> None:
        self._text, self._wanted = text, {folded(name) for name in wanted if not name.isdigit()}
        data = [row for row in text.head if not row.comment]
        header = self._named_row(data)
        numbered = [row for row in data[header or 0 :] if any(map(looks_like_number, row.cells))]
        self._sample = body = numbered[len(numbered) // 2 :]
        usual = statistics.median_low(len(row.cells) for row in numbered) if numbered else 0
        widest = max((len(row.cells) for row in body), default=0)
        # One row with a cell too many makes no column.
        if sum(len(row.cells) > usual for row in numbered) == 1 < len(numbered) - 1:
            widest = usual
        self.numeric = [c for c in range(widest) if self._is_numeric(c, numbered)]
        if not self.numeric:
            raise FileError(
                f"{text.name} has no column of numbers: check the file and its delimiter"
            )
        self._dates = next((c for c in range(widest) if self._holds_dates(c)), None)
        first = self._first_data_row(data, wanted, header)
        if self._dates is not None and not self._is_dated(data[first]):
            first = self._first_row_under_metadata(data, first)
        self.line, self.rows = data[first].line, data[first:]
        widths = [len(row.cells) for row in self.rows]
        filled = statistics.median_high(_filled(row.cells) for row in self.rows)
        above = sorted(
            (row for row in text.head if row.line < self.line), key=lambda r: (r.comment, -r.line)
        )
        aligned = [(row, self._aligned(row, filled, max(widths))) for row in above]
        self.headers = self._settled([(row, names) for row, names in aligned if names])
        if len(self.headers) > 1 and all(map(_UNIT.fullmatch, self.headers[0])):
            self.headers.insert(1, self.headers.pop(0))
        if self._dates is not None:
            # Among rows of metadata, the one that tells most columns apart gives their titles.
            self.headers.sort(key=self._count_names, reverse=True)
        self.misaligned = [(row.line, row.cells) for row, names in aligned if not names]
        self.width = len(self.headers[0]) if self.headers else statistics.median_high(widths)
        self._check_late_header()

    def _check_late_header(self) -> None:
        """Under a gap, a commented header shows that the rows above it are not of its table."""
        delimiter = self._text.delimiter
        for upper, row in pairwise(self._text.head):
            if (
                row.comment
                and self.line <= upper.line < row.line - 1
                and len(row.cells) == self.width > 1
                and row.cells not in self.headers
                and delimiter != SPACES
                and f"{delimiter} " not in row.text  # as in a sentence
                and not any(map(looks_like_data, row.cells))
            ):
                raise FileError(
                    f"{self._text.name}, line {row.line} looks like a header, under rows with "
                    "numbers: remove those rows, or that line if they are data"
                )

    def _named_row(self, rows: list[Row]) -> int | None:
        """The last above the data that has a wanted name, since a title may have it too."""
        found = None
        for index, row in enumerate(rows):
            if found is not None and any(map(looks_like_data, row.cells)):
                break
            if self._wanted & set(map(folded, row.cells)):
                found = index
        return found

    def _settled(self, headers: list[tuple[Row, list[str]]]) -> list[list[str]]:
        """A header over a remark looks just like a title over a commented header."""
        for row, names in headers[1:]:
            upper, upper_names = headers[0]
            if row.line < upper.line or _PROSE.search(row.text):
                continue
            places, rivals = self._places(names), self._places(upper_names)
            if places and not rivals:
                return [names, *(other for _, other in headers if other is not names)]
            if any(rivals.get(name, place) != place for name, place in places.items()):
                raise FileError(
                    f"{self._text.name}: line {upper.line} or line {row.line} may be the header, "
                    "and they name different columns: remove one of them, or choose by number"
                )
        return [names for _, names in headers]

    def _places(self, names: list[str]) -> dict[str, int]:
        """The numeric column over which each wanted name stands."""
        return {folded(names[c]): c for c in self.numeric if folded(names[c]) in self._wanted}

    def _numeric_cells(self, row: Row) -> list[str]:
        return [_cell(row, column) for column in self.numeric]

    def _is_numeric(self, column: int, rows: list[Row]) -> bool:
        known = [cell for row in self._sample if not is_missing(cell := _cell(row, column))]
        known = known or [cell for row in rows if looks_numeric(cell := _cell(row, column))][1:]
        return bool(known) and 2 * sum(map(looks_like_number, known)) >= len(known)

    def _aligned(self, row: Row, usual: int, widest: int) -> list[str] | None:
        """The row's cells as a name for each column, or None if they do not line up with them."""
        names = row.cells
        if self._text.delimiter == SPACES and len(names) > widest:
            names = _wide_names(row)
        if len(names) == usual - 1 and self._has_row_names():
            return ["", *names]
        fits = len(names) >= max(usual, self.numeric[-1] + 1) and _filled(names) <= widest
        return names if fits else None

    def _has_row_names(self) -> bool:
        """R writes no name over them."""
        firsts = [row.cells[0] for row in self.rows]
        counted = self._text.delimiter == SPACES and firsts == [
            str(i + 1) for i in range(len(firsts))
        ]
        quoted = all(row.text.lstrip()[0] == '"' != row.text.rstrip()[-1] for row in self.rows)
        return counted or quoted or (0 not in self.numeric and len(set(firsts)) == len(firsts))

    def _holds_dates(self, column: int) -> bool:
        """Whether a column looks like dates. Numbers such as years do so only as row labels."""
        is_label = column not in self.numeric or (column == 0 and len(self.numeric) > 1)
        cells = [_cell(row, column) for row in self._sample]
        return is_label and all(_STARTS_A_DATE.match(x) and looks_like_date(x) for x in cells)

    def _count_names(self, header: list[str]) -> int:
        """Count the different words that a row has over the columns of values."""
        return len({name for name in self._values(header) if name and not looks_numeric(name)})

    def _values(self, cells: list[str]) -> list[str]:
        """Return a row's cells in the columns of numbers, other than that of the dates."""
        return [cells[c] for c in self.numeric if c != self._dates and c < len(cells)]

    def _is_dated(self, row: Row) -> bool:
        has_value = any(map(looks_like_number, self._values(row.cells)))
        return has_value and looks_like_date(_cell(row, self._dates or 0))

    def _first_row_under_metadata(self, rows: list[Row], start: int) -> int:
        """Pass over the tickers, units and the like that stand between a header and dated rows."""
        first = next((i for i in range(start, len(rows)) if self._is_dated(rows[i])), start)
        while first > 0 and self._is_faulty_data(rows[first - 1]):
            first -= 1
        return first

    def _is_faulty_data(self, row: Row) -> bool:
        """Whether a row has a date or has values, so that it must be reported and not skipped."""
        label = _cell(row, self._dates or 0)
        if NAMES_TIMES.fullmatch(folded(label)) or _METADATA.fullmatch(label):
            return False
        has_date = label[:1].isdigit() or looks_like_date(label)
        return has_date or any(map(looks_like_number, self._values(row.cells)))

    def _first_data_row(self, rows: list[Row], wanted: Sequence[str], header: int | None) -> int:
        def is_data(row: Row) -> bool:
            found = self._numeric_cells(row)
            return any(map(looks_like_number, found)) and all(map(looks_like_data, found))

        if header is not None and header + 1 < len(rows):
            # Whatever stands above the wanted name is a preamble, and all below it is data.
            return (
                header + 1 + (header + 2 < len(rows) and self._is_second_header(rows[header + 1]))
            )
        first = next((i for i, row in enumerate(rows) if is_data(row)), 0)
        if len(rows) > first + 1 and self._numbers_are_names(rows, first, wanted):
            return first + 1
        # A faulty row under the header is data, to be reported and not passed over.
        while first > 0 and not self._is_header(rows, first - 1):
            first -= 1
        return first

    def _is_second_header(self, row: Row) -> bool:
        """A row of units, or one with a different word over each of several numeric columns."""
        found = self._numeric_cells(row)
        words = {cell for cell in found if cell and not looks_like_data(cell)}
        return bool(words) and (all(map(_UNIT.fullmatch, found)) or len(words) == len(found) > 1)

    def _is_header(self, rows: list[Row], index: int) -> bool:
        row, found = rows[index], self._numeric_cells(rows[index])
        if (index == 0 and row.cells[:2] == ["", "0"]) or self._is_second_header(row):
            return True  # The first is how pandas writes an unnamed column.
        # Under a row of names, a row like those below it is one of them.
        upper = rows[index - 1] if index else row
        is_named = upper.line == row.line - 1 and _filled(upper.cells) >= max(
            self.numeric[-1] + 1, 2
        )
        is_title = self._text.delimiter == SPACES and _is_title(upper, len(row.cells))
        if is_named and not (is_title or re.search(r"\d", upper.text)):
            return False
        if not any(map(looks_like_data, found)) and not re.search(r"\d[.,]\d", " ".join(found)):
            is_lacking = not any(found) and len(row.cells) > self.numeric[-1]
            return not (
                is_lacking and _filled(row.cells) and self._is_labelled(row, rows[index + 1])
            )
        # Names may be numbers in part, but then no other header stands above them.
        filled = [all(self._numeric_cells(other)) for other in rows[: index + 1]]
        return (
            filled[-1]
            and not any(filled[:-1])
            and not all(is_missing(x) or looks_numeric(x) for x in found)
        )

    def _is_labelled(self, row: Row, below: Row) -> bool:
        """Whether a row with no numbers has a label where the data has, with no header between."""
        return (
            0 not in self.numeric
            and below.line == row.line + 1
            and any(map(looks_numeric, below.cells))
        )

    def _numbers_are_names(self, rows: list[Row], index: int, wanted: Sequence[str]) -> bool:
        """A header may be all numbers: years, or the 0, 1, ... that pandas writes."""
        row, rest = rows[index], rows[index + 1 : index + 200]
        names = self._numeric_cells(row)
        counted = names == [str(i) for i in range(len(names))] and index == 0
        label = folded(row.cells[0])
        if self._dates == 0 and (NAMES_TIMES.fullmatch(label) or (counted and not label)):
            return True
        years = all(re.fullmatch(r"(19|20)\d\d", name) for name in names)
        if years and set(wanted) & set(names):
            return True
        fractional = all(not _cell(other, self.numeric[-1]).isdigit() for other in rest)
        # A density may well start at x = 0 with the value 1, and then x goes on from there.
        if counted and len(names) > 1:
            counted = not _cell(rest[0], self.numeric[0]).strip("0.,")
        if (years or counted) and fractional:
            raise FileError(
                f"{self._text.name}, line {row.line}: {', '.join(names)} may be data or a header: "
                f"give the columns names in words, or write {names[0]}.0 if it is data"
            )
        return False
