"""A network as JSON and arrays."""

import warnings
from collections.abc import Hashable, Iterator
from datetime import date, datetime
from typing import Any

import numpy as np

from .._base import checks
from .._model.network.network import Network, matrix_of, nodes_of, with_laws
from .._model.network.nodes import POINT, Starts
from .archive import Arrays, Meta
from .parts import decode_common, decode_law, encode_common, encode_law

_COLUMNS = ("volatility", "drift", "loadings", "sizes")
_SPARSE_PARTS = ("data", "indices", "indptr")


def exported_label(label: Hashable) -> Any:
    """Return a label as JSON can hold it. Any but a number, a text or a tuple becomes its text."""
    if isinstance(label, tuple):
        return [exported_label(part) for part in label]
    label = label.item() if isinstance(label, np.number | np.str_) else label
    return label if isinstance(label, str | int | float) else str(label)


def stored_label(label: Hashable) -> Any:
    """Do the same, but mark dates and times, so that they come back as they were."""
    if isinstance(label, tuple):
        return [stored_label(part) for part in label]
    if isinstance(label, date):  # A datetime is one too, and so is pandas's Timestamp.
        return {"time" if isinstance(label, datetime) else "date": label.isoformat()}
    return exported_label(label)


def _label(stored: Any) -> Any:
    if isinstance(stored, list):
        return tuple(map(_label, stored))
    if not isinstance(stored, dict):
        return stored
    if "date" in stored:
        return date.fromisoformat(stored["date"])
    import pandas as pd

    return pd.Timestamp(stored["time"])


def _stored_labels(network: Network) -> list[Any] | None:
    if network._labels is None:
        return None
    stored = list(map(stored_label, network.labels))
    if changed := [
        own for own, kept in zip(network.labels, stored, strict=True) if _label(kept) != own
    ]:
        warnings.warn(
            f"{len(changed):,} labels, such as {checks.shown(changed[0])}, are stored as their "
            "text: use numbers, texts, dates or tuples of these to get the same labels back",
            stacklevel=2,
        )
    return stored


def encode_network(network: Network, steps: int) -> tuple[Meta, Arrays]:
    """Describe a network that was solved on a grid of so many steps, or 0 for none."""
    from scipy import sparse

    starts, table = nodes_of(network).starts, network.exposures
    meta: Meta = {"kind": "network", "horizon": network.horizon, "rows": network.rows}
    meta["labels"] = _stored_labels(network)
    arrays: Arrays = {"initial_points": starts.points, "initial_laws": starts.law_numbers}
    if sparse.issparse(table):
        arrays |= {f"exposures_{part}": getattr(table, part) for part in _SPARSE_PARTS}
    else:
        arrays["exposures"] = table
    for name in _COLUMNS:
        if getattr(network, name) is not None:
            arrays[f"node_{name}"] = np.asarray(getattr(network, name))
    meta["laws"] = []
    for number, law in enumerate(starts.laws):
        described, tables = encode_law(law)
        meta["laws"].append(described | {"text": repr(law)})
        arrays |= {f"law_{number}_{name}": values for name, values in tables.items()}
    # Whether a path's outline matters depends on each node's noise, so it is always kept.
    common, path = encode_common(network._common, steps, needs_outline=lambda: True)
    return meta | common, arrays | path


def decode_network(meta: Meta, arrays: Arrays) -> Network:
    """Rebuild a network, with the quantile tables that it had."""
    from scipy import sparse

    points, law_numbers = arrays["initial_points"], arrays["initial_laws"]
    tables: dict[str, Arrays] = {}
    for name, values in arrays.items():
        if name.startswith("law_"):
            _, number, own_name = name.split("_", 2)
            tables.setdefault(number, {})[own_name] = values
    laws = tuple(decode_law(law, tables[str(number)]) for number, law in enumerate(meta["laws"]))
    exposures: Any = arrays.get("exposures")
    if exposures is None:
        parts = tuple(arrays[f"exposures_{part}"] for part in _SPARSE_PARTS)
        exposures = sparse.csr_array(parts, shape=(len(points), len(points)))
        exposures.check_format(full_check=True)
    columns: Meta = {name: arrays[f"node_{name}"] for name in _COLUMNS if f"node_{name}" in arrays}
    return Network(
        exposures,
        Starts(points, law_numbers, laws).listed() if laws else points,
        meta["horizon"],
        rows=meta["rows"],
        common=decode_common(meta.get("common"), arrays),
        _labels=None if meta["labels"] is None else _label(meta["labels"]),
        **columns,
    )


def differing_parts(kept: Network, given: Network) -> Iterator[str]:
    """Name the tables in which a network differs from the one that a folder holds."""
    old, new = nodes_of(kept), nodes_of(given)
    if list(map(stored_label, old.labels)) != list(map(stored_label, new.labels)):
        yield "labels"
        return
    if (matrix_of(kept) != matrix_of(given)).nnz:
        yield "exposures"
    if not old.starts.same_as(new.starts):
        yield "initial"
    yield from (n for n in _COLUMNS if not np.array_equal(getattr(old, n), getattr(new, n)))


def with_tables_of(kept: Network, given: Network) -> Network:
    """Give an equal network the quantile tables of a stored one, so that a study goes on alike."""
    old, new = nodes_of(kept).starts, nodes_of(given).starts
    numbers, first_nodes = np.unique(new.law_numbers, return_index=True)
    nodes = first_nodes[numbers != POINT]
    return with_laws(given, [new.law(node).with_table_of(old.law(node)) for node in nodes])
