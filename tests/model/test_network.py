"""The checks that turn users' tables into a network."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import stefan_gpu as sg
from stefan_gpu._model.network.network import Network, matrix_of, nodes_of

NAMES = ["a", "b", "c"]
TABLE = np.array([[0, 1.0, 2], [3, 0, 0], [0, 4, 0]])
FRAME = pd.DataFrame(TABLE, NAMES, NAMES)
EQUITY = pd.Series([5.0, 6, 7], NAMES)


def network(exposures=FRAME, initial=EQUITY, rows="creditors", **more):
    return Network(exposures, initial, 1, rows=rows, **more)


@pytest.mark.parametrize(
    "same",
    [
        lambda: network(FRAME[["c", "a", "b"]], EQUITY[::-1]),
        lambda: network(FRAME.T, rows="debtors"),
        lambda: network(TABLE),
        lambda: network(sparse.csc_matrix(TABLE), dict(EQUITY)),
        lambda: network(FRAME[["b", "c", "a"]].astype(pd.SparseDtype(float, 0))),
        lambda: network(FRAME.astype("Int64"), EQUITY.to_frame()),
        lambda: network(initial=[5, [6], np.array(7)], sizes=3),
        lambda: Network.from_edges(list("aabcc"), list("bcabb"), [1, 2, 3, 1, 3], EQUITY, 1),
        lambda: pickle.loads(pickle.dumps(network())),
        lambda: replace(network(), exposures=FRAME.iloc[::-1]),
    ],
)
def test_every_spelling_gives_the_same_network(same):
    built = same()
    assert built == network()
    assert built.labels == ("a", "b", "c")
    assert np.array_equal(matrix_of(built).toarray(), TABLE)
    assert built.initial.tolist() == [5, 6, 7]


@pytest.mark.parametrize(
    "change",
    [
        {"rows": "debtors"},
        {"initial": [5, 6, 8]},
        {"initial": [5, 6, stats.expon()]},
        {"volatility": 2},
        {"drift": [0, 0, 1]},
        {"loadings": -1},
        {"sizes": [1, 2, 3]},
        {"common": sg.Brownian()},
        {"horizon": 2},
    ],
)
def test_every_parameter_tells_networks_apart(change):
    assert replace(network(), **change) != network()


def test_series_are_matched_by_label():
    built = network(volatility=pd.Series({"c": 3, "a": 1, "b": 2}), sizes={"b": 2, "a": 0, "c": 4})
    assert nodes_of(built).volatility.tolist() == [1, 2, 3]
    assert nodes_of(built).sizes.tolist() == [0, 1, 2]
    assert network(TABLE, pd.Series([7, 5, 6], [2, 0, 1])).initial.tolist() == [5, 6, 7]
    edges = pd.DataFrame({"from": ["a", "b"], "to": ["b", "c"], "amount": [1, 2]})
    built = Network.from_edges(edges["from"], edges["to"], edges["amount"][::-1], 1, 1)
    assert matrix_of(built).toarray().tolist() == [[0, 1, 0], [0, 0, 2], [0, 0, 0]]


def test_an_ambiguous_order_of_unlabelled_rows_is_pointed_out():
    with pytest.warns(UserWarning, match="initial and drift list the nodes in different orders"):
        assert network(TABLE, drift=EQUITY[::-1]).drift.tolist() == [5, 6, 7]


def test_nodes_share_a_law_and_may_mix_kinds():
    law = stats.gamma(2)
    assert len(nodes_of(network(initial=law)).starts.laws) == 1
    mixed = network(initial=[law, 2, [0.1, 0.2]])
    starts = nodes_of(mixed).starts
    assert (starts.law(0).initial, starts.law(1).initial) == (law, 2)
    assert starts.law(2).positions.tolist() == [0.1, 0.2]
    assert pickle.loads(pickle.dumps(mixed)) == mixed
    assert nodes_of(replace(mixed, horizon=2)).starts.law(0) is starts.law(0)


def test_a_sparse_table_is_never_made_dense():
    count = 10**6  # A dense table would take 8 TB.
    built = network(sparse.eye(count, k=1), 1.0, rows="debtors")
    assert matrix_of(built).nnz == count - 1
    assert matrix_of(built)[[1], [0]] == 1


def test_a_network_keeps_its_own_copy():
    table, equity = TABLE.copy(), np.ones(3)
    built = network(table, equity)
    table[:], equity[:] = 9, 9
    assert built == network(TABLE, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rows": "lenders"}, "rows must be one of creditors, debtors"),
        ({"exposures": TABLE[:2]}, r"square.*\(2, 3\)"),
        ({"exposures": FRAME.reset_index()}, "index_col=0"),
        ({"exposures": -FRAME}, "4 negative values, the first being -1 in row 'a' and column 'b'"),
        ({"exposures": sparse.csr_array(-TABLE)}, "4 negative values.*row 'a' and column 'b'"),
        ({"exposures": FRAME.replace(4, np.nan)}, "1 missing value.*row 'c' and column 'b'"),
        ({"exposures": np.ma.masked_equal(TABLE, 3)}, "1 missing value.*row 'b' and column 'a'"),
        ({"exposures": FRAME.replace(4, "n/a")}, "1 entry that is not a number.*'n/a'"),
        ({"exposures": FRAME.rename(columns={"b": "x"})}, "1 label missing.*'b'.*too many.*'x'"),
        ({"exposures": pd.DataFrame(TABLE, columns=list("012"))}, "differ only in type"),
        ({"exposures": FRAME.rename(index={"b": "a"})}, "repeats 1 label, the first being 'a'"),
        ({"initial": EQUITY[:1]}, "initial.*2 labels missing, the first being 'b'"),
        ({"initial": FRAME}, "initial is a DataFrame with the columns.*pass one of them"),
        ({"exposures": "loans.csv"}, "load a file with pandas"),
        ({"initial": [1, 2]}, "each of the 3 nodes, got 2 values"),
        ({"initial": [1, None, 2]}, "initial has 1 missing value.*node 'b'"),
        ({"initial": [1, stats.gamma, 2]}, "at node 'b'.*whole family"),
        ({"exposures": TABLE, "initial": EQUITY[:2]}, "3 rows, and the nodes have 2 labels"),
        ({"volatility": [1, -1, -2]}, "volatility has 2 negative values.*-1 at node 'b'"),
        ({"drift": np.inf}, "drift must be a finite number"),
        ({"sizes": [0, 0, 0]}, "sizes are all 0"),
    ],
)
def test_a_faulty_table_is_refused_with_its_first_offender(arguments, message):
    with pytest.raises(sg.ParameterError, match=message):
        network(**arguments)


@pytest.mark.parametrize(
    ("columns", "initial", "message"),
    [
        ((["a", "a"], ["b", "b"], [2, -1]), EQUITY, "1 negative value.*creditor 'a' to debtor 'b'"),
        ((["a", "a"], ["x", "y"], [2, 1]), EQUITY, "debtors has 2 entries that name no node.*'x'"),
        ((["a"], ["b"], [1]), [1, 2], "pass initial as a pandas Series"),
        ((["a"], [None], [1]), 1, "lack a label"),
        ((["a"], ["b", "c"], [1]), EQUITY, "equally long"),
    ],
)
def test_a_faulty_edge_list_is_refused(columns, initial, message):
    with pytest.raises(sg.ParameterError, match=message):
        Network.from_edges(*columns, initial, 1)
