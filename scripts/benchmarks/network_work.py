"""Synthetic networks, and the NumPy loop that a researcher would write for them."""

from functools import cache

import numpy as np
from scipy import sparse, stats

import stefan_gpu as sg
from stefan_gpu._base.types import Floats

# Shares of a bank's total assets, and the share of an exposure that is lost in a default.
_VOLATILITY, _LOADING, _INTERBANK, _LOSS_GIVEN_DEFAULT = 0.008, 0.006, 0.09, 0.6
# The standard deviations of the logarithms of the assets, and of those two shares of them. They
# are about those of large European banks.
_ASSET_SPREAD, _EQUITY_SPREAD, _INTERBANK_SPREAD = 1.6, 0.45, 0.8
CALM_TYPES, BLOWING_TYPES = ((0.4, 0.2), (0.6, 0.1)), ((1.2, 0.5), (1.0, 0.2))


@cache
def banks(count: int, edges: int, equity: float, is_dense: bool = False) -> sg.Network:
    """Invent banks whose median equity is this share of their assets. Large banks borrow most."""
    random = np.random.default_rng(1)
    assets = random.lognormal(0, _ASSET_SPREAD, count)
    capital = assets * equity * random.lognormal(0, _EQUITY_SPREAD, count)
    lent = assets * _INTERBANK * random.lognormal(0, _INTERBANK_SPREAD, count)
    creditors = random.integers(count, size=edges)
    debtors = random.choice(count, edges, p=assets / assets.sum())
    shares = random.lognormal(0, 1, edges)
    shares /= np.bincount(creditors, shares)[creditors]
    amounts = _LOSS_GIVEN_DEFAULT * lent[creditors] * shares
    exposures = sparse.csr_array((amounts, (creditors, debtors)), (count, count))
    return sg.Network(
        exposures.toarray() if is_dense else exposures,
        capital,
        1.0,
        rows="creditors",
        volatility=_VOLATILITY * assets,
        common=sg.Brownian(),
        loadings=_LOADING * assets,
        sizes=assets,
    )


@cache
def two_types(exposures: tuple[tuple[float, ...], ...]) -> sg.Network:
    """Return the paper's example beside a second, more volatile type."""
    laws = [stats.gamma(2, scale=1 / 3), stats.gamma(3, scale=1 / 4)]
    return sg.Network(exposures, laws, 0.02, rows="creditors", volatility=[1, 1.3])


def network_loop(network: sg.Network, systems: int, steps: int, seed: int) -> Floats:
    """Step all the systems at once in float32, and return their final losses.

    Positions are in units of a step's noise. A failed bank moves to infinity, so it needs no mask,
    and a cascade works only on the systems that have one.
    """
    random, root_step = np.random.default_rng(seed), (network.horizon / steps) ** 0.5
    units = network.volatility * root_step
    loadings = (network.loadings * root_step / units).astype(np.float32)
    by_debtor = network.exposures.T * (1 / units)
    by_debtor = (sparse.csr_array(by_debtor) if sparse.issparse(by_debtor) else by_debtor).astype(
        "f4"
    )
    positions = np.tile((network.initial / units).astype(np.float32), (systems, 1))
    moves = np.empty_like(positions)
    for _ in range(steps):
        positions += random.standard_normal(dtype=np.float32, out=moves)
        positions += np.multiply(
            random.standard_normal((systems, 1), np.float32), loadings, out=moves
        )
        rows = np.flatnonzero(positions.min(axis=1) <= 0)
        while len(rows):
            hit = positions[rows]
            fails = hit <= 0
            hit[fails] = np.inf
            hit -= fails.astype(np.float32) @ by_debtor
            positions[rows] = hit
            rows = rows[hit.min(axis=1) <= 0]
    return np.isinf(positions) @ network.sizes / network.sizes.sum()
