"""What the file of a `Limit` holds beyond that of other results."""

from contextlib import suppress
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from .._base.errors import ParameterError
from .._model.common.outlines import fine_outline
from .._model.network.network import Network, nodes_of
from .._model.problem import Model, common_of, noise_of
from .._results.estimates import Estimate
from .._results.limits import Limit, LimitJump, NetworkJump
from .._results.node_limits import NodeLimits
from .._results.runs import Density
from .archive import Arrays

# The table of a common path may be off by this share of the noise's spread, which moves the loss by
# far less than the default tolerance.
_PATH_ERROR = 5e-9
_NODE_ARRAYS = ("loss", "low", "high", "failure_times")
_DENSITY_ARRAYS = ("times", "edges", "values", "outside")


def with_faithful_table(model: Model) -> Model:
    """Replace a common path that is a function by a table that has the same limit.

    Files hold no code, and the even outline that serves a grid would blur a shock or a short scale.
    """
    common = common_of(model)
    if common.is_linear_between:
        return model
    import pandas as pd

    if isinstance(model, Network):
        nodes, hurst = nodes_of(model), 0.5
        volatility = 1 / max(float(np.max(np.abs(nodes.loadings) / nodes.volatility)), 1e-300)
    else:
        volatility, hurst = noise_of(model).deviation(1.0), noise_of(model).hurst
    with suppress(ParameterError):  # The function may fail at a time that was never needed.
        times, values = fine_outline(common, lambda t: _PATH_ERROR * volatility * t**hurst)
        return replace(model, common=pd.Series(values, times))
    return model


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
