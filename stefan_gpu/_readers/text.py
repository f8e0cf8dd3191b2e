"""From a text file's bytes to rows of cells, however a person or a spreadsheet saved it."""

import codecs
import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from .._base.errors import FileError
from .cells import looks_numeric

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# UTF-8 is here for a file with a stray byte in it.
_CODE_PAGES = ("cp1252", "utf-8", "cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gbk")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_SAMPLE = 200  # lines from which the layout is judged
_SPACES = " "
# A spreadsheet's error such as #N/A, and a label such as #12, start no comment.
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?]|\d+\D*[,;\t])")


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False


def decode(data: bytes, names: Sequence[str]) -> str:
    """Digits are the same in every code page, so only the wanted column `names` can tell one."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    head = data[:4096]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            return data.decode(encoding, "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        for page in _CODE_PAGES:
            top = head.decode(page, "replace").casefold()
            if all(name.casefold() in top for name in names):
                return data.decode(page, "replace")
        return data.decode(_CODE_PAGES[0], "replace")


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == _SPACES:
        line = re.sub("[ \t]+", " ", line.strip())
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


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


def _delimiter(lines: list[tuple[int, str]], decimal: str | None, name: str) -> str:
    """Judged from the last lines of the sample, since titles stand at the top."""
    unquoted = [(n, re.sub(r'"[^"]*"', "q", text)) for n, text in lines[:_SAMPLE]]
    numbered = [(n, text) for n, text in unquoted if re.search(r"\d|q", text)]
    body = numbered[len(numbered) // 2 :]

    def usual(delimiter: str) -> bool:
        return 2 * sum(delimiter in text.strip(" ") for _, text in body) > len(body)

    for delimiter in ";\t|":
        if usual(delimiter):
            return delimiter
    if body and all(_is_spaced(text) for _, text in body):
        return _SPACES
    if any("," in text for _, text in body) and decimal != ",":
        data = [(n, text) for n, text in unquoted if not re.search(r"[^-+−\d.,eE\s]", text)]
        titles = [text for n, text in unquoted if data and n < data[0][0]]
        mostly = decimal is None and 2 * len(data) >= len(unquoted)
        if not (mostly and _commas_are_decimal(data, titles[-1] if titles else None, name)):
            return ","
    return _SPACES if usual(" ") else "\t"


def _ends_inside_quotes(line: str) -> bool:
    closed = re.sub(r'(^|[,;\t| ])"(?:[^"]|"")*+"', r"\1q", line)
    return not _COMMENT.match(line) and bool(re.search(r'(^|[,;\t|]) *"', closed))


def _lines(text: str, name: str) -> list[tuple[int, str]]:
    """Those that are not blank, with their numbers. A quoted cell may span several."""
    lines: list[tuple[int, str]] = []
    open_quote = False
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text.rstrip("\x1a")), start=1):
        if open_quote:
            lines[-1] = (lines[-1][0], f"{lines[-1][1]} {line}")
        elif line.strip():
            lines.append((number, line.lstrip("\ufeff")))
        if '"' in line:
            open_quote = _ends_inside_quotes(lines[-1][1])
        if open_quote and number > lines[-1][0] + _SAMPLE:
            break
    if open_quote:
        raise FileError(f"{name}, line {lines[-1][0]}: a quotation mark is never closed: close it")
    return lines


def rows_of(text: str, decimal: str | None, name: str) -> list[Row]:
    """The rows that are not empty. Comments are marked, since one may be the header."""
    if "\0" in text:
        raise FileError(f"{name} is not a text file: save it as CSV, TSV or .npy")
    lines = _lines(text if text.isascii() else text.translate(_FULL_WIDTH), name)
    if lines and (declared := re.fullmatch(r'(?i)"?sep=(.)"?', lines[0][1].strip(" "))):
        delimiter, lines = declared[1], lines[1:]
    else:
        delimiter = _delimiter([x for x in lines if not _COMMENT.match(x[1])], decimal, name)
    rows = []
    for number, line in lines:
        comment = bool(_COMMENT.match(line))
        try:
            cells = _split(line.lstrip().lstrip("# ") if comment else line, delimiter)
        except (csv.Error, ValueError) as error:
            raise FileError(f"{name}, line {number}: {error}: check its quotation marks") from None
        if any(cells):
            rows.append(Row(number, cells, comment))
    return rows
