"""Checks a table of exposures, or builds one from a list of edges."""

import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base import checks
from ..._base.arrays import adopted, on_host, only_column
from ..._base.errors import ParameterError
from ..._base.types import Counts, Floats
from .labels import (
    Labels,
    check_unique,
    counted,
    is_missing,
    labels_of,
    order_of,
    plain_labels,
)


def as_numbers(name: str, values: Any) -> Floats:
    """Copy values into a float64 array, in which a missing or masked value is NaN."""
    try:
        if np.ma.isMaskedArray(values):
            return np.ma.filled(values.astype(np.float64), np.nan)
        array = on_host(adopted(name, values))
        if array.dtype.kind in "fiub":
            return array.astype(np.float64)
        listed = array.ravel().tolist()
    except (TypeError, ValueError):
        raise ParameterError(
            f"{name} must be a regular array of numbers, got {checks.shown(values)}"
        ) from None
    if others := [value for value in listed if not _is_number(value)]:
        raise ParameterError(
            f"{name} has {counted(len(others), 'entry that is', 'entries that are')} not a "
            f"number, the first being {checks.shown(others[0])}: convert them, and move a column "
            "of labels into the index"
        )
    numbers = [np.nan if is_missing(value) else float(value) for value in listed]
    return np.array(numbers, np.float64).reshape(array.shape)


def _is_number(value: Any) -> bool:
    return np.ndim(value) == 0 and (
        is_missing(value) or (hasattr(value, "__float__") and not isinstance(value, str | complex))
    )


def checked_table(exposures: Any, labels: Labels | None) -> tuple[Any, Labels | None]:
    """Copy a square table into an array or a CSR array, and find its labels.

    A DataFrame's rows and columns are put in the order of `labels`, by default that of its rows.
    """
    from scipy import sparse

    if isinstance(exposures, str | os.PathLike):
        raise ParameterError(
            f"exposures must be a table, got {checks.shown(exposures)}: load a file with pandas, "
            "as in pandas.read_csv(path, index_col=0)"
        )
    if hasattr(exposures, "iloc") and exposures.ndim == 2:
        return _table_of_frame(exposures, labels)
    table = _sparse_copy(exposures) if sparse.issparse(exposures) else None
    table = as_numbers("exposures", exposures) if table is None else table
    _check_square(table.shape)
    return table, labels


def _sparse_copy(matrix: Any) -> Any:
    from scipy import sparse

    _check_square(matrix.shape)
    entries = sparse.coo_array(matrix)  # Repeated entries stay apart until they are checked.
    amounts = as_numbers("exposures", entries.data)
    return sparse.coo_array((amounts, (entries.row, entries.col)), shape=entries.shape)


def _check_square(shape: tuple[int, ...], advice: str = "") -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ParameterError(
            f"exposures must be a square table with a row and a column for each node, got shape "
            f"{shape}: {advice}pass a list of edges to Network.from_edges"
        )


def _table_of_frame(frame: Any, labels: Labels | None) -> tuple[Any, Labels]:
    from scipy import sparse

    _check_square(frame.shape, "move a column of labels into the index with index_col=0, or ")
    index, columns = plain_labels(frame.index), plain_labels(frame.columns)
    check_unique("the index of exposures", index)
    column_order = order_of("the columns of exposures", columns, index, "its rows")
    row_order = order_of("exposures", index, labels or index)
    column_order = column_order[row_order]
    if hasattr(frame, "sparse"):
        entries = _entries_of_sparse_frame(frame)
        places = np.argsort(row_order)[entries.row], np.argsort(column_order)[entries.col]
        return sparse.coo_array((entries.data, places), shape=frame.shape), labels or index
    return as_numbers("exposures", frame)[np.ix_(row_order, column_order)], labels or index


def _entries_of_sparse_frame(frame: Any) -> Any:
    """Read the stored entries. pandas's own `to_coo` refuses or ignores a fill value of NaN."""
    from scipy import sparse

    rows, columns, amounts = [], [], []
    for place, (label, column) in enumerate(frame.items()):
        stored = column.array
        if stored.fill_value != 0 and stored.npoints < len(stored):
            raise ParameterError(
                f"exposures is a sparse DataFrame whose column {checks.shown(label)} is filled "
                f"with {stored.fill_value}: use exposures.fillna(0), or pass a SciPy sparse matrix"
            )
        rows.append(stored.sp_index.indices)
        columns.append(np.full(stored.npoints, place))
        amounts.append(as_numbers("exposures", stored.sp_values))
    places = np.concatenate(rows), np.concatenate(columns)
    return sparse.coo_array((np.concatenate(amounts), places), shape=frame.shape)


