"""A row of totals is no sample. Its label tells it, or its value with a label that fits."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from .._base.types import Floats

_TOTAL = r"(?:grand |sub)?(?:total|sum|summe|gesamt|insgesamt|totaal|totale|mean|average|median)s?"
_NAMES_A_TOTAL = re.compile(rf"{_TOTAL}( ?[:(].*)?", re.IGNORECASE)
_STEMS = ("tota", "sum", "gesamt", "mean", "average", "median")
_MAY_NAME_ONE = re.compile(
    r"(.*\b)?((sub)?totals?|sum|all|overall|aggregate|combined)\b", re.IGNORECASE
)
_EDGE = 3  # rows at either end of a table, among which several totals may stand together
_MOST_SUMS = 8  # rows whose labels are read because they equal a sum, at each end


def may_be_named_in(text: str) -> bool:
    """A quick look at the whole file, which spares most files the look at each label."""
    lower = text.lower()
    return any(stem in lower for stem in _STEMS)


def named(labels: Sequence[str]) -> int | None:
    """The first row that is labelled as a total. A label that recurs is a category."""
    rows: dict[str, list[int]] = {}
    for row, label in enumerate(labels):
        if _NAMES_A_TOTAL.fullmatch(label):
            rows.setdefault(label, []).append(row)
    totals = [
        found[0]
        for found in rows.values()
        if len(found) == 1 or found[0] >= max(len(labels) - _EDGE, 1)
    ]
    return min(totals, default=None) if len(labels) > 1 else None


def summed(
    values: Floats, columns: Sequence[int], labels: Callable[[int], list[str]]
) -> tuple[int, str] | None:
    """A row with the sum of those above, those below or all the others, and its label.

    That may be chance, but not with a label such as "All", or as the only row without one.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        above = values.cumsum() - values
        below = values.sum() - above - values
        counts = np.arange(len(values))
        sums = ((above, counts), (below, counts[::-1]), (above + below, len(values) - 1))
        is_sum = np.zeros(len(values), bool)
        for total, terms in sums:
            is_sum |= (np.abs(values - total) <= 1e-3 * np.abs(total)) & (terms > 1)
    rows = np.flatnonzero(is_sum & (values != 0)).tolist()
    for column in columns if rows else ():
        texts = labels(column)
        for row in dict.fromkeys(rows[:_MOST_SUMS] + rows[-_MOST_SUMS:]):
            others = texts[:row] or texts[1:]
            if _MAY_NAME_ONE.match(texts[row]) or (not texts[row] and all(others)):
                return row, texts[row]
    return None
