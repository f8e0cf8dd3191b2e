"""From a text file's bytes to rows of cells, however a person or a spreadsheet saved it."""

import codecs
import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from .._errors import FileError
from .cells import looks_numeric

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [
    "cp1252",
    "utf-8",
    "cp1250",
    "cp1251",
    "cp1253",
    "mac_roman",
    "cp850",
    "cp932",
    "gbk",
]
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_SAMPLE = 200  # lines from which the layout is judged
_SPACES = " "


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
    if title is not None and "," not in title:
        return True
    if title is not None or any("." in text and "," in text for text in bare):
        return not all("," in text for text in bare) and not any("." in text for text in bare)
    if not all("," in text for text in bare) or any(re.search(r",0\d", text) for text in bare):
        return True
    raise FileError(
        f"{name}, line {lines[0][0]}: {bare[0]!r} may be one number or two: "
        "pass decimal=',' (--decimal ,) if it is one, or decimal='.' if it is two"
    )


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
    spaced = [text.split() for _, text in body]
    if spaced and all(
        len(cells) > 1 and not any(c.startswith(",") or c.endswith(",") for c in cells)
        and sum(map(looks_numeric, cells)) > 1
        for cells in spaced
    ):  # fmt: skip
        return _SPACES
    if usual(",") and decimal != ",":
        data = [(n, text) for n, text in unquoted if not re.search(r"[^-+−\d.,eE\s]", text)]
        titles = [text for n, text in unquoted if data and n < data[0][0]]
        mostly = decimal is None and 2 * len(data) >= len(unquoted)
        if not (mostly and _commas_are_decimal(data, titles[-1] if titles else None, name)):
            return ","
    return _SPACES if usual(" ") else "\t"


def rows_of(text: str, decimal: str | None, name: str) -> list[Row]:
    """The rows that are not empty. Comments are marked, since one may be the header."""
    if "\0" in text:
        raise FileError(f"{name} is not a text file: save it as CSV, TSV or .npy")
    text = text if text.isascii() else text.translate(_FULL_WIDTH)
    lines: list[tuple[int, str]] = []
    open_quote = False
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text.rstrip("\x1a")), start=1):
        if open_quote:  # A quoted cell holds a line break.
            lines[-1] = (lines[-1][0], f"{lines[-1][1]} {line}")
        elif line.strip():
            lines.append((number, line.lstrip("\ufeff")))
        if '"' in line:
            open_quote = _ends_inside_quotes(lines[-1][1])
    if open_quote:
        raise FileError(f"{name}, line {lines[-1][0]}: a quotation mark is never closed: close it")

    declared = (
        re.fullmatch(r'"?sep=(.)"?', lines[0][1].strip(" "), re.IGNORECASE) if lines else None
    )
    lines = lines[1:] if declared else lines
    data = [line for line in lines if not line[1].lstrip().startswith("#")]
    delimiter = declared[1] if declared else _delimiter(data, decimal, name)
    rows = []
    for number, line in lines:
        comment = bool(re.match(r"\s*#(?!N/A|[A-Z/0]+[!?])", line))
        try:
            cells = _split(line.lstrip().lstrip("# ") if comment else line, delimiter)
        except csv.Error as error:
            raise FileError(f"{name}, line {number}: {error}: check its quotation marks") from None
        if any(cells):
            rows.append(Row(number, cells, comment))
    return rows


def _ends_inside_quotes(line: str) -> bool:
    closed = re.sub(r'(^|[,;\t| ])"(?:[^"]|"")*+"', r"\1q", line)
    return not line.lstrip().startswith("#") and bool(re.search(r'(^|[,;\t|]) *"', closed))
