"""Numbers as tables spell them."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from .._base import checks
from .._base.date_spellings import MONTH_NAMES
from .._base.errors import FileError
from .._base.types import Floats

_SIGNS = str.maketrans({"−": "-", "–": "-", "d": "e", "D": "e", "E": "e"})
_GROUPS = " '’_\u00a0\u202f\u2009"
# Dates such as 2.3.2020 or 2020.03.02 would otherwise pass for numbers.
_DATE = r"(\d\d?|\d{4})[. ]+\d\d?[. ]+\d\d(\d\d)?\.?$"
_NUMERIC = re.compile(rf"(?!{_DATE})[-+−–]?[.,]?\d[\d.,{_GROUPS}]*([eEdD][-+−]?\d+)?\s?%?")
UNIT = (
    r"(in )?(1 ?/ ?)?([kcmµunM]?[mgsK]|°[CF]|[$€£¥]|[bm]n|[hdy]|yr|σ|sd|sigma|"
    r"(day|year|unit|[bm]illion|thousand)s?|dimensionless|unitless|percent|EUR|USD|GBP|CHF|JPY)"
    r"([ /^*·].*|[-⁻]?[1-3¹²³])?"
)
# A number with a currency, a unit, a bound or an accountant's brackets: -$0.3, (0.6), <2 or 1.5 bn.
_BEFORE = r"[-+−–(<>≤≥~≈ ]*(([A-Z]{0,2}[$€£¥₹₩₽]|[A-Z]{3} )[-+−–( ]*)?"
_AFTER = rf"\s?%?[) ]*({UNIT}|[xkMB×*₹₩₽−-]|bps?|[A-Z]{{3}})?\)?"
_HAS_MONTH = rf".*\b(?i:{MONTH_NAMES})\b"  # 2020 MAR is not an amount of a currency.
_DRESSED = re.compile(rf"(?!{_DATE}|{_HAS_MONTH}){_BEFORE}[.,]?\d[\d.,{_GROUPS}]*{_AFTER}")
_MISSING = re.compile(
    r"[-+]?(na[nt]|inf|infinity)|#?n[/.]?[acd]\.?|<na>|null|none|missing|unknown|"
    r"[-–?:]|\.{1,3}|#[a-z/0]+[!?]",
    re.IGNORECASE,
)
# 1,234 and 1.234: the mark may be decimal, or may group thousands.
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def looks_numeric(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell))


def looks_like_number(cell: str) -> bool:
    """Whether a person would take it for one, though we may not read it."""
    return looks_numeric(cell) or bool(_DRESSED.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return not cell or ("inf" not in cell.lower() and bool(_MISSING.fullmatch(cell)))


def is_number(cell: str) -> bool:
    """Whether the cell can be read as a number, under one decimal mark or the other."""
    return any(_parsed(cell, mark) is not None for mark in ".,")


def looks_like_data(cell: str) -> bool:
    """A number, a marker of a missing one, or a mistyped one: in any case no column's name."""
    return bool(
        looks_like_number(cell)
        or _MISSING.fullmatch(cell)
        or re.fullmatch(r"\W?\d*[.,]\d\S*", cell)
    )


def _proven_mark(cell: str) -> str | None:
    """Return the decimal mark that a cell proves: a comma for 0,5 or 1.250.000, none for 1.250."""
    marks = [mark for mark in cell if mark in ".,"]
    if not marks or _EITHER.fullmatch(cell.translate(_SIGNS).rstrip("% ")) or not is_number(cell):
        return None
    if len(marks) > 1 and len(set(marks)) == 1:
        return "." if marks[0] == "," else ","
    return marks[-1]


def shared_mark(cells: Sequence[str]) -> str | None:
    """Return the decimal mark that some of a table's cells prove, if no others contradict it."""
    marks = [
        mark
        for mark, other in ((".", ","), (",", "."))
        if any(_proven_mark(x) == mark for x in cells if mark in x or x.count(other) > 1)
    ]
    return marks[0] if len(marks) == 1 else None


def decimal_mark(cells: Sequence[str], lines: Sequence[int], name: str, shared: str | None) -> str:
    """Return a column's decimal mark. If no cell proves one, it is the table's `shared` mark."""
    if shared != "," and not any("," in cell for cell in cells):
        return "."
    # The first cell that proves each mark, and the first with a doubtful comma or point.
    first: dict[str, tuple[int, str]] = {}
    for cell, line in zip(cells, lines, strict=True):
        if ("," in cell or "." in cell) and is_number(cell):
            doubtful = "comma" if "," in cell else "point"
            first.setdefault(_proven_mark(cell) or doubtful, (line, cell))
    if "." in first and "," in first:
        (other_line, other), (line, cell) = sorted((first["."], first[","]))
        raise FileError(
            f"{name}, line {line}: {cell!r} has another decimal mark than {other!r} on line "
            f"{other_line}: use one throughout"
        )
    if shared and not first.keys() & {".", ","}:
        return shared
    is_grouped = any("." in cell and "," in cell for cell in cells)  # 1,250.5 explains 1,100.
    if not is_grouped and (found := first.get("point" if "," in first else "comma")):
        raise FileError(
            f"{name}, line {found[0]}: the mark in {found[1]!r} may be decimal or group "
            "thousands: name the decimal mark with decimal=',' or '.' (--decimal)"
        )
    return "," if "," in first else "."


def _parsed(cell: str, decimal: str) -> float | None:
    group = f"[{_GROUPS}{',' if decimal == '.' else '.'}]"
    digits = rf"(\d*|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)(?:[{decimal}](\d*))?"
    match = re.fullmatch(rf"([-+]?){digits}(?:e([-+]?\d{{1,9}}))?(\s?%)?", cell.translate(_SIGNS))
    if not (match and (match[2] or match[3])):
        return None
    sign, whole, part, exponent, percent = match.groups("")
    return float(
        f"{sign}{re.sub(group, '', whole)}.{part}e{int(exponent or 0) - 2 * bool(percent)}"
    )


def numbers(cells: Sequence[str], lines: Sequence[int], decimal: str, name: str) -> Floats:
    """Parse the spellings that pandas does not read, or name the line of a faulty cell."""
    # NumPy is fast, but it would take any point for a decimal mark, and 1_5 for 15.
    if not re.search("_" if decimal == "." else "[_.]", "".join(cells)):
        with suppress(ValueError):
            values = np.array([cell.replace(decimal, ".") for cell in cells], np.float64)
            if np.isfinite(values).all():
                return values
    values, percents = np.empty(len(cells)), any(cell.endswith("%") for cell in cells)
    for i, cell in enumerate(cells):
        value = _parsed(cell, decimal)
        if value is None or not math.isfinite(value):
            found = f"got {checks.shown(cell)}" if cell else "and the cell is empty"
            skip = ", or pass missing='skip' (--missing skip)" if is_missing(cell) else ""
            if looks_like_number(cell) and not looks_numeric(cell):
                skip = ", and write numbers without currencies, units or brackets"
            raise FileError(
                f"{name}, line {lines[i]}: a finite number is needed, {found}: "
                f"correct or remove that line{skip}"
            )
        if percents and value and not cell.endswith("%"):
            raise FileError(
                f"{name}, line {lines[i]}: {cell!r} has no %, as others in its column do: "
                "write them all alike"
            )
        values[i] = value
    return values
