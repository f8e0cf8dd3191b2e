"""Which options of `simulate` and `replicate` a network supports."""

import warnings

from ..._base import checks
from ..._base.errors import ParameterError
from .network import Network

# A node with fewer particles has no density to speak of, and counts as a few single banks.
POPULATION = 32


def default_particles(network: Network) -> int:
    """Return 1, with a warning where a `Problem` would have taken an array as its particles."""
    lengths = [len(law.positions) for law in network._laws if law.positions is not None]
    if lengths:
        warnings.warn(
            f"particles is 1 for each node by default, so one start is drawn from an array of "
            f"{lengths[0]:,} positions: pass particles={lengths[0]} to use them all, or "
            "particles=1 to confirm this",
            stacklevel=5,
        )
    return 1


def check_options(network: Network, particles: int, sampling: str, monitoring: str) -> None:
    """Refuse the options that would not simulate this network."""
    nodes = len(network.labels)
    if nodes * particles > checks.MAX_PARTICLES:
        raise ParameterError(
            f"a network may have {checks.MAX_PARTICLES:,} particles in all, got {particles:,} in "
            f"each of {nodes:,} nodes: use at most {checks.MAX_PARTICLES // nodes:,}"
        )
    if sampling == "conditional":
        raise ParameterError(
            "sampling='conditional' does not support networks: use sampling='sobol' for types of "
            "many particles, or 'iid'"
        )
    # Both methods make the draws of neighbouring particles depend on each other. Between
    # different nodes, that would change the model.
    if sampling == "antithetic" and particles % 2:
        raise ParameterError(
            "sampling='antithetic' pairs the particles within each node of a network, so their "
            f"number must be even, got particles={particles:,}: change it, or use sampling='iid'"
        )
    if sampling == "sobol" and particles < POPULATION:
        raise ParameterError(
            f"sampling='sobol' would make a network's banks depend on each other, and needs types "
            f"of at least {POPULATION} particles, got {particles}: use sampling='iid'"
        )
    common = network._common
    if monitoring == "continuous" and common.is_random and common.hurst != 0.5:
        raise ParameterError(
            "monitoring='continuous' needs one Hurst index for the nodes' Brownian noise and C, "
            f"got {common!r}: use monitoring='grid'"
        )
