"""The problem of several banks or types that are exposed to each other."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.errors import ParameterError
from ..._base.signatures import hide_private_fields
from ..common.checked import checked_common
from ..common.kinds import Common
from ..laws import Law
from .exposures import checked_table, edge_columns, node_numbers, without_faults
from .labels import Labels, check_unique, counted, in_node_order, is_missing, labels_of
from .nodes import (
    Nodes,
    check_single_columns,
    checked_numbers,
    checked_starts,
    is_one_law,
    relative_sizes,
)

ORIENTATIONS = ("creditors", "debtors")
_COLUMNS = ("initial", "volatility", "drift", "loadings", "sizes")  # have a value for each node


@hide_private_fields
@dataclass(frozen=True, eq=False, repr=False)
class Network:
    r"""Banks, or populations of several types, with a table of exposures between them.

    A particle of node :math:`i` moves as

    .. math:: X^i_t = X^i_0 + \mu_i t + \sigma_i B_t + \rho_i C_t - \sum_j A_{ij} L^j_t

    until it reaches 0 and fails. Each particle has a Brownian motion :math:`B` of its own, and
    :math:`L^j` is the share of node :math:`j` that has failed. With one particle for each node,
    a node is a bank. With many, it is a type.

    Parameters
    ----------
    exposures : array_like, SciPy sparse matrix or pandas.DataFrame
        A square table of amounts that are 0 or greater. A sparse table is never made dense.
    initial : float, distribution, sequence, pandas.Series or dict
        Where each node starts, such as a bank's equity: a number or any law that `Problem`
        takes, for all the nodes or for each. A node at or under 0 fails at once.
    horizon : float
        The final time.
    rows : {"creditors", "debtors"}
        With "creditors", entry (i, j) is what node i loses when node j fails. With "debtors",
        it is what j loses when i fails. There is no default, because other tools disagree.
    volatility : float or array_like, default 1
        The volatility of each node's own noise. It may be 0.
    drift : float or array_like, default 0
        The drift of each node.
    common : Brownian, FractionalBrownian, callable, pandas.Series or array_like, optional
        The path that all the nodes share, as for `Problem`.
    loadings : float or array_like, default 1
        How strongly each node feels the common path. A loading may be negative.
    sizes : array_like, optional
        Each node's weight in the total loss. By default they are equal.

    Raises
    ------
    ParameterError
        If labels do not match, a shape is wrong, or a value is missing or out of range.

    See Also
    --------
    Network.from_edges : Build a network from a list of edges.
    Problem : One population with one boundary.

    Notes
    -----
    A DataFrame, a Series or a dict is matched to the nodes by its labels, in whatever order
    they come. A list or an array has no labels, and is read in the order of `labels`.

    Examples
    --------
    The first bank loses 0.5 if the second fails, and the second loses 0.3 if the first does.

    >>> import stefan_gpu as sg
    >>> network = sg.Network([[0, 0.5], [0.3, 0]], [1.0, 1.5], horizon=1, rows="creditors")
    >>> network
    Network(<2 nodes, 2 edges>, horizon=1.0, rows='creditors')
    """

    exposures: Any
    initial: Any
    horizon: float
    _: KW_ONLY
    rows: str
    volatility: Any = 1.0
    drift: Any = 0.0
    common: Any = None
    loadings: Any = 1.0
    sizes: Any = None
    # `dataclasses.replace` hands these on, so that a copy keeps its labels and its laws' tables.
    _labels: Labels | None = field(default=None)
    _laws: tuple[Law, ...] = field(default=())

    def __post_init__(self) -> None:
        def keep(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        checks.choice("rows", self.rows, ORIENTATIONS)
        keep("horizon", checks.positive("horizon", self.horizon))
        keep("common", self._common.value)
        table, labels = checked_table(self.exposures, self._labels)
        count, columns = table.shape[0], {name: getattr(self, name) for name in _COLUMNS}
        check_single_columns(columns)
        labels = labels or _labels_among(columns, count)
        if labels is not None and len(labels) != count:
            raise ParameterError(
                f"exposures has {counted(count, 'row')}, and the nodes have "
                f"{counted(len(labels), 'label')}: give a row and a column for each node"
            )
        keep("_labels", None if labels == tuple(range(count)) else labels)
        names = self._labels or range(count)
        keep("exposures", without_faults(table, names))

        if labels is not None:
            columns = {name: in_node_order(name, given, labels) for name, given in columns.items()}
        starts = checked_starts(columns.pop("initial"), names, self._laws)
        keep("initial", starts.shown())
        keep("_laws", starts.laws)
        for name, given in columns.items():
            if name != "sizes" or given is not None:
                keep(name, checked_numbers(name, given, names, name in ("drift", "loadings")))
        volatility, drift, loadings = (
            np.broadcast_to(values, count)
            for values in (self.volatility, self.drift, self.loadings)
        )
        sizes = relative_sizes(self.sizes, count)
        keep("_nodes", Nodes(names, starts, volatility, drift, loadings, sizes))

    @classmethod
    def from_edges(
        cls,
        creditors: Any,
        debtors: Any,
        amounts: Any,
        initial: Any,
        horizon: float,
        *,
        volatility: Any = 1.0,
        drift: Any = 0.0,
        common: Any = None,
        loadings: Any = 1.0,
        sizes: Any = None,
    ) -> "Network":
        """Build a sparse network from the three columns of an edge list.

        Parameters
        ----------
        creditors, debtors : array_like
            The labels of the two nodes of each edge.
        amounts : array_like
            What the creditor loses when the debtor fails. Repeated edges are added up.
        initial : float, distribution, sequence, pandas.Series or dict
            As for `Network`. A Series or a dict also lists the nodes, including those without
            an edge. With a list or an array, the nodes are numbered from 0.
        horizon : float
            The final time.
        volatility, drift : float or array_like, optional
            As for `Network`.
        common : Brownian, FractionalBrownian, callable, pandas.Series or array_like, optional
            As for `Network`.
        loadings, sizes : float or array_like, optional
            As for `Network`.

        Returns
        -------
        Network
            A network whose rows are creditors.

        Raises
        ------
        ParameterError
            If an edge names an unknown node, or an amount is missing or negative.

        See Also
        --------
        Network : Build a network from a square table.

        Examples
        --------
        >>> import stefan_gpu as sg
        >>> equity = {"north": 1.0, "south": 1.5, "west": 2.0}
        >>> network = sg.Network.from_edges(["north"], ["south"], [0.5], equity, horizon=1)
        >>> network.labels
        ('north', 'south', 'west')
        """
        from scipy import sparse

        lenders, borrowers, numbers = edge_columns(creditors, debtors, amounts)
        columns = dict(zip(_COLUMNS, (initial, volatility, drift, loadings, sizes), strict=True))
        labels, remedy = _labels_of_edge_list(columns, lenders + borrowers)
        places = (
            node_numbers("creditors", lenders, labels, remedy),
            node_numbers("debtors", borrowers, labels, remedy),
        )
        table = sparse.coo_array((numbers, places), shape=(len(labels), len(labels)))
        return cls(
            table, horizon=horizon, rows="creditors", common=common, _labels=labels, **columns
        )

    @property
    def labels(self) -> Sequence[Hashable]:
        """The label of each node, in the order of every result. By default they count from 0."""
        return nodes_of(self).labels

    @cached_property
    def _common(self) -> Common:
        return checked_common(self.common, self.horizon)

    @cached_property
    def _matrix(self) -> Any:
        from scipy import sparse

        table = self.exposures if self.rows == "creditors" else self.exposures.T
        matrix = sparse.csr_array(table)
        matrix.sort_indices()
        return matrix

    def __eq__(self, other: object) -> bool:
        """Compare by contents, however the table was stored and whichever way its rows run."""
        if self is other:
            return True
        if not isinstance(other, Network):
            return False
        ours, theirs = nodes_of(self), nodes_of(other)
        return (
            (self.horizon, ours.labels) == (other.horizon, theirs.labels)
            and (self._matrix != other._matrix).nnz == 0
            and all(np.array_equal(getattr(ours, n), getattr(theirs, n)) for n in _COLUMNS[1:])
            and self._common.same_as(other._common)
            and ours.starts.same_as(theirs.starts)
        )

    def __hash__(self) -> int:
        return hash((self.horizon, len(nodes_of(self))))

    def __reduce__(self) -> tuple[Any, ...]:
        starts = nodes_of(self).starts
        names = ("exposures", "horizon", "rows", "common", "_labels", *_COLUMNS[1:])
        arguments = {name: getattr(self, name) for name in names}
        return _unpickled, (
            arguments | {"initial": starts.listed() if self._laws else self.initial},
        )

    def __repr__(self) -> str:
        shape = f"{counted(len(nodes_of(self)), 'node')}, {counted(self._matrix.nnz, 'edge')}"
        common = "" if self.common is None else f", common={self._common!r}"
        return f"Network(<{shape}>, horizon={self.horizon!r}, rows={self.rows!r}{common})"


def _unpickled(arguments: dict[str, Any]) -> Network:
    return Network(**arguments)


def _first_labels(columns: dict[str, Any]) -> Labels | None:
    for name, values in columns.items():
        if (labels := labels_of(values)) is not None:
            check_unique(name, labels)
            return labels
    return None


def _labels_among(columns: dict[str, Any], count: int) -> Labels | None:
    """Name the rows of a table that has no labels after the first column that has some.

    The numbers from 0 already name those rows, so a column with these labels is reordered.
    """
    labels = _first_labels(columns)
    if labels is not None and set(labels) == set(range(count)):
        return tuple(range(count))
    named = {name: own for name, values in columns.items() if (own := labels_of(values))}
    if reordered := [
        n for n, own in named.items() if own != labels and set(own) == set(labels or ())
    ]:
        warnings.warn(
            f"exposures has no labels, and {next(iter(named))} and {reordered[0]} list the nodes "
            "in different orders. Its rows are taken in the order of the first: to be sure, pass "
            "it as a DataFrame with labels",
            stacklevel=4,
        )
    return labels


def _labels_of_edge_list(columns: dict[str, Any], ends: Labels) -> tuple[Labels, str]:
    """List the nodes, and say what to do about an edge that names another."""
    if labels := _first_labels(columns):
        return labels, "add the nodes that are missing, or drop their edges"
    for values in columns.values():
        if not is_one_law(values) and len(values):
            return tuple(range(len(values))), (
                f"lists and arrays number the nodes from 0 to {len(values) - 1:,}, so for other "
                "labels pass initial as a pandas Series or a dict"
            )
    named = [label for label in dict.fromkeys(ends) if not is_missing(label)]
    if not named:
        raise ParameterError("the network has no nodes: pass some edges, or list them in initial")
    return tuple(sorted(named, key=_sorting_key)), "drop the edges that lack a label"


def _sorting_key(label: Any) -> tuple[bool, Any]:
    """Put numbers first and in order, and then all other labels by their text."""
    is_number = isinstance(label, int | float)
    return not is_number, label if is_number else str(label)


# These are functions, so that the public class gains no attributes.


def nodes_of(network: Network) -> Nodes:
    """Return the checked parameters of the nodes."""
    return vars(network)["_nodes"]


def matrix_of(network: Network) -> Any:
    """Return A as a CSR array without stored zeros. Rows are creditors and columns debtors."""
    return network._matrix


def with_laws(network: Network, laws: Sequence[Law]) -> Network:
    """Return a copy that has these laws in place of its own, in the order of `Starts.laws`."""
    if not laws:
        return network
    return replace(network, initial=replace(nodes_of(network).starts, laws=tuple(laws)).listed())
