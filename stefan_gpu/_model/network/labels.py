"""Matches values to the nodes of a network by their labels."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.errors import ParameterError
from ..._base.types import Counts

Labels = tuple[Hashable, ...]


def counted(count: int, singular: str, plural: str = "") -> str:
    """Put a count before its noun, as in "1 node" and "2 nodes"."""
    return f"{count:,} {singular if count == 1 else plural or singular + 's'}"


def plain_labels(labels: Any) -> Labels:
    """Turn an index, an array or a list into a tuple of Python's own numbers and strings."""
    listed = labels.tolist() if hasattr(labels, "tolist") else labels
    return tuple(label.item() if isinstance(label, np.generic) else label for label in listed)


def labels_of(values: Any) -> Labels | None:
    """Return the index of a pandas object or the keys of a mapping, or None for other values."""
    if isinstance(values, Mapping):
        return plain_labels(values)
    return plain_labels(values.index) if hasattr(values, "iloc") else None


def check_unique(name: str, labels: Sequence[Hashable]) -> None:
    """Refuse labels that cannot name one node each."""
    if missing := [place for place, label in enumerate(labels) if is_missing(label)]:
        raise ParameterError(
            f"{name} has {counted(len(missing), 'missing label')}, the first at position "
            f"{missing[0]}: give every node a label"
        )
    if len(set(labels)) < len(labels):
        repeated = [label for label, count in Counter(labels).items() if count > 1]
        raise ParameterError(
            f"{name} repeats {counted(len(repeated), 'label')}, the first being "
            f"{checks.shown(repeated[0])}: give each node one entry"
        )


def is_missing(value: Any) -> bool:
    """Tell whether a value is None, NaN, or one of pandas's markers for a missing value."""
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas.NA has no truth value.
        return True


def order_of(name: str, given: Labels, wanted: Labels, wanted_name: str = "the nodes") -> Counts:
    """Find the place in `given` of each label in `wanted`. Both must hold the same labels."""
    check_unique(name, given)
    places = {label: place for place, label in enumerate(given)}
    absent = [label for label in wanted if label not in places]
    if not absent and len(given) == len(wanted):
        return np.array([places[label] for label in wanted], np.int64)

    known = set(wanted)
    extra = [label for label in given if label not in known]
    faults = [
        f"{counted(len(labels), 'label')} {what}, the first being {checks.shown(labels[0])}"
        for labels, what in ((absent, "missing"), (extra, "too many"))
        if labels
    ]
    remedy = "give both the same labels, in any order"
    if absent and set(map(str, absent)) == set(map(str, extra)):
        remedy = "they differ only in type, so convert one side, for example with astype(str)"
    raise ParameterError(
        f"the labels of {name} do not match those of {wanted_name}, with "
        f"{', and '.join(faults)}: {remedy}"
    )


def in_node_order(name: str, values: Any, labels: Labels) -> Any:
    """Reorder a pandas object or a mapping by label. Other values are returned as they are."""
    given = labels_of(values)
    if given is None:
        return values
    order = order_of(name, given, labels)
    if isinstance(values, Mapping):
        listed = list(values.values())
        return [listed[place] for place in order]
    return values.to_numpy()[order]