def without_faults(table: Any, labels: Labels | range) -> Any:
    """Refuse missing, infinite and negative entries, and return the table as read-only."""
    from scipy import sparse

    is_sparse = sparse.issparse(table)
    amounts = table.data if is_sparse else table.ravel()
    if fault := first_fault(amounts, may_be_negative=False):
        what, place, remedy = fault
        row, column = (
            (table.row[place], table.col[place]) if is_sparse else divmod(place, len(labels))
        )
        raise ParameterError(
            f"exposures has {what}, the first being {amounts[place]:g} in row "
            f"{checks.shown(labels[row])} and column {checks.shown(labels[column])}: {remedy}"
        )
    if is_sparse:
        table = table.tocsr()
        table.sum_duplicates()
        table.eliminate_zeros()
    (table.data if is_sparse else table).flags.writeable = False
    return table


def first_fault(values: Floats, may_be_negative: bool) -> tuple[str, int, str] | None:
    """Describe the values that cannot be used: how many, the first one's place, and a remedy."""
    kinds = [
        ("missing", np.isnan(values), "fill them in, for example with fillna"),
        ("infinite", np.isinf(values), "replace them with finite numbers"),
    ]
    if not may_be_negative:
        kinds.append(("negative", values < 0, "drop them, or raise them to 0 with clip"))
    for kind, faulty, remedy in kinds:
        if faulty.any():
            return counted(int(faulty.sum()), f"{kind} value"), int(faulty.argmax()), remedy
    return None


def edge_columns(creditors: Any, debtors: Any, amounts: Any) -> tuple[Labels, Labels, Floats]:
    """Check the three columns of an edge list. Series are matched by their index."""
    columns = {"creditors": creditors, "debtors": debtors, "amounts": amounts}
    columns = {name: only_column(column) for name, column in columns.items()}
    for name, column in columns.items():
        is_column = hasattr(column, "__len__") and getattr(column, "ndim", 1) == 1
        if not is_column or isinstance(column, str):
            raise ParameterError(
                f"{name} must be a column with an entry for each edge, got {checks.shown(column)}"
            )
    if len({len(column) for column in columns.values()}) > 1:
        lengths = ", ".join(f"{len(column):,} {name}" for name, column in columns.items())
        raise ParameterError(f"the columns of an edge list must be equally long, got {lengths}")
    series = [name for name, column in columns.items() if hasattr(column, "iloc")]
    for name in series[1:]:
        if not columns[name].index.equals(columns[series[0]].index):
            given, wanted = labels_of(columns[name]), labels_of(columns[series[0]])
            assert given is not None and wanted is not None
            columns[name] = columns[name].iloc[order_of(name, given, wanted, series[0])]

    lenders, borrowers = plain_labels(columns["creditors"]), plain_labels(columns["debtors"])
    numbers = as_numbers("amounts", columns["amounts"])
    if fault := first_fault(numbers, may_be_negative=False):
        what, place, remedy = fault
        raise ParameterError(
            f"amounts has {what}, the first being {numbers[place]:g} from creditor "
            f"{checks.shown(lenders[place])} to debtor {checks.shown(borrowers[place])}: {remedy}"
        )
    return lenders, borrowers, numbers


def node_numbers(name: str, ends: Labels, labels: Labels, remedy: str) -> Counts:
    """Find the node at one end of each edge."""
    places = {label: place for place, label in enumerate(labels)}
    numbers: NDArray[np.int64] = np.array([places.get(label, -1) for label in ends], np.int64)
    if (unknown := np.flatnonzero(numbers < 0)).size:
        raise ParameterError(
            f"{name} has {counted(len(unknown), 'entry that names', 'entries that name')} no "
            f"node, the first being {checks.shown(ends[unknown[0]])}: {remedy}"
        )
    return numbers
