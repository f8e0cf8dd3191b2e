"""From a text file's bytes to rows of cells, however a person or a spreadsheet saved it."""

import codecs
import io
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import FileError
from .._base.machine import require_memory
from .._base.types import Counts
from .delimiters import SPACES, find_delimiter

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# UTF-8 is here for a file with a stray byte in it.
_CODE_PAGES = ("cp1252", "utf-8", "cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gbk")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
# A spreadsheet's #N/A or ######## and a label such as #12 do not start a comment.
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?]|\d+\D*[,;\t]|#{2,}[,;\t|].*\d)")
_RULE = re.compile(r"[-=:+|\s]*(---|===)[-=:+|\s]*")  # as under a Markdown table's header
_HEAD, _LONGEST_CELL = 1000, 200  # lines
_END = "\x01"  # a last cell, which tells a short row from one with empty cells


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool
    text: str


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


def _ends_inside_quotes(line: str) -> bool:
    closed = re.sub(r'(^|[,;\t| ])"(?:[^"]|"")*+"', r"\1q", line)
    return not _COMMENT.match(line) and bool(re.search(r'(^|[,;\t|]) *"', closed))


def _lines(text: str, name: str, first: int = 1, most: float = math.inf) -> list[tuple[int, str]]:
    """Those that are not blank, with their numbers. A quoted cell may span several."""
    lines: list[tuple[int, str]] = []
    open_quote = False
    for number, match in enumerate(re.finditer(r"^.*$", text, re.MULTILINE), start=first):
        if len(lines) >= most and not open_quote:
            break
        line = match[0]
        if open_quote:
            lines[-1] = (lines[-1][0], f"{lines[-1][1]} {line}")
        elif line.strip():
            lines.append((number, line.lstrip("\ufeff")))
        if '"' in line:
            open_quote = _ends_inside_quotes(lines[-1][1])
        if open_quote and number > lines[-1][0] + _LONGEST_CELL:
            break
    if open_quote:
        raise FileError(f"{name}, line {lines[-1][0]}: a quotation mark is never closed: close it")
    return lines


class Text:
    """`head` has the first rows that are not empty, comments too, since one may be the header."""

    def __init__(self, text: str, name: str, delimiter: str | None, decimal: str | None) -> None:
        if "\0" in text:
            raise FileError(f"{name} is not a text file: save it as CSV, TSV or .npy")
        text = text if text.isascii() else text.translate(_FULL_WIDTH)
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        self.name, self.whole = name, text.rstrip("\x1a")
        lines = _lines(self.whole, name, most=_HEAD)
        if lines and (declared := re.fullmatch(r'(?i)"?sep=(.)"?', lines[0][1].strip(" "))):
            delimiter, lines = delimiter or declared[1], lines[1:]
        comments = [bool(_COMMENT.match(line)) for _, line in lines]
        plain = [line for line, comment in zip(lines, comments, strict=True) if not comment]
        self.delimiter = delimiter or find_delimiter(plain, decimal, name)
        texts = [
            # A remark's stray quotation mark must not swallow the rows.
            line.lstrip().lstrip("# ").replace('"', '"' * (line.count('"') % 2 == 0))
            if comment
            else line
            for (_, line), comment in zip(lines, comments, strict=True)
        ]
        rows = map(Row, [number for number, _ in lines], self.split(texts), comments, texts)
        self.head = [row for row in rows if any(row.cells) and not _RULE.fullmatch(row.text)]

    def _parse(self, text: str, width: int, **options: Any) -> Any:
        """A first row of zeros sets the width, past which pandas then refuses a row."""
        import pandas as pd

        if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):
            options["float_precision"] = "round_trip"  # Its default then lost the last digit.
        return pd.read_csv(
            io.BytesIO(f"{self.delimiter.join('0' * width)}\n{text}\n".encode(errors="replace")),
            sep=r"\s+" if self.delimiter == SPACES else self.delimiter,
            header=None,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
            **options,
        ).iloc[1:]

    def _parse_lines(self, lines: list[str], **options: Any) -> Any:
        counts = (
            len(x.split()) if self.delimiter == SPACES else x.count(self.delimiter) + 1
            for x in lines
        )
        width = max(counts, default=1)
        require_memory(f"the table in {self.name}", len(lines), 16 * width, "rows")
        try:
            frame = self._parse("\n".join(lines), width, **options)
        except ValueError:  # pandas's ParserError
            frame = ()
        if len(frame) < len(lines):
            raise FileError(f"{self.name} has quotation marks that do not pair up: check them")
        return frame[: len(lines)]

    def split(self, lines: list[str]) -> list[list[str]]:
        rows = self._parse_lines([f"{line}{self.delimiter}{_END}" for line in lines], dtype=str)
        return [
            [cell.strip() for cell in row[: row.index(_END)]] for row in rows.to_numpy().tolist()
        ]

    def _from(self, line: int) -> str:
        return self.whole.split("\n", line - 1)[-1].rstrip("\n")

    def body(self, line: int, width: int, **options: Any) -> tuple[Any, Counts]:
        """Return the rows from a line on, as pandas parses them, and their line numbers."""
        text = self._from(line)
        count = text.count("\n") + 1
        if "#" not in text and "\n\n" not in text:
            with suppress(ValueError):
                if len(frame := self._parse(text, width, **options)) == count:
                    return frame, np.arange(line, line + count)
        lines = [x for x in _lines(text, self.name, line) if not _COMMENT.match(x[1])]
        frame = self._parse_lines([text for _, text in lines], **options)
        return frame, np.array([number for number, _ in lines])

    def cell_counts(self, lines: Counts) -> list[int]:
        texts = dict(_lines(self._from(lines[0]), self.name, lines[0]))
        return list(map(len, self.split([texts[line] for line in lines.tolist()])))
