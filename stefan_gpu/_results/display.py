"""Tables for notebooks."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import astuple
from html import escape

from .estimates import Estimate


def _row(cells: Iterable[str], tag: str) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"


def estimate_rows(estimates: Mapping[str, Estimate], level: str) -> list[list[str]]:
    """A header, and a row for each. `level` heads the ends of the intervals."""
    rows = [["", "value", "standard error", f"{level} low".strip(), f"{level} high".strip()]]
    for name, found in estimates.items():
        digits = (found._digits(), 6, found._digits(), found._digits())
        cells = zip(astuple(found), digits, strict=True)
        rows.append([name, *("-" if math.isnan(x) else f"{x:.{n}g}" for x, n in cells)])
    return rows


def html_table(caption: str, rows: Sequence[Sequence[str]], remarks: Iterable[str]) -> str:
    """The first row is the header. All the text is escaped, since some of it is the user's."""
    return (
        f"<table><caption>{escape(caption)}</caption><thead>{_row(rows[0], 'th')}</thead>"
        f"<tbody>{''.join(_row(row, 'td') for row in rows[1:])}</tbody></table>"
        + "".join(f"<p>{escape(remark)}</p>" for remark in remarks)
    )
