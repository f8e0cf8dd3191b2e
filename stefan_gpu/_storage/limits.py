"""The estimates of a `Limit` as arrays, and back."""

from dataclasses import astuple
from typing import Any

import numpy as np

from .._results.estimates import Estimate
from .._results.limits import Limit, LimitJump, NetworkJump
from .._results.node_limits import NodeLimits
from .._results.runs import Density
from .archive import Arrays

_NODE_ARRAYS = ("loss", "low", "high", "failure_times")
_DENSITY_ARRAYS = ("times", "edges", "values", "outside")


def encode_limit(limit: Limit) -> Arrays:
    jumps = [(astuple(jump.time), astuple(jump.size)) for jump in limit.jumps]
    arrays = {
        "final_loss": np.array(astuple(limit.final_loss)),
        "jumps": np.array(jumps).reshape(-1, 2, 4),
    }
    if (nodes := limit._nodes) is None:
        return arrays
    arrays |= {f"node_{name}": getattr(nodes, name) for name in _NODE_ARRAYS}
    sizes = [astuple(jump)[-1] for jump in limit.jumps]
    arrays["node_jump_sizes"] = np.array(sizes).reshape(-1, len(nodes.loss), 4)
    for name in _DENSITY_ARRAYS if nodes.densities else ():
        arrays[f"node_density_{name}"] = np.array([getattr(one, name) for one in nodes.densities])
    return arrays


def decode_limit(arrays: Arrays) -> dict[str, Any]:
    """Return the fields of a `Limit` that `encode_limit` stored."""
    jumps = [(Estimate(*time), Estimate(*size)) for time, size in arrays["jumps"].tolist()]
    fields: dict[str, Any] = {"final_loss": Estimate(*arrays["final_loss"].tolist())}
    if "node_loss" not in arrays:
        return fields | {"jumps": tuple(LimitJump(*jump) for jump in jumps)}
    fields["jumps"] = tuple(
        NetworkJump(*jump, tuple(Estimate(*size) for size in sizes))
        for jump, sizes in zip(jumps, arrays["node_jump_sizes"].tolist(), strict=True)
    )
    parts = (arrays.get(f"node_density_{name}", ()) for name in _DENSITY_ARRAYS)
    densities = tuple(Density(*own) for own in zip(*parts, strict=True))
    own = {name: arrays[f"node_{name}"] for name in _NODE_ARRAYS}
    return fields | {"_nodes": NodeLimits(**own, densities=densities)}
