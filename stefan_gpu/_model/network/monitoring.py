"""What continuous monitoring adds to each node's barrier. It is the rule of a `Problem`."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base.types import Counts, Floats
from .. import overshoot
from ..common import between_steps
from ..common.kinds import Common
from .network import Network, nodes_of

# What a given path does between the steps depends on the ratio of a node's volatility to its
# loading. Beyond this many different ratios, they are rounded to eight values an octave, which
# changes the correction at a shock by under 5% of itself.
_EXACT_RATIOS = 32
_RATIOS_AN_OCTAVE = 8


class Monitoring(NamedTuple):
    """The barrier of node i stands `raises[i]` higher, and it feels C less `lifts[rows[i]]`."""

    raises: Floats
    rows: Counts
    lifts: Floats | None = None  # with shape (rows, steps + 1)

    def felt(self, common: Floats) -> Floats:
        """Turn a common path for each replicate into one for each replicate and row."""
        return common[:, None] if self.lifts is None else common[:, None] - self.lifts


class _Mirrored(Common):
    """A given path with its sign changed, as a node with a negative loading feels it."""

    is_given = True

    def __init__(self, common: Common) -> None:
        super().__init__(common.horizon)
        self._original = common

    def on_grid(self, steps: int) -> Floats:
        return -self._original.on_grid(steps)

    def at(self, times: Floats) -> Floats:
        return -self._original.at(times)

    def outline(self) -> tuple[Floats, Floats]:
        times, values = self._original.outline()
        return times, -values


def _felt_with_sign(common: Common, sign: float) -> Common:
    """Return a given path as a node feels it whose loading has this sign."""
    return common if sign > 0 else _Mirrored(common)


def monitoring_of(network: Network, steps: int, monitoring: str) -> Monitoring:
    """Work out the corrections for a grid of so many steps."""
    nodes, common = nodes_of(network), network._common
    rows = np.zeros(len(nodes), np.int64)
    if monitoring == "grid":
        return Monitoring(np.zeros(len(nodes)), rows)
    step = network.horizon / steps
    own_noise = nodes.volatility * math.sqrt(step)
    raises = overshoot.BROWNIAN * np.hypot(own_noise, nodes.loadings * common.deviation(step))
    loaded = nodes.loadings != 0
    if not (common.is_given and loaded.any()):
        return Monitoring(raises, rows)

    # In the units of the common path, a node's noise is its own divided by its loading.
    noises = own_noise[loaded] / np.abs(nodes.loadings[loaded])
    if len(np.unique(noises)) > _EXACT_RATIOS:
        octaves = np.log2(noises[noises > 0])
        noises[noises > 0] = 2 ** (np.rint(octaves * _RATIOS_AN_OCTAVE) / _RATIOS_AN_OCTAVE)
    pairs = np.column_stack([np.sign(nodes.loadings[loaded]), noises])
    kinds, kind_of_node = np.unique(pairs, axis=0, return_inverse=True)
    lifts, row_of_kind = [np.zeros(steps + 1)], np.zeros(len(kinds), np.int64)
    for kind, (sign, noise) in enumerate(kinds):
        felt = _felt_with_sign(common, sign)
        found = between_steps.lifts(felt, steps, noise, overshoot.BROWNIAN * noise, 0.5)
        if found is not None:
            row_of_kind[kind] = len(lifts)
            lifts.append(sign * found)
    rows[loaded] = row_of_kind[kind_of_node.ravel()]
    return Monitoring(raises, rows, np.array(lifts))


def steps_to_see_common(network: Network, steps: int) -> int:
    """Return 0 if a plain grid shows every node a given path's troughs, or else steps that do."""
    nodes, needed = nodes_of(network), 0
    for sign in (1, -1) if network._common.is_given else ():
        if (loaded := sign * nodes.loadings > 0).any():
            calmest = float((nodes.volatility[loaded] / np.abs(nodes.loadings[loaded])).min())
            step_noise = partial(_step_noise, calmest, network.horizon)
            felt = _felt_with_sign(network._common, sign)
            needed = max(needed, between_steps.steps_to_see(felt, steps, step_noise))
    return needed


def _step_noise(volatility: float, horizon: float, steps: int) -> float:
    return volatility * math.sqrt(horizon / steps)
