"""Tables for notebooks."""

from collections.abc import Iterable, Sequence
from html import escape


def _row(cells: Iterable[str], tag: str) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"


def html_table(caption: str, rows: Sequence[Sequence[str]], remarks: Iterable[str]) -> str:
    """The first row is the header. All the text is escaped, since some of it is the user's."""
    return (
        f"<table><caption>{escape(caption)}</caption><thead>{_row(rows[0], 'th')}</thead>"
        f"<tbody>{''.join(_row(row, 'td') for row in rows[1:])}</tbody></table>"
        + "".join(f"<p>{escape(remark)}</p>" for remark in remarks)
    )
