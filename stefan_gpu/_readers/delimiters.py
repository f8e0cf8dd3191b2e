"""What parts the cells of a text file."""

import re
from typing import Any

from .._base import checks
from .._base.date_spellings import MONTH_NAMES
from .._base.errors import FileError, ParameterError
from .cells import is_number, looks_numeric

SPACES = " "  # any run of spaces and tabs
_SAMPLE = 200  # lines from which it is judged
# Quoted text is one cell, and so is a date such as 15 Jun 74 that a delimiter follows.
_ONE_CELL = re.compile(
    rf'"[^"]*"|\b(\d\d?\.? [A-Z][A-Za-z]{{2,8}}|(?i:{MONTH_NAMES}) \d\d?) (\d\d){{1,2}}(?=[,;|])'
)
_NAMED = {"tab": "\t", "\\t": "\t", "space": SPACES, "whitespace": SPACES}
_ALLOWED = re.compile(r"[\t !#-*,/:-@[-`{-~]")


def checked_delimiter(delimiter: Any, decimal: str | None) -> str:
    if isinstance(delimiter, str):
        delimiter = _NAMED.get(delimiter, delimiter)
        if _ALLOWED.fullmatch(delimiter) and delimiter != decimal:
            return delimiter
    raise ParameterError(
        "delimiter must be 'tab', 'space' or one sign that numbers do not use, got "
        f"{checks.shown(delimiter)}"
    )


def _commas_are_decimal(lines: list[tuple[int, str]], title: str | None, name: str) -> bool:
    """Whether lines such as "0,25" hold one number or two."""
    bare = [text.strip() for _, text in lines]
    if not all(re.fullmatch(r"[-+−]?[\d.]*\d(,\d+([eE][-+]?\d+)?)?", text) for text in bare):
        return False
    if title is not None:
        return "," not in title
    if any("." in text for text in bare):
        return False
    if not all("," in text for text in bare) or any(re.search(r",0\d", text) for text in bare):
        return True
    raise FileError(
        f"{name}, line {lines[0][0]}: {bare[0]!r} may be one number or two: "
        "pass decimal=',' (--decimal ,) if it is one, or decimal='.' if it is two"
    )


def _is_spaced(line: str) -> bool:
    """Whether spaces alone part several numbers, whose commas are then decimal."""
    cells = line.split()
    return sum(map(looks_numeric, cells)) > 1 and all(cell == cell.strip(",") for cell in cells)


def _header_has_commas(lines: list[str], last_row: str) -> bool:
    """Whether a line such as "Date,Rate" names as many columns as commas make of the last row."""
    return any(
        re.search(r"(^|[^\d\s]),\S", line) and line.count(",") == last_row.count(",")
        for line in lines
        if not _is_spaced(line) and not is_number(line.rpartition(",")[2])  # as in alpha,1.5
    )


def _commas_part(lines: list[tuple[int, str]], other: str) -> bool:
    """Whether `other` only stands inside names: it sets no number apart, and commas do."""

    def sets_apart(delimiter: str) -> bool:
        texts = [text for _, text in lines[:_SAMPLE]]
        rows = (text.split(delimiter) for text in texts[len(texts) // 2 :])
        return any(is_number(cell.strip(' "')) for row in rows for cell in row)

    return sets_apart(",") and not sets_apart(other)


def find_delimiter(lines: list[tuple[int, str]], decimal: str | None, name: str) -> str:
    """Judge the delimiter from the later of the first lines, since titles stand at the top."""
    unquoted = [(n, _ONE_CELL.sub("q", text)) for n, text in lines[:_SAMPLE]]
    numbered = [(n, text) for n, text in unquoted if re.search(r"\d|q", text)]
    body = numbered[len(numbered) // 2 :]

    def usual(delimiter: str) -> bool:
        return 2 * sum(delimiter in text.strip(" ") for _, text in body) > len(body)

    for delimiter in ";\t|":
        if usual(delimiter) and not ("," in body[0][1] and _commas_part(lines, delimiter)):
            return delimiter
    is_spaced = body and all(_is_spaced(text) for _, text in body)
    if is_spaced and not _header_has_commas([text for _, text in unquoted], body[-1][1]):
        return SPACES
    if any("," in text for _, text in body) and decimal != ",":
        data = [(n, text) for n, text in unquoted if not re.search(r"[^-+−\d.,eE\s]", text)]
        titles = [text for n, text in unquoted if data and n < data[0][0]]
        mostly = decimal is None and 2 * len(data) >= len(unquoted)
        if not (mostly and _commas_are_decimal(data, titles[-1] if titles else None, name)):
            return ","
    return SPACES if usual(" ") else "\t"
