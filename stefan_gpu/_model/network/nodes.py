"""The parameters of a network's nodes, as the solvers read them."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.arrays import only_column
from ..._base.errors import ParameterError
from ..._base.types import Counts, Floats
from ..laws import Law
from ..tabulation import is_kde
from .exposures import as_numbers, first_fault
from .labels import Labels, counted, is_missing

POINT = -1  # in place of a law's number, for a node that starts at a given point


@dataclass(frozen=True, eq=False)
class Starts:
    """Where each node starts. Nodes that were given the same law share one `Law`."""

    points: Floats  # 0 for a node that has a law
    law_numbers: Counts  # each node's place in `laws`, or POINT
    laws: tuple[Law, ...]

    def law(self, node: int) -> Law:
        """Return the law of one node, which may be a point mass."""
        number = self.law_numbers[node]
        return Law(float(self.points[node])) if number == POINT else self.laws[number]

    def listed(self) -> list[float | Law]:
        """Return a number or a `Law` for each node."""
        pairs = zip(self.points.tolist(), self.law_numbers.tolist(), strict=True)
        return [point if number == POINT else self.laws[number] for point, number in pairs]

    def shown(self) -> Any:
        """Return the value of `Network.initial`."""
        if not self.laws:
            return self.points
        return tuple(start.initial if isinstance(start, Law) else start for start in self.listed())

    def same_as(self, other: "Starts") -> bool:
        """Tell whether every node starts alike in both."""
        if not np.array_equal(self.points, other.points):
            return False
        pairs = set(zip(self.law_numbers.tolist(), other.law_numbers.tolist(), strict=True))
        return all(
            ours == theirs
            if POINT in (ours, theirs)
            else self.laws[ours].same_as(other.laws[theirs])
            for ours, theirs in pairs
        )


@dataclass(frozen=True, eq=False)
class Nodes:
    """The checked parameters of a network. Each array has an entry for each node."""

    labels: Labels | range
    starts: Starts
    volatility: Floats
    drift: Floats
    loadings: Floats
    sizes: Floats  # scaled to a mean of 1

    def __len__(self) -> int:
        return len(self.labels)


def is_one_law(initial: Any) -> bool:
    """Tell whether `initial` is one number or distribution, which every node then takes."""
    is_distribution = isinstance(initial, Law) or hasattr(initial, "cdf") or is_kde(initial)
    is_column = hasattr(initial, "__len__") and getattr(initial, "ndim", 1) > 0
    return (
        isinstance(initial, str) or not is_column or (is_distribution and not _has_index(initial))
    )


def _has_index(values: Any) -> bool:
    return hasattr(values, "iloc")


def check_single_columns(columns: dict[str, Any]) -> None:
    """Refuse a whole table of banks, whose rows would pass for samples of a law."""
    for name, values in columns.items():
        if _has_index(values) and values.ndim == 2 and values.shape[1] != 1:
            raise ParameterError(
                f"{name} is a DataFrame with the columns {checks.shown(list(values.columns))}: "
                "pass one of them"
            )


def _check_length(name: str, shape: tuple[int, ...], count: int) -> None:
    if shape != (count,):
        got = counted(shape[0], "value") if len(shape) == 1 else f"shape {shape}"
        raise ParameterError(
            f"{name} must be one value for all the nodes, or one for each of the "
            f"{counted(count, 'node')}, got {got}"
        )


def checked_numbers(
    name: str, values: Any, labels: Labels | range, may_be_negative: bool = True
) -> float | Floats:
    """Check one number, or a column with a number for each node, which becomes read-only."""
    if is_one_law(values):
        return checks.real(name, values) if may_be_negative else checks.non_negative(name, values)
    column = only_column(as_numbers(name, values))
    _check_length(name, column.shape, len(labels))
    if fault := first_fault(column, may_be_negative):
        what, place, remedy = fault
        raise ParameterError(
            f"{name} has {what}, the first being {column[place]:g} at node "
            f"{checks.shown(labels[place])}: {remedy}"
        )
    column.flags.writeable = False
    return column


def checked_starts(initial: Any, labels: Labels | range, known: Sequence[Law] = ()) -> Starts:
    """Check `initial`. A law among those `known` is used again, with the table that it has."""
    count, initial = len(labels), only_column(initial)
    if is_one_law(initial):
        initial = [initial] * count
    _check_length("initial", (len(initial),), count)
    law_numbers = np.full(count, POINT)
    if getattr(initial, "ndim", 0) == 1 and getattr(initial.dtype, "kind", "f") != "O":
        return Starts(np.asarray(checked_numbers("initial", initial, labels)), law_numbers, ())

    entries = list(initial)  # They must stay alive, since laws are told apart by identity.
    reusable = {id(law.initial): law for law in known}
    places: dict[int, int] = {}
    laws: list[Law] = []
    points: list[Any] = [0.0] * count
    for node, entry in enumerate(entries):
        if isinstance(entry, numbers.Real) or (is_one_law(entry) and is_missing(entry)):
            points[node] = entry
            continue
        if id(entry) not in places:
            law = reusable.get(id(entry)) or _law_at(entry, labels[node])
            if isinstance(law.initial, float | np.ndarray) and np.size(law.initial) == 1:
                points[node] = np.ravel(law.initial)[0]
                continue
            places[id(entry)] = len(laws)
            laws.append(law)
        law_numbers[node] = places[id(entry)]
    return Starts(np.asarray(checked_numbers("initial", points, labels)), law_numbers, tuple(laws))


def _law_at(entry: Any, label: Any) -> Law:
    try:
        return entry if isinstance(entry, Law) else Law(entry)
    except ParameterError as error:
        raise ParameterError(f"at node {checks.shown(label)}, {error}") from None


def relative_sizes(sizes: float | Floats | None, count: int) -> Floats:
    """Scale the sizes to a mean of 1, so that equal sizes count each particle once."""
    column = np.broadcast_to(1.0 if sizes is None else sizes, count)
    if not column.any():
        raise ParameterError("sizes are all 0: give at least one node a positive size")
    column = column / column.max()
    return column / column.mean()
