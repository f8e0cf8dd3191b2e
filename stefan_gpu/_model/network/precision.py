"""How well float32 paths hold the starts of a node that has a law or an array of positions."""

import math

import numpy as np

from ..._base.types import Counts
from ..laws import Law
from .network import Network, matrix_of, nodes_of

# A law that is narrower than this share of its distance from 0 gains at least four bits from being
# centred. Wider laws are left as they are, so that their paths are those of a `Problem`.
_NARROW = 1 / 16
# Float32 rounds a start that is so many spreads of the noise away by about a hundredth of one.
_BLURRING_SPREADS = 1e5
_NOISE_SPREADS = 10  # A path does not fall by more.


def centre_of(law: Law) -> float:
    """Return the part of every start that the float64 barrier takes over from the paths."""
    lowest, highest = float(law.table.low[0]), float(law.table.high[-1])
    return lowest if highest - lowest < _NARROW * abs(lowest) else 0.0


def blurred_nodes(network: Network) -> Counts:
    """Find the nodes with atoms that contagion can reach, and so far out that noise is lost.

    Without atoms the rounding does no harm, since it moves as many particles in as out.
    """
    nodes, blurred = nodes_of(network), []
    spreads = nodes.volatility * math.sqrt(network.horizon)
    reaches = matrix_of(network) @ np.ones(len(nodes)) - nodes.drift.clip(max=0) * network.horizon
    is_suspect = (spreads > 0) & (reaches > _BLURRING_SPREADS * spreads)
    for number, law in enumerate(nodes.starts.laws if is_suspect.any() else ()):
        if (found := law.atoms()) is None:
            continue
        atoms = found[0]
        for node in np.flatnonzero(is_suspect & (nodes.starts.law_numbers == number)):
            reached = atoms[(atoms > 0) & (atoms <= reaches[node] + _NOISE_SPREADS * spreads[node])]
            if np.abs(reached - centre_of(law)).max(initial=0) > _BLURRING_SPREADS * spreads[node]:
                blurred.append(node)
    return np.sort(np.array(blurred, np.int64))
