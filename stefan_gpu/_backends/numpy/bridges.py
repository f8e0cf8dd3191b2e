"""Brownian bridges in NumPy, bit for bit as in kernels/bridge.h."""

from typing import Any

import numpy as np

from ..._base.types import Singles, Words
from ..spans import quarters
from . import draws


def _inner_value(
    params: Any, cuts: tuple[Any, Any, Any], left: Singles, right: Singles, z: Singles
) -> Singles:
    begin, inner, end = cuts
    weight = np.float32(inner - begin) / np.float32(np.maximum(end - begin, 1))
    deviation = np.sqrt(params.step_variance * (weight * np.float32(end - inner)))
    return left + ((right - left) * weight + z * deviation)


def split(params: Any, ids: Words, span: Any, left: Singles, right: Singles) -> tuple[Any, Singles]:
    """The five cuts of one span, or of each path's own, and the paths' values there."""
    node, begin, end = span
    cuts = quarters(int(params.odd_unit), begin, end)
    z = draws.normal(draws.bridge_words(params, ids, node))
    middle = _inner_value(params, (begin, cuts[2], end), left, right, z[0])
    first = _inner_value(params, (begin, cuts[1], cuts[2]), left, middle, z[1])
    third = _inner_value(params, (cuts[2], cuts[3], end), middle, right, z[2])
    return cuts, np.stack([left, first, middle, third, right])
